"""Linear solves with a nonlinear stage's Jacobian, by GMRES on factorisations that serve many steps.

A Jacobian changes slowly, and a sweep meets the same temperatures as the one before it. So a few factorisations are
kept, and each solve takes the nearest. A new one is made once the old ones have cost as many iterations as it would.
"""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpcocp.errors import Breakdown
from hpcocp.expr.arrays import Array
from hpcocp.runtime.shell_solver import KrylovResult, ShellSolver
from hpcocp.runtime.solver import LinearSolver
from hpcocp.stepping.nonlinear import LinearisedStage
from hpcocp.stepping.solvers.implicit import StageSolvers
from hpcocp.stepping.solvers.in_place import InPlace

_GMRES = {"ksp_type": "fgmres", "ksp_gmres_restart": 30, "ksp_rtol": 1e-11}


class Reuse(NamedTuple):
    """Tells when a factorisation is made anew. A distance is the largest |log| of a ratio of diagonals or row sums."""

    near: float = 0.1  # within this distance a new one would be no better
    far: float = 1.0  # beyond it the old one is no use
    usual: int = 6  # the iterations of a solve that do not count as wasted
    cost: int = 30  # of a new one in iterations, on meshes of some thousand nodes
    few: int = 3  # right-hand sides; more pay for a factorisation of their own, if that is cheap
    small: int = 2000  # unknowns, below which it is cheap in 3D too
    loose: float = 1e-2  # the tolerance of an iterative solver in its place: the iteration around it does the rest
    stiffness: float = 1e-3  # row sums count as at least this share of the diagonal
    iterations: tuple[int, ...] = (30, 60, 400)  # the most with an old one, a new symmetric one, and a new exact one


_USUAL = Reuse()


@dataclass(eq=False)
class Factor:
    """Holds a kept factorisation, with the logarithms that measure its distance from a Jacobian."""

    solver: LinearSolver
    logarithms: Array
    of: LinearisedStage | None  # the stage whose whole Jacobian it is, if it solves that exactly


class Factors:
    """Keeps the latest factorisations, and chooses one for each Jacobian."""

    def __init__(self, solvers: StageSolvers, reuse: Reuse = _USUAL) -> None:
        self.reuse = reuse
        self._solvers = solvers
        self._team = solvers.team
        self._lifetime = solvers.team.lifetime
        self._gmres = ShellSolver(solvers.team, solvers.size, "jacobian_", _GMRES)
        self.in_place = InPlace(solvers)  # it is tried first
        self.cheap = solvers.workload.dimension < 3 or solvers.workload.unknowns < reuse.small
        self.kept: list[Factor] = []  # the last used is last
        self._wasted = 0  # iterations since the last factorisation

    @property
    def tolerance(self) -> float:
        return self._solvers.tolerance / 10

    def shed(self) -> None:
        """Frees all that it keeps."""
        self._team.release(*(factor.solver for factor in self.kept))
        self.kept.clear()
        self.in_place.shed()

    def _logarithms(self, system: LinearisedStage) -> Array:
        stage = system.stage
        weights = np.zeros((2, stage.size))
        for scale, matrix in itertools.chain(*system.affine_parts()):
            weights += scale * np.array([matrix.diagonal, matrix.row_sums])
        for use, jacobian in system.implicit:
            jacobian.add_weights(system.response_of(use), use.weight, weights)
        np.abs(weights, out=weights)
        weights[1] += self.reuse.stiffness * weights[0]
        return np.asarray(np.log(np.nan_to_num(weights, posinf=1e300) + 1e-300), np.float32)

    def new(self, system: LinearisedStage, symmetric: bool = True) -> Factor:
        affine = system.stage.affine
        m = system.stage.m
        parts = list(itertools.chain(*system.assembled(symmetric)))
        lasting = [matrix for _, matrix in itertools.chain(*system.affine_parts())]
        pipes = affine.low_rank(m, affine.implicit_dt[m])
        if len(self.kept) == self._solvers.workload.kept:
            self._team.release(self.kept.pop(0).solver)
        try:
            with self._team.lasting(self._lifetime):
                solver = self._solvers.factor(parts, pipes, self.reuse.loose)
        finally:
            self._team.release(*(matrix for _, matrix in parts if matrix not in lasting))
        whole = not (symmetric or pipes) and solver.direct and system.complete
        self.kept.append(Factor(solver, self._logarithms(system), system if whole else None))
        self._wasted = 0
        return self.kept[-1]

    def nearest(self, system: LinearisedStage) -> Factor:
        logarithms = self._logarithms(system)
        distances = self._team.max([np.abs(factor.logarithms - logarithms).max(initial=0) for factor in self.kept])
        least = distances.min(initial=np.inf)
        if least > self.reuse.far or (least > self.reuse.near and self._wasted > self.reuse.cost):
            return self.new(system)
        self.kept.append(self.kept.pop(distances.argmin()))
        return self.kept[-1]

    def discard(self, factor: Factor) -> None:
        self.kept.remove(factor)
        self._team.release(factor.solver)

    def note(self, iterations: int) -> None:
        self._wasted += max(iterations - self.reuse.usual, 0)

    def apply(self, factor: Factor, b: Array, transposed: bool = False) -> Array:
        """Solves with a factorisation, or gives NaN if it is singular. It overwrites `b` at the Dirichlet nodes."""
        try:
            return self._solvers.free(factor.solver.solve(self._solvers.free(b), transposed))
        except Breakdown:
            return np.full(len(b), np.nan)

    def iterate(self, system: LinearisedStage, factor: Factor, b: Array, transposed: bool, most: int) -> KrylovResult:
        return self._gmres.solve(
            lambda v: self._solvers.free(system.product(v, transposed)),
            self._solvers.free(b),
            lambda r: self.apply(factor, r.copy(), transposed),
            most,
        )


class JacobianSolver:
    """Solves with one Jacobian. If it gets many right-hand sides, it makes a factorisation of its own."""

    def __init__(self, factors: Factors, system: LinearisedStage) -> None:
        self._factors = factors
        self._system = system
        self._factor: Factor | None = None
        self._iterations = 0
        self._in_place = 0  # its solves

    def __call__(self, b: Array, transposed: bool = False) -> Array | None:
        """Solves, or gives None if the Jacobian is singular. `b` and the solution become 0 at the Dirichlet nodes."""
        factors = self._factors
        system = self._system
        has_many = factors.cheap and self._in_place >= factors.reuse.few
        if not (self._factor or has_many):
            self._in_place += 1
            if (solution := factors.in_place.solve(system, b, factors.tolerance, transposed)) is not None:
                return solution
        if self._iterations > factors.reuse.cost or (has_many and not self._factor):
            self._factor = factors.new(system, symmetric=False)
            self._iterations = -(10**9)
        for attempt, most in enumerate(factors.reuse.iterations):
            if attempt or self._factor not in factors.kept:
                self._factor = factors.new(system, symmetric=attempt == 1) if attempt else factors.nearest(system)
            assert self._factor
            if self._factor.of is system:
                return factors.apply(self._factor, b, transposed)
            outcome = factors.iterate(system, self._factor, b, transposed, most)
            factors.note(outcome.iterations)
            self._iterations += outcome.iterations
            if outcome.converged:
                return outcome.x
        return None
