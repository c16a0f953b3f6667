"""A basis for a nonlinear model's tangents under few actuators: block Krylov spaces of its Jacobian at a few times."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.functional.reduced import ReducedFunctional, State
from hpcocp.functional.structure import structure_of
from hpcocp.hessians.basis import fewer_steps
from hpcocp.hessians.curvature import with_curvature
from hpcocp.hessians.gram_schmidt import orthonormal
from hpcocp.hessians.krylov import MOST_VECTORS
from hpcocp.hessians.linear_steps import unit_changes
from hpcocp.hessians.linearisation import ProjectedLinearisation, values_per_leg
from hpcocp.hessians.pieces import ProjectedPieces
from hpcocp.hessians.projection import Projection
from hpcocp.hessians.tangent_steps import TangentSteps, TermProjector
from hpcocp.runtime.matrix import apply
from hpcocp.stepping.tangent_equation import Tangents
from hpcocp.store.trajectory import Recording

WHOLE_UP_TO = 120  # nodes: the basis is then all of them
MOST_CONTROLS = 24


class Sampling(NamedTuple):
    """Where the basis samples a trajectory, and how deeply. More gives better steps, and takes more solves."""

    times: Sequence[float] = (0.5, 0.9, 0.15, 0.7, 0.3, 0.03)  # as shares of the steps, in the order of their use
    first_times: int = 3  # the others follow poor steps
    blocks: int = 12  # of the first Krylov space; measured on jobs/platen.toml
    later_blocks: int = 4
    same_load: float = 1e-3  # a load that adds less to the others is left out
    solves: float = 1e-3  # the tolerance of iterative ones
    alike: float = 1e-2  # the error of the terms' slopes; each poor step leaves a third of it
    alike_curvature: float = 0.2
    moved: float = 0.1  # of the state's range: a trajectory that has moved further gets a new basis


_SAMPLING = Sampling()


def obstacle(reduced: ReducedFunctional) -> str | None:
    structure = structure_of(reduced)
    equation = structure.tangent_equation
    if in_space := [block.name for block in reduced.controls.blocks if block.vertices]:
        return f"the control {in_space[0]} varies in space"
    if not equation.state_alone:
        return "the model has fields beside the state"
    if equation.activates_cells:
        return "regions arrive in stages"
    if not all(goal.projects for goal in structure.trackings):
        return "a weight or target does not split into f(t) g(x)"
    many = len(reduced.controls.blocks) > MOST_CONTROLS and equation.space.total > WHOLE_UP_TO
    return f"there are more than {MOST_CONTROLS} controls" if many else None


def planned(reduced: ReducedFunctional, sampling: Sampling = _SAMPLING) -> int:
    """Gives about the size of the basis."""
    blocks = sampling.blocks + (sampling.first_times - 1) * sampling.later_blocks + sampling.first_times
    nodes = structure_of(reduced).tangent_equation.space.total
    return min(len(reduced.controls.blocks) * blocks, MOST_VECTORS, nodes)


class TangentSpace:
    """The basis that is built at one state, for a problem that has no `obstacle`. It serves the states nearby."""

    def __init__(self, reduced: ReducedFunctional, state: State, sampling: Sampling = _SAMPLING) -> None:
        self._reduced = reduced
        self._sampling = sampling
        self._team = reduced.team
        self._structure = structure_of(reduced)
        self._equation = equation = self._structure.tangent_equation
        self._size = equation.space.size
        self._units = unit_changes(reduced.controls)
        self._steps = [min(int(share * equation.steps), equation.steps - 1) for share in sampling.times]
        self._taken = 0
        self._whole = equation.space.total <= WHOLE_UP_TO
        if self._whole:
            held = np.concatenate(self._team.comm.allgather(np.isin(np.arange(self._size), equation.fixed)))
            nodes = np.eye(equation.space.total, self._size, -equation.space.start)
            self._use(nodes[np.argsort(~held, kind="stable")], int(held.sum()))
            return
        state = self._structure.on_disk(state)
        self._built_at = self._samples(state)
        self._start(self._structure.tangents(state))
        for _ in range(sampling.first_times if equation.nonlinear_parts else 1):  # or the Jacobian may well be one
            self.grow(state)

    def linearisation(self, state: State, adjoints: Recording | None = None) -> ProjectedLinearisation:
        """Projects the tangent equation along the trajectory of a state that is on disk, as its `adjoints` are."""
        reduced = self._reduced
        basis = self._pieces.basis
        steps = TangentSteps(reduced, state, self._pieces, self._projector)
        projection = Projection(reduced, steps, values_per_leg(reduced, len(basis)), state)
        model = ProjectedLinearisation(reduced, projection, basis, state)
        if adjoints and self._equation.nonlinear_parts:
            model.hessian = with_curvature(model.hessian, reduced, state, adjoints, projection, self._rough)
        return model

    def _use(self, basis: Array, held: int) -> None:
        self._pieces = ProjectedPieces(self._team, basis, held)
        self._projector = TermProjector(
            basis, self._sampling.alike / 3 ** max(self._taken + 1 - self._sampling.first_times, 0)
        )

        self._rough = TermProjector(basis, self._sampling.alike_curvature)

    def _samples(self, state: State) -> Array:
        levels = self._structure.tangents(state).levels
        return np.array([levels.read(m + 1)[: self._size] for m in self._steps[: self._sampling.first_times]])

    def suits(self, state: State) -> bool:
        """Tells whether a trajectory is still near the one that the basis was built at."""
        if self._whole:
            return True
        now = self._samples(state)
        parts = (np.abs(now - self._built_at), now, -now)
        moved, high, below = self._team.max([part.max(initial=-np.inf) for part in parts])
        return bool(moved <= self._sampling.moved * (high + below))

    def _rows(self, vectors: Sequence[Array]) -> Array:
        return np.reshape(vectors, (len(vectors), self._size))

    def _independent(self, vectors: Sequence[Array]) -> Array:
        return orthonormal(self._team, self._rows(vectors), dependent=self._sampling.same_load)

    def _start(self, tangents: Tangents) -> None:
        """Begins the basis with the changes of the Dirichlet values and of the first level."""
        starts = self._rows([tangents.start(du)[: self._size] for du in self._units])
        inside = starts.copy()
        inside[:, self._equation.fixed] = 0
        later = [tangents.boundary(m, du) for m in self._steps for du in self._units]
        self._on_boundary = self._independent([*later, *(starts - inside)])
        self._inside = self._independent(list(inside))
        self._use(np.vstack([self._on_boundary, self._inside]), len(self._on_boundary))

    def grow(self, state: State) -> bool:
        """Adds the Krylov space of one more time, and tells whether there was one."""
        basis = self._pieces.basis
        if self._whole or self._taken == len(self._steps) or len(basis) >= MOST_VECTORS:
            return False
        tangents = self._structure.tangents(state)
        first = not self._taken
        (stage,) = tangents.stages(self._steps[self._taken], first=-1)
        loaded = (last for m in self._steps for last in tangents.stages(m, first=-1)) if first else [stage]
        loads = self._rows([sampled.load(du) for sampled in loaded for du in self._units])
        loads[:, self._equation.fixed] = 0
        room = (MOST_VECTORS - len(basis)) // (2 if first else 1)
        blocks = self._sampling.blocks if first else self._sampling.later_blocks
        steps = self._equation.steps
        with self._team.scope():
            solve, storage, fluxes = stage.resolvent(max(steps / fewer_steps(steps), 1), self._sampling.solves)
            lifts = [apply(part, values) for values in self._on_boundary for part in (storage, fluxes)]
            seeds = [*map(solve, self._independent([*loads, *lifts])), *self._inside]
            chain = newest = orthonormal(self._team, self._rows(seeds))
            for _ in range(blocks if storage else 0):
                if not 0 < len(newest) <= room - len(chain):
                    break
                newest = orthonormal(self._team, np.array([solve(apply(storage, v)) for v in newest]), chain)
                chain = np.vstack([chain, newest])
        self._use(np.vstack([basis, orthonormal(self._team, chain, basis)]), self._pieces.held)
        self._taken += 1
        return True
