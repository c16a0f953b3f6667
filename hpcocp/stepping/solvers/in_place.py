"""Linear solves with a nonlinear stage's own Jacobian, which is assembled in place and not factored.

A short step is close to its mass matrix, so an incomplete factor solves it in a few iterations. That is several
times quicker than iterating on the whole factor of another step's Jacobian, as `factors.py` does for all the rest.
"""

import math

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.physics.nodal_term import NodalTermJacobian
from hpcocp.runtime import options, policy
from hpcocp.runtime.matrix import Matrix
from hpcocp.runtime.scaled_sum import ScaledSum, Summands
from hpcocp.stepping.nonlinear import LinearisedStage
from hpcocp.stepping.solvers.implicit import StageSolvers


def _summands(system: LinearisedStage, stretch: float) -> Summands | None:
    """Gives E' + stretch dt F' as a sum of S diag(d), if it is one and all S are symmetric."""
    affine = system.stage.affine
    if not system.complete or affine.low_rank(system.stage.m, 1.0):
        return None
    storage, fluxes = system.affine_parts()
    summands: list[tuple[Matrix, Array | float]] = [(matrix, scale) for scale, matrix in storage]
    summands += [(matrix, stretch * scale) for scale, matrix in fluxes]
    for use, jacobian in system.implicit:
        if not isinstance(jacobian, NodalTermJacobian):
            return None
        matrix, slope = jacobian.factors(system.response_of(use))
        summands.append((matrix, use.weight * (1 if use.stores else stretch) * slope))
    return summands if summands and all(S.symmetric and not S.companion for S, _ in summands) else None


class InPlace:
    """Holds the Jacobian of one stage at a time. It gives up if the stages have over `most_pieces` matrices in all."""

    def __init__(self, solvers: StageSolvers, most_pieces: int = 12) -> None:
        self._solvers = solvers
        self._lifetime = solvers.team.lifetime
        self._most_pieces = most_pieces
        self._choices = [] if options.user_gave("pc_type", "ksp_type") else policy.in_place(solvers.workload)
        self._too_long = [math.inf] * len(self._choices)  # the shortest step at which each choice has failed
        self._pieces: dict[Matrix, None] = {}
        self._sum: ScaledSum | None = None
        self._held: tuple[object, ...] = ()  # tells which matrix the sum is

    def shed(self) -> None:
        if self._sum:
            self._solvers.team.release(self._sum)
            self._sum, self._pieces, self._held = None, {}, ()

    def _assemble(self, system: LinearisedStage, transposed: bool, stretch: float, level: int) -> ScaledSum | None:
        wanted = (system, transposed, stretch, level)
        if wanted == self._held:
            return self._sum
        with np.errstate(all="ignore"):
            if len(self._pieces) > self._most_pieces or (summands := _summands(system, stretch)) is None:
                return None
        team = self._solvers.team
        if team.any([not np.isfinite(d).all() for _, d in summands]):
            return None
        if any(piece not in self._pieces for piece, _ in summands):
            self._pieces |= dict.fromkeys(piece for piece, _ in summands)
            team.release(self._sum)
            self._sum = None
            self._held = ()
            # The matrix of a coefficient that does not split into f(t) g(x) lives for a few steps only.
            living = [piece for piece in self._pieces if piece.mat]
            if len(self._pieces) > self._most_pieces:
                return None
            with team.lasting(self._lifetime):
                self._sum = ScaledSum(team, living, self._solvers.free(np.ones(self._solvers.size)))
        assert self._sum
        self._sum.assemble(summands, transposed, self._choices[level])
        self._held = wanted
        return self._sum

    def solve(
        self, system: LinearisedStage, b: Array, tolerance: float, transposed: bool = False, stretch: float = 1.0
    ) -> Array | None:
        """Solves with E' + stretch dt F', or gives None. `b` and the solution become 0 at the Dirichlet nodes."""
        dt = stretch * system.stage.affine.implicit_dt[system.stage.m]
        for level, choice in enumerate(self._choices):
            if dt >= self._too_long[level]:
                continue
            if (matrix := self._assemble(system, transposed, stretch, level)) is None:
                return None
            most = math.ceil(choice.per_digit * (2 - math.log10(tolerance)))  # the first iterations gain least
            if (solution := matrix.solve(self._solvers.free(b), tolerance, most)) is not None:
                return self._solvers.free(solution)
            if self._solvers.team.any(~np.isfinite(b)):
                return None
            self._too_long[level] = dt
        return None
