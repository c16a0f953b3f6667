"""The linear system of an implicit stage. Dirichlet nodes stay in the state, and their rows are left out here."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import cast

from petsc4py import PETSc

from hpcocp.expr.arrays import Array
from hpcocp.fem.space import Space
from hpcocp.physics.dirichlet import Dirichlet
from hpcocp.runtime import options, policy
from hpcocp.runtime.matrix import Combination, LowRank, Matrix, apply, indices, summed
from hpcocp.runtime.policy import Workload
from hpcocp.runtime.recent import Recent
from hpcocp.runtime.shell_solver import ShellSolver, gmres
from hpcocp.runtime.solver import LinearSolver
from hpcocp.stepping.affine import AffineStage
from hpcocp.stepping.solvers.neighbours import solve_beside
from hpcocp.stepping.solvers.woodbury import Woodbury

_COUPLED = {
    "ksp_type": "gmres",
    "ksp_rtol": policy.ITERATIVE_TOLERANCE,
    "ksp_max_it": 40,
    "ksp_gmres_restart": 40,
    "pc_type": "bjacobi",
    "sub_pc_type": "icc",
}


class StageSolvers:
    """Solves the stages' systems, and keeps the last few factorisations. A sweep has `distinct` matrices.

    With pipes, a mesh of over `coupled_from` nodes tries GMRES first. Below that a factorisation costs next to nothing.

    In 2D, on over `shared_from` nodes, a step iterates with its anchor's factor until that has lost it the
    `factor_in_solves` that one of its own takes.
    """

    def __init__(
        self,
        space: Space,
        dirichlet: Dirichlet,
        steps: int,
        distinct: int,
        stationary: bool = False,
        coupled_from: int = 3000,
        shared_from: int = 5000,
        factor_in_solves: int = 20,
    ) -> None:
        self._space = space
        self.team = space.team
        self.size = space.size
        self._dirichlet = dirichlet
        self._stationary = stationary
        self.workload = Workload(space.total, space.mesh.dimension, space.team.size, steps, distinct, space.degree)
        self.tolerance = policy.ITERATIVE_TOLERANCE  # of the iterative solves
        self._latest: LinearSolver | None = None
        self._woodbury = Woodbury(space.team)
        self._couples = not stationary and space.total > coupled_from and not options.user_gave("pc_type")
        self._coupled: Recent[ShellSolver] = Recent(space.team, 3)
        self._recent: Recent[LinearSolver] = Recent(space.team, self.workload.held)
        self._shares = space.mesh.dimension == 2 and space.total > shared_from and distinct > 1
        self._shares &= not options.user_gave("pc_type", "ksp_type")
        self._anchors: Recent[LinearSolver] = Recent(space.team, 1)
        self._factor_in_solves = factor_in_solves
        self._lost: Counter[bytes] = Counter()  # solves, by each matrix

    @contextmanager
    def loosened(self, tolerance: float) -> Iterator[None]:
        """Within the block, iterative solves need be no closer."""
        before = self.tolerance
        self.tolerance = max(before, tolerance)
        try:
            yield
        finally:
            self.tolerance = before

    def shed(self) -> None:
        """Frees the factorisations. They are made again when they are needed."""
        for kept in (self._recent, self._coupled, self._anchors):
            kept.clear()

    def _solver(self, system: "StageSystem", lumped: Combination) -> LinearSolver:
        self._latest = self._recent.get(system.key, lambda: self.factor(system.assembled(), lumped))
        self._latest.aim_at(self.tolerance)
        return self._latest

    def solve(self, system: "StageSystem", b: Array, transposed: bool = False) -> Array:
        """Solves for the free nodes. `b` and the solution become 0 at the Dirichlet nodes."""
        updates = cast(list[tuple[float, LowRank]], system.low_rank)
        if updates and self._couples:
            if (solution := self._solve_coupled(system, b, transposed)) is not None:
                return solution
            self._couples = False
        if self._shares and not updates and (solution := self._solve_beside(system, b)) is not None:
            return solution
        solver = self._solver(system, updates if self._stationary else [])

        def solve_assembled(b: Array, transposed: bool) -> Array:
            return self.free(solver.solve(self.free(b), transposed))

        if not updates:
            return solve_assembled(b, transposed)
        if not self._stationary:
            ((scale, update),) = updates
            return self._woodbury.solve(system.key, solve_assembled, scale, update, b, transposed)
        # Without its pipes a stationary matrix may be singular. With them lumped onto its diagonal it preconditions.
        return gmres(
            self.team,
            lambda x: self.free(apply(system.matrix(), x, transposed)),
            lambda residual: solve_assembled(residual.copy(), transposed),
            self.free(b),
        )

    def _solve_beside(self, system: "StageSystem", b: Array) -> Array | None:
        """Solves with the factor of the step's anchor, or gives None if its own is better."""
        if self._lost[system.key] >= self._factor_in_solves or not (anchor := system.anchor()):
            return None
        work = replace(self.workload, matrices=system.stage.distinct_anchors)
        kept = not self.workload.refactored  # or else the step's own factor would be made in every sweep
        are_few = 2 * work.matrices <= self.workload.matrices and work.direct and not work.refactored
        if not are_few or (kept and system.stage.count > 2):  # two sweeps of more stages pay for a factor
            self._shares = False
            return None
        self._anchors.capacity = work.kept
        solver = self._anchors.get(anchor.key, lambda: LinearSolver(self._matrix(anchor.assembled()), work))
        if not solver.matrix.symmetric:
            self._shares = False
            return None
        if anchor.key == system.key:
            return self.free(solver.solve(self.free(b)))
        mass = lambda v: self.free(apply(system.mass(), v))
        ratio = system.dt / anchor.dt
        solution, solves = solve_beside(self.team, solver.solve, mass, ratio, self.free(b), self.tolerance)
        self._lost[system.key] += self._factor_in_solves if solution is None else kept * (solves - 1)
        return solution

    def solve_all(self, system: "StageSystem", rights: Sequence[Array]) -> list[Array]:
        if system.low_rank:
            return [self.solve(system, b) for b in rights]
        return [self.free(x) for x in self._solver(system, []).solve_all([self.free(b) for b in rights])]

    def _solve_coupled(self, system: "StageSystem", b: Array, transposed: bool) -> Array | None:
        """Solves by GMRES with an incomplete factor of the assembled part, or gives None if that is not quick.

        A short step in 3D is close to its mass matrix, and pipes add little to it. Then this needs no factorisation,
        and every rank takes its share.
        """
        assembled = cast(list[tuple[float, Matrix]], system.assembled())
        if not all(matrix.symmetric for _, matrix in assembled):
            return None
        solver = self._coupled.get(
            system.key,
            lambda: ShellSolver(self.team, self.size, "coupled_", _COUPLED, self._matrix(assembled)),
        )
        near = solver.near
        assert near
        outcome = solver.solve(lambda x: near @ x + self.free(apply(system.low_rank, x, transposed)), self.free(b))
        self.team.solves += 1
        return outcome.x if outcome.converged else None

    def free(self, vector: Array) -> Array:
        vector[self._dirichlet.nodes] = 0
        return vector

    def factor(self, assembled: Combination, lumped: Combination, tolerance: float | None = None) -> LinearSolver:
        """Factors a matrix with the `lumped` ones on its diagonal. An iterative solver stops at `tolerance`."""
        matrix = self._matrix(assembled, lumped)
        # A preconditioner is applied far more often than a race would count on; and a lost race is not run again.
        decided = self.workload.races and bool(tolerance or (self._latest and self._latest.direct))
        choices = [policy.direct(self.workload, matrix.symmetric)] * decided
        return LinearSolver(matrix, self.workload, tolerance=tolerance, choices=choices)

    def _matrix(self, assembled: Combination, lumped: Combination = ()) -> Matrix:
        matrix = summed(cast(list[tuple[float, Matrix]], assembled))
        for each in filter(None, (matrix, matrix.companion)):
            self._complete(each, lumped)
        return matrix

    def _complete(self, matrix: Matrix, lumped: Combination) -> None:
        """Adds the lumped matrices to the diagonal, and takes the Dirichlet nodes out."""
        if self._stationary:  # without a mass, an entry of the diagonal may have cancelled and be missing
            matrix.mat.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        diagonal = matrix.mat.getDiagonal()
        for scale, update in cast(list[tuple[float, LowRank]], lumped):
            # Above degree 1 a mean has negative weights, which could make the matrix indefinite.
            diagonal.array[:] += scale * (abs(update.spread) @ update.diagonal)
        if self._stationary or lumped:
            matrix.mat.setDiagonal(diagonal)
        if self._dirichlet.anywhere:
            typical = diagonal.norm(PETSc.NormType.N1) / diagonal.getSize()  # keeps the condition number as it is
            matrix.mat.zeroRowsColumns(indices(self._space.start + self._dirichlet.nodes), diag=typical)
        diagonal.destroy()


class StageSystem:
    """Solves with M + dt A + `added` of one stage in step m. Another dt needs solvers of its own."""

    def __init__(
        self, solvers: StageSolvers, stage: AffineStage, m: int, added: Combination = (), dt: float | None = None
    ) -> None:
        self._solvers = solvers
        self.stage = stage
        self._m = m
        self._added = added
        self.dt = stage.implicit_dt[m] if dt is None else dt
        self.key = stage.signatures[m].tobytes()  # it names the assembled matrix
        self.low_rank = stage.low_rank(m, self.dt)
        self.reach = stage.reach[m]

    def anchor(self) -> "StageSystem | None":
        """Gives the system of the step whose factor may serve this one, if this is a plain step."""
        if self._added or self.dt != self.stage.implicit_dt[self._m]:
            return None
        return StageSystem(self._solvers, self.stage, self.stage.anchors[self._m])

    def mass(self) -> Combination:
        return self.stage.mass(self._m)

    def assembled(self) -> Combination:
        return [*self.mass(), *self.stage.assembled(self._m, self.dt), *self._added]

    def matrix(self) -> Combination:
        return [*self.assembled(), *self.low_rank]

    def solve(self, b: Array, transposed: bool = False) -> Array:
        return self._solvers.solve(self, b, transposed)

    def solve_all(self, rights: Sequence[Array]) -> list[Array]:
        return self._solvers.solve_all(self, rights)
