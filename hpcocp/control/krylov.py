"""A small model for a few actuators: the heat equation projected on a block Krylov space of their loads."""

from collections.abc import Hashable, Sequence
from functools import cache
from typing import Any

import numpy as np

from hpcocp.case.formula import Array
from hpcocp.control.reduced import Reduced
from hpcocp.control.stages import Stage, StagedHessian
from hpcocp.control.tracking import Tracking
from hpcocp.physics.actuators import Uniform
from hpcocp.runtime.matrix import Combination, apply
from hpcocp.stepping.heat import Heat

_MOST_VECTORS = 360
_FEWEST_BLOCKS = 6
_VALUES_PER_STAGE = 96
_DEPENDENT = 1e-7  # what is left of a new vector that adds nothing


class KrylovModel:
    """The space is built with the step matrix, which is factored already."""

    def __init__(self, reduced: Reduced, heat: Heat, objectives: Sequence[Tracking]) -> None:
        self._controls, self._team, self._heat, self._objectives = reduced.controls, reduced.team, heat, objectives
        self._actuators = {a.control.name: a for a in heat.body.actuators if isinstance(a, Uniform)}
        self._step = min(heat.steps // 2, heat.scheme.intervals - 1) if heat.steps > 1 else 0
        self.basis = np.zeros((0, heat.body.space.size))
        self._newest = self.basis

    @classmethod
    def of(cls, reduced: Reduced) -> "KrylovModel | None":
        """None where such a model does not apply."""
        heat, objectives = reduced.model, [f for f in reduced.functionals if isinstance(f, Tracking)]
        if not (isinstance(heat, Heat) and reduced.quadratic and len(objectives) == len(reduced.functionals)):
            return None
        actuators = heat.loaders + heat.starters
        if len(actuators) < len(reduced.controls.blocks) or not all(isinstance(a, Uniform) for a in actuators):
            return None
        parts: list[Any] = [heat.body.capacity, heat.body.operator, *(a.shape.source for a in actuators)]
        if any(part.rest for part in parts) or not all(objective.separates for objective in objectives):
            return None
        seeds = sum(len(actuator.shape.source.pieces) for actuator in actuators)
        fits = 0 < seeds * (1 if heat.scheme.stationary else _FEWEST_BLOCKS) <= _MOST_VECTORS
        return cls(reduced, heat, objectives) if fits else None

    def grow(self, blocks: int) -> bool:
        """Tells whether the space has grown."""
        heat, before = self._heat, len(self.basis)
        if not before:
            shapes = [piece.copy() for actuator in heat.starters for piece in actuator.shape.source.pieces]
            for shape in shapes:
                shape[heat.body.fixed] = 0
            shapes += [heat.solve(self._step, p.copy()) for a in heat.loaders for p in a.shape.source.pieces]
            self._newest = self.basis = self._orthonormal(np.array(shapes), self.basis)
        room = 0 if heat.scheme.stationary else min(blocks * len(self._newest), _MOST_VECTORS - len(self.basis))
        size, inertia = len(self.basis), heat.parts.inertia(self._step)
        basis = np.empty((size + max(room, 0), self.basis.shape[1]))
        basis[:size], self.basis = self.basis, basis
        while 0 < len(self._newest) <= len(basis) - size:
            images = np.array([heat.solve(self._step, apply(inertia, vector)) for vector in self._newest])
            self._newest = self._orthonormal(images, basis[:size])
            basis[size : size + len(self._newest)] = self._newest
            size += len(self._newest)
        self.basis = basis[:size]
        return size > before

    def _orthonormal(self, vectors: Array, against: Array) -> Array:
        """Gram-Schmidt by blocks, twice over. Vectors that add nothing are dropped."""
        lengths = np.sqrt(self._team.sum(np.einsum("kn,kn->k", vectors, vectors)))
        vectors = vectors[lengths > 0] / lengths[lengths > 0, None]
        for _ in range(2):
            vectors -= self._team.sum(vectors @ against.T) @ against
            squares, directions = self._team.broadcast(np.linalg.eigh(self._team.sum(vectors @ vectors.T)))
            keep = squares > _DEPENDENT**2
            vectors = (directions[:, keep] / np.sqrt(squares[keep])).T @ vectors
        return vectors

    def hessian(self) -> StagedHessian:
        """Of the misfit, for the vector of controls that rank 0 holds."""
        return _Condenser(self).hessian()


class _Condenser:
    """Joins the projected steps into stages. Equal steps and equal stages are worked out once."""

    def __init__(self, model: KrylovModel) -> None:
        self._model, self._heat, self._basis = model, model._heat, model.basis
        self._projected: dict[int, Array] = {}
        self._maps = cache(self._step_map)
        blocks = model._controls.blocks
        starts = np.cumsum([0, *(block.shape[0] for block in blocks)])
        self._varying = [(b, start) for b, start in zip(blocks, starts, strict=False) if b.table.in_time]
        self._constant = [(b, start) for b, start in zip(blocks, starts, strict=False) if not b.table.in_time]

    def _key(self, terms: Sequence[tuple[float, Any]]) -> tuple[tuple[float, int], ...]:
        for _, piece in terms:
            if id(piece) not in self._projected:
                self._projected[id(piece)] = self._model._team.sum(self._project(piece))
        return tuple((coefficient, id(piece)) for coefficient, piece in terms)

    def _project(self, piece: Any) -> Array:
        if isinstance(piece, np.ndarray):
            return self._basis @ piece
        starts = range(0, len(self._basis), 16)
        return np.hstack([self._basis @ np.array([piece @ v for v in self._basis[i : i + 16]]).T for i in starts])

    def _sum(self, key: tuple[tuple[float, int], ...], axes: int) -> Array:
        return sum((c * self._projected[piece] for c, piece in key), np.zeros((len(self._basis),) * axes))

    def _input_key(self, name: str, m: int, types: tuple[str, ...], scale: float) -> Hashable:
        actuator = self._model._actuators[name]
        return self._key(actuator.terms(m, scale) if actuator.control.type in types else [])

    def _step_key(self, m: int) -> Hashable:
        parts, weight = self._heat.parts, self._heat.scheme.weights[m]
        inputs = tuple(
            self._input_key(b.name, m, ("source", "flux"), weight) for b, _ in self._constant + self._varying
        )
        samples: list[tuple[float, float, Combination]] = [s for o in self._model._objectives for s in o.quadratic(m)]
        seen = tuple((old, new, self._key(terms)) for old, new, terms in samples)
        return (self._key(parts.implicit(m)), self._key(parts.decay(m)), inputs), seen

    def _step_map(self, key: Any) -> tuple[Array, Array]:
        implicit, decay, inputs = key
        right = np.column_stack([self._sum(decay, 2), *(self._sum(terms, 1) for terms in inputs)])
        change, size = np.linalg.solve(self._sum(implicit, 2), right), len(self._basis)
        return np.eye(size) + change[:, :size], change[:, size:]

    def _stage(self, keys: tuple[Any, ...], rows: int) -> tuple[Array, Array]:
        """Over (state, constant controls, the stage's own controls): its Hessian and the map to the next state."""
        size, fixed, varying = len(self._basis), len(self._constant), len(self._varying)
        carried = size + fixed
        state = np.eye(size, carried + rows * varying)
        hessian = np.zeros((state.shape[1],) * 2)
        for offset, (step, samples) in enumerate(keys):
            propagator, inputs = self._maps(step)
            if self._maps.cache_info().currsize > 8:
                self._maps.cache_clear()
            used = carried + (offset + 1) * varying
            following = np.zeros_like(state)
            following[:, :used] = propagator @ state[:, :used]
            following[:, size:carried] += inputs[:, :fixed]
            following[:, used - varying : used] += inputs[:, fixed:]
            for old, new, terms in samples:
                seen = old * state[:, :used] + new * following[:, :used]
                hessian[:used, :used] += seen.T @ (self._sum(terms, 2) @ seen)
            state = following
        return hessian, np.vstack([state, np.eye(fixed, state.shape[1], size)])

    def hessian(self) -> StagedHessian:
        fixed = len(self._constant)
        starts = [self._sum(self._input_key(b.name, 0, ("initial",), 1.0), 1) for b, _ in self._constant]  # type: ignore[arg-type]
        opening = np.vstack([np.reshape(starts, (fixed, len(self._basis))).T, np.eye(fixed)])
        stages = [Stage(np.array([start for _, start in self._constant], int), np.zeros((fixed, fixed)), opening)]
        rows, length = len(self._heat.scheme.weights), max(1, _VALUES_PER_STAGE // max(len(self._varying), 1))
        stage_of = cache(self._stage)
        for first in range(0, rows, length):
            steps = range(first, min(first + length, rows))
            keys = tuple(self._step_key(m) for m in steps if m < self._heat.steps)
            places = np.array([start + m for m in steps for _, start in self._varying], int)
            stages.append(Stage(places, *stage_of(keys, len(steps))))
        return StagedHessian(stages)
