"""A reduced-order model for a few actuators: the linear system projected on a block Krylov space of their loads.

Heat smooths, so a few loads b reach only a small space of states: that of S b, (S M) S b, (S M)^2 S b, ..., with the
resolvent S = (M + dt A)^-1. A control that sets boundary values g acts through the loads A g and M g, and g itself
joins the basis.
"""

import math

import numpy as np

from hpcocp.control.space import Controls
from hpcocp.expr.arrays import Array
from hpcocp.functional.reduced import ReducedFunctional
from hpcocp.functional.structure import linear_system_of, structure_of
from hpcocp.hessians.basis import Resolvent, fewer_steps
from hpcocp.hessians.gram_schmidt import orthonormal
from hpcocp.hessians.linear_steps import LinearSteps, unit_changes
from hpcocp.hessians.pieces import ProjectedPieces
from hpcocp.hessians.projection import Projection
from hpcocp.runtime.matrix import apply
from hpcocp.stepping.linear import NOT_FIRST_ORDER, LinearSystem, SolveAll

MOST_VECTORS = 360  # the model's dense work grows as their cube


class _Seeds:
    """What the controls put in: `loads`, and values of the state `inside` and `on_boundary`."""

    def __init__(self, controls: Controls, system: LinearSystem) -> None:
        self.loads: list[Array] = []
        self.inside: list[Array] = []
        self.on_boundary: list[Array] = []
        for block in controls.blocks:
            pieces = system.forcing(block.name).pieces()
            assert pieces
            self.loads += pieces[0]
            self.on_boundary += pieces[1]
        for start in map(system.start, unit_changes(controls)):
            inside = start.copy()
            inside[system.fixed] = 0
            self.inside += [inside] * system.team.any(inside)
            self.on_boundary += [start - inside] * system.team.any(start[system.fixed])
        self.on_boundary = list(_orthonormal(system, self.on_boundary))

    def __len__(self) -> int:
        return len(self.loads) + len(self.inside) + 2 * len(self.on_boundary)


def _orthonormal(system: LinearSystem, vectors: list[Array]) -> Array:
    return orthonormal(system.team, np.reshape(vectors, (len(vectors), system.space.size)))


class KrylovModel:
    """The projected system, for a problem that has no `obstacle`. It is empty until it has grown.

    One `grow` adds `blocks_per_root` blocks for each root of the steps, up to `most_blocks`: more give better steps,
    and take more solves. Up to `short_run` steps, the sweeps' own factor gives a small enough space, unless a stage
    takes less than the share `short_stage` of a step, as one of the default scheme does.
    A space of under `cheap_vectors` takes up to half as many blocks again, as a near miss would cost two sweeps.
    """

    def __init__(
        self,
        reduced: ReducedFunctional,
        blocks_per_root: float = 3,
        most_blocks: int = 48,
        short_run: int = 160,
        cheap_vectors: int = 56,
        short_stage: float = 0.2,
    ) -> None:
        self._reduced = reduced
        self._system = system = linear_system_of(reduced)
        # A short stage reaches the slow modes late, so the length is that of Crank-Nicolson in so many steps.
        steps = fewer_steps(system.steps) if system.steps > short_run else system.steps
        is_short = system.implicit_share < short_stage and not system.stationary
        self._resolvent = Resolvent(system, 2 * system.implicit_share * steps if is_short else steps)
        self._seeds = _Seeds(reduced.controls, system)
        self.basis = self._newest = np.zeros((0, system.space.size))  # the boundary's vectors come first
        blocks = math.ceil(blocks_per_root * math.sqrt(steps))
        blocks = int(np.clip(cheap_vectors / max(len(self._seeds), 1), blocks, 1.5 * blocks))
        self._blocks = 0 if system.stationary else min(blocks, most_blocks)
        self.planned = min(len(self._seeds) * (1 + self._blocks), MOST_VECTORS)  # the size after one `grow`

    @staticmethod
    def obstacle(reduced: ReducedFunctional, fewest_blocks: int = 6) -> str | None:
        """Tells why it does not apply. A space of under `fewest_blocks` gives steps no better than matrix-free ones."""
        structure = structure_of(reduced)
        blocks = reduced.controls.blocks
        if in_space := [block.name for block in blocks if block.vertices]:
            return f"the control {in_space[0]} varies in space"
        if reduced.nonlinearity or not (system := structure.linear_system):
            return reduced.nonlinearity or NOT_FIRST_ORDER
        loads_separate = all(system.forcing(block.name).pieces() for block in blocks)
        if not (system.separates and loads_separate and all(goal.projects for goal in structure.trackings)):
            return "a coefficient, shape, weight or flow does not split into f(t) g(x)"
        most = MOST_VECTORS // (1 if system.stationary else fewest_blocks)
        if (seeds := len(_Seeds(reduced.controls, system))) > most:
            return f"the controls have {seeds} shapes, and the model takes {most}"
        return None

    def _first_block(self, solve: SolveAll) -> Array:
        system = self._system
        seeds = self._seeds
        matrices = (system.operator(system.middle_step), system.mass(system.middle_step))
        loads = [*seeds.loads, *(apply(matrix, values) for values in seeds.on_boundary for matrix in matrices)]
        return _orthonormal(system, [*seeds.inside, *solve([load.copy() for load in loads])])

    def grow(self) -> bool:
        """Tells whether the space has grown."""
        before = len(self.basis)
        with self._resolvent.solver() as solve:
            if not before:
                self._newest = self._first_block(solve)
                self.basis = np.vstack([*self._seeds.on_boundary, self._newest])
            size = min(len(self.basis) + self._blocks * len(self._newest), MOST_VECTORS)
            self.basis, self._newest = self._resolvent.extended(solve, self.basis, self._newest, size, not before)
        return len(self.basis) > before

    def projection(self, values_per_leg: int = 96) -> Projection:
        """Joins the steps into legs. About as many values as vectors balance the two costs of a leg."""
        pieces = ProjectedPieces(self._reduced.team, self.basis, len(self._seeds.on_boundary))
        steps = LinearSteps(self._reduced.controls, self._system, pieces)
        return Projection(self._reduced, steps, values_per_leg)
