"""Linear solvers whose every solve is checked."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc

from hpcocp.errors import Breakdown
from hpcocp.expr.arrays import Array
from hpcocp.runtime import options, policy
from hpcocp.runtime.matrix import Matrix
from hpcocp.runtime.substructures import Substructures

_BACKWARD_ERROR = 1e-8
_NOT_DEFINITE = 81  # PETSC_ERR_MAT_CH_ZRPVT
_REASONS = {value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.startswith("DIVERGED")}


@dataclass(eq=False)
class LinearSolver:
    """Owns its matrix. A `prefix` keeps the user's -ksp and -pc options away from an auxiliary solver.

    `choices` replace the policy's. `prepare` gives each choice's PC what options cannot, before it is set up.
    """

    matrix: Matrix
    work: policy.Workload
    prefix: str = ""
    tolerance: float | None = None
    choices: Sequence[Mapping[str, object]] = ()
    prepare: Callable[[Any], None] | None = None

    def __post_init__(self) -> None:
        matrix = self.matrix
        self._team = matrix.team
        self._lifetime = matrix.team.lifetime
        self._ksp = PETSc.KSP()
        self._at_rest = True
        self._of_transpose: LinearSolver | None = None
        self._credit = self.work.factor_in_iterations
        if matrix.symmetric:
            matrix.mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        # One application of the user's preconditioner would not be a solve, so it gets a Krylov method around it.
        is_chosen = options.user_gave(self.prefix + "pc_type")
        self._choices = [{}] if is_chosen else list(self.choices or policy.choose(self.work, matrix.symmetric))
        self._team.own(self)
        self._set_up_next()

    def _set_up_next(self) -> None:
        choice = policy.krylov(self.matrix.symmetric) | dict(self._choices.pop(0))
        if self.tolerance:  # its right-hand sides are then unrelated, so earlier solutions are no guess
            choice = {name: value for name, value in choice.items() if "guess" not in name}
            choice["ksp_rtol"] = self.tolerance
        self._ksp.destroy().create(self._team.comm)
        self._ksp.setOptionsPrefix(self.prefix or None)
        self._ksp.setOperators(self.matrix.mat)
        with options.defaults(choice, self.prefix):
            self._ksp.setFromOptions()
            if choice.get("pc_type") == "python":
                self._ksp.getPC().setPythonContext(Substructures(self._team))
            if self.prepare:
                self.prepare(self._ksp.getPC())
            if self.matrix.companion and self._ksp.getType() != PETSc.KSP.Type.PREONLY:
                self._ksp.setOperators(self.matrix.mat, self.matrix.companion.mat)
            is_set_up = self._tried_set_up()
        if not is_set_up:
            self._set_up_next()
            return
        self._unproven = self.direct = self._ksp.getType() == PETSc.KSP.Type.PREONLY
        self._aim = self.tolerance or policy.ITERATIVE_TOLERANCE
        self._team.factorisations += 1

    def _tried_set_up(self) -> bool:
        """Tells whether it worked. CHOLMOD raises an error for an indefinite matrix, which the next choice may take."""
        try:
            self._ksp.setUp()
            self._ksp.getPC().setUpOnBlocks()
        except PETSc.Error as error:
            if error.ierr != _NOT_DEFINITE or not self._choices:
                raise
            return False
        return True

    def aim_at(self, tolerance: float) -> None:
        """Sets the tolerance of the iterative solves from now on, unless the user has chosen."""
        if tolerance != self._aim and not options.user_gave(self.prefix + "ksp_rtol"):
            self._ksp.setTolerances(rtol=tolerance)
            self._aim = tolerance

    def _race(self, share: float) -> None:
        """Iterates until that has lost the time that the factor takes to make, which at worst doubles."""
        if self.work.races and self._choices:
            self._credit += share * self.work.solve_in_iterations - self._ksp.getIterationNumber()
            if self._credit < 0:
                self._set_up_next()

    def change_matrix(self, matrix: Matrix) -> None:
        """An iterative solver goes on with its preconditioner."""
        self._ksp.getPC().setReusePreconditioner(True)
        old, prepared = self._ksp.getOperators()
        self._ksp.setOperators(matrix.mat, prepared)
        old.destroy()
        prepared.destroy()
        self._team.release(self.matrix)
        self.matrix = matrix

    def factor_again(self) -> None:
        """Follows new values in the matrix's own pattern, for which the ordering and the symbolic factor stay."""
        self._team.release(self._of_transpose)
        self._of_transpose = None
        self._ksp.setOperators(self.matrix.mat)
        if self._tried_set_up():
            self._team.factorisations += 1
        else:
            self._set_up_next()

    def solve(self, b: Array, transposed: bool = False, share: float = 1.0) -> Array:
        """With a whole factor, this solve would take only a `share` of the usual time."""
        # Many runs start from rest. Once they have left it, the test is not worth a reduction.
        self._at_rest = self._at_rest and not self._team.any(b)
        if self._at_rest:
            return np.zeros_like(b)
        transposed = transposed and not self.matrix.symmetric
        if transposed and not self.direct:
            return self._transposed_solver().solve(b)
        x = self.matrix.call(self._ksp.solveTranspose if transposed else self._ksp.solve, b)
        self._team.solves += 1
        if (reason := self._ksp.getConvergedReason()) < 0:
            if not self._choices:
                raise _breakdown(f"PETSc reports {_REASONS.get(reason, reason)}")
            self._set_up_next()
            return self.solve(b, transposed)
        if self._unproven:
            self._prove(b, x, transposed)
        self._race(share)
        return x

    def solve_all(self, rights: Sequence[Array], share: float = 0.3) -> Sequence[Array]:
        """A supernodal factor is read once for all of them, so each takes this `share` of its usual time."""
        if self._unproven or not self.direct or self._team.size > 1 or len(rights) < 2:
            return [self.solve(b, share=share if len(rights) > 3 else 1) for b in rights]
        given = np.array(rights)
        solutions = np.empty_like(given)
        comm = self._team.comm
        blocks = [PETSc.Mat().createDense(rows.T.shape, array=rows.T, comm=comm) for rows in (given, solutions)]
        self._ksp.matSolve(*blocks)
        for block in blocks:
            block.destroy()
        self._team.solves += len(rights)
        return list(solutions)

    def _transposed_solver(self) -> "LinearSolver":
        """A preconditioner's transpose may be a poor one: hypre's changes its smoother."""
        if self._of_transpose is None:
            with self._team.lasting(self._lifetime):
                transpose = Matrix(self._team, self.matrix.mat.transpose(PETSc.Mat()), symmetric=False)
                if companion := self.matrix.companion:
                    transpose.companion = Matrix(self._team, companion.mat.transpose(PETSc.Mat()), symmetric=False)
                self._of_transpose = LinearSolver(transpose, self.work, self.prefix, self.tolerance)
        return self._of_transpose

    def _prove(self, b: Array, x: Array, transposed: bool) -> None:
        """A direct solver reports success on a singular matrix, so its first solution is checked."""
        residual = b - (self.matrix.transposed(x) if transposed else self.matrix @ x)
        sizes = self._team.max([np.nan_to_num(np.abs(v).max(initial=0), nan=np.inf) for v in (residual, b, x)])
        scale = sizes[1] + self.matrix.mat.norm(PETSc.NormType.INFINITY) * sizes[2]
        if not np.isfinite(sizes).all() or sizes[0] > _BACKWARD_ERROR * scale:
            raise _breakdown("its solution does not satisfy the system")
        self._unproven = False

    def destroy(self) -> None:
        self._ksp.destroy()
        self._team.release(self.matrix, self._of_transpose)


def _breakdown(cause: str) -> Breakdown:
    return Breakdown(
        f"the linear solver broke down: {cause}. Look for data that make the problem singular, "
        "or choose another solver, such as -ksp_type gmres -pc_type lu."
    )
