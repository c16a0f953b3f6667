"""Which linear solver suits a matrix. docs/performance.md has the measurements behind the limits."""

from dataclasses import dataclass
from typing import NamedTuple

from petsc4py import PETSc

ITERATIVE_TOLERANCE = 1e-10
_DIRECT_UP_TO = {1: 20_000_000, 2: 1_200_000, 3: 60_000}
_REFACTORED_UP_TO = {1: 20_000_000, 2: 200_000, 3: 2_000}
_COPIES_UP_TO = {1: 20_000_000, 2: 2_400_000, 3: 240_000}  # unknowns times ranks, when each rank holds the factor
_KEPT_BYTES = 200e6
_ALL_KEPT_BYTES = 1.5e9  # over all ranks, if that spares every sweep its factorisations
_PATIENCE = {True: 20, False: 125}  # iterations before multigrid, by whether that is cheap
# In 2D the supernodes are small, and a factor that is stored by columns in the end is applied in half the time.
_IN_COLUMNS = {"mat_cholmod_final_asis": 0, "mat_cholmod_final_super": 0, "mat_cholmod_final_resymbol": 1}
_PACKAGES_FROM = 1500  # unknowns
_CACHED_UP_TO = 25_000  # unknowns in 2D, whose factor takes some 10 MB
# hypre's defaults suit 2D; in 3D their coarse matrices fill in.
_LIGHT_CYCLE = {
    "coarsen_type": "HMIS",
    "measure_type": "global",  # with neighbours on other ranks counted, a cut mesh takes few more iterations
    "interp_type": "ext+i",
    "P_max": 4,
    "agg_nl": 1,
    "agg_num_paths": 2,
    "relax_type_down": "SOR/Jacobi",
    "relax_type_up": "backward-SOR/Jacobi",
    "no_CF": True,
}


@dataclass(frozen=True)
class Workload:
    """A workload is what is known about the systems of one run."""

    unknowns: int
    dimension: int
    ranks: int
    steps: int  # 1 if stationary
    matrices: int = 1  # different step matrices in one sweep
    degree: int = 1
    race_from: int = 8000  # unknowns in 3D, from which an incomplete factor may beat a whole one
    parts_from: int = 20_000  # unknowns in 2D, from which each rank factors only its own part
    remembered: int = 10  # solutions, which a solve takes its first guess from
    without_fill: float = 1.6  # times the iterations that a factor with fill takes

    @property
    def factor_entries(self) -> float:
        """Gives nonzeros of a Cholesky factor after nested dissection."""
        n = max(self.unknowns, 2)
        return float({1: 3 * n, 2: 4.0 * n * n.bit_length(), 3: 10.0 * n ** (4 / 3)}[self.dimension])

    @property
    def kept(self) -> int:
        """Tells how many factorisations are kept at once."""
        each = 12 * self.factor_entries
        if self.dimension < 3 and self.matrices <= 256 and self.matrices * each * self.ranks <= _ALL_KEPT_BYTES:
            return self.matrices + 1
        return min(self.matrices + 1, max(3, min(256, int(_KEPT_BYTES / each))))

    @property
    def refactored(self) -> bool:
        return self.matrices > self.kept

    @property
    def direct(self) -> bool:
        limit = (_REFACTORED_UP_TO if self.refactored else _DIRECT_UP_TO)[self.dimension]
        return self.unknowns <= limit and self.unknowns * self.ranks <= _COPIES_UP_TO[self.dimension]

    @property
    def reused(self) -> bool:
        """Tells whether the solves with a factor in 2D take longer than making it."""
        often = self.steps / self.matrices if self.refactored else 4 * self.steps / self.matrices
        return bool(self.dimension == 2 and often > self.unknowns**0.5 / 3)

    @property
    def substructured(self) -> bool:
        """Tells whether the ranks share a symmetric factor, which is dearer to make than a copy on each."""
        return self.ranks > 1 and self.reused and self.unknowns >= self.parts_from

    @property
    def races(self) -> bool:
        """Tells whether iterations get a chance before the factor is made."""
        return self.direct and self.dimension == 3 and self.steps > 1 and self.unknowns >= self.race_from

    @property
    def solve_in_iterations(self) -> float:
        """Tells what a solve with the factor costs, in iterations with an incomplete one.

        The ranks share only those, and a higher degree makes only those dearer.
        """
        return float(0.5 * self.unknowns ** (1 / 3) * self.ranks / self.degree**1.25)

    @property
    def factor_in_iterations(self) -> float:
        return float(1.2 * self.unknowns ** (1 / 3) * self.solve_in_iterations)

    def guesses(self, symmetric: bool) -> bool:
        """Tells whether earlier solutions help: PETSc keeps one set of them, for a matrix and its transpose alike."""
        return symmetric and self.steps >= self.remembered * self.matrices

    @property
    def held(self) -> int:
        """Tells how many solvers are kept at once. Iterative ones are far smaller than factorisations."""
        if self.direct:
            return self.kept
        return max(self.kept, min(self.matrices + 1, 256, int(_KEPT_BYTES / self._solver_bytes(symmetric=True))))

    def memory(self, symmetric: bool) -> float:
        """Estimates the bytes on one rank, for the step matrices and their solvers."""
        in_parts = symmetric and self.direct and self.substructured
        while_factoring = 15 * self.factor_entries / self.ranks * in_parts
        return self._solver_bytes(symmetric) * min(self.matrices, self.held) + while_factoring

    @property
    def matrix_bytes(self) -> float:
        """Those of one matrix, on all ranks together."""
        return 12.0 * {1: 3, 2: 7, 3: 15}[self.dimension] * self.degree * self.unknowns

    def _solver_bytes(self, symmetric: bool) -> float:
        matrix = self.matrix_bytes
        if self.direct:
            each = (9 if symmetric else 16) * self.factor_entries + matrix * (1 + (self.ranks > 1) / self.ranks)
        else:
            guesses = 16.0 * self.remembered * self.unknowns * self.guesses(symmetric)
            each = (matrix * (3.5 if self.dimension == 3 else 8) * (2 - symmetric) + guesses) / self.ranks
        return each


def choose(work: Workload, symmetric: bool) -> list[dict[str, object]]:
    """Gives PETSc's options for the solvers to try. The next takes over for good when one runs out of iterations."""
    if work.direct and not (work.races and symmetric):
        return _factors(work, symmetric)
    guess = {"ksp_guess_type": "pod", "ksp_guess_pod_size": work.remembered} if work.guesses(symmetric) else {}
    multigrid = krylov(symmetric) | guess | _multigrid(work, symmetric)
    if work.dimension < 3 or work.steps == 1:
        return [multigrid]
    # A short step is close to the mass matrix, and an incomplete factor beats multigrid there.
    patience = _PATIENCE[symmetric and not work.refactored]
    incomplete = {"pc_type": "bjacobi", "sub_pc_type": "icc" if symmetric else "ilu", "ksp_max_it": patience}
    if work.guesses(symmetric) and work.degree == 1:  # one level of fill pays where the factor serves many steps
        incomplete["sub_pc_factor_levels"] = 1
    else:
        incomplete["ksp_max_it"] = round(work.without_fill * patience)
    if work.direct:
        patient = {"ksp_max_it": round(5 * work.solve_in_iterations)}
        return [krylov(symmetric) | guess | incomplete | patient, direct(work, symmetric)]
    return [krylov(symmetric) | guess | incomplete, multigrid]


class Attempt(NamedTuple):
    """A solver's options, and the iterations for each digit beyond which it does not pay.

    It serves until an entry of the matrix's diagonal has changed by the share `drift`.
    """

    options: dict[str, object]
    per_digit: float
    drift: float


def in_place(work: Workload) -> list[Attempt]:
    """Gives the preconditioners to try on a Jacobian that is nearly symmetric, and changes from stage to stage."""
    fills = work.dimension == 3 and work.degree == 1
    incomplete = {"ksp_type": "bcgs", "pc_type": "bjacobi", "sub_pc_type": "ilu", "sub_pc_factor_levels": int(fills)}
    per_digit = (5 if work.dimension == 3 else 3) if work.direct else 2  # else a factor is quicker, or multigrid
    attempts = [Attempt(incomplete, per_digit, 0.25)] * (work.steps > 1)
    multigrid = Attempt({"ksp_type": "fgmres"} | _multigrid(work, symmetric=True), 8, 0.4)
    return attempts if work.direct else [*attempts, multigrid]


def krylov(symmetric: bool) -> dict[str, object]:
    return {"ksp_type": "cg" if symmetric else "gmres", "ksp_rtol": ITERATIVE_TOLERANCE, "ksp_atol": 1e-300}


def _has(package: str) -> bool:
    return bool(PETSc.Sys.hasExternalPackage(package))


def _factors(work: Workload, symmetric: bool) -> list[dict[str, object]]:
    """Gives the direct solvers to try. In 2D the quickest ones need a matrix that is positive definite."""
    usual = direct(work, symmetric)
    if not symmetric or work.dimension != 2:
        return [usual]
    if work.substructured:
        return [{"ksp_type": "preonly", "pc_type": "python"}, usual]  # the preconditioner is `Substructures`
    # While a factor stays in the cache, CHOLMOD applies it sooner than PETSc does, above all to several vectors.
    is_cached = work.ranks == 1 and work.unknowns <= _CACHED_UP_TO
    if not _has("cholmod") or work.unknowns < _PACKAGES_FROM or work.refactored or (work.reused and not is_cached):
        return [usual]
    in_columns = {"pc_type": "cholesky", "pc_factor_mat_solver_type": "cholmod", "mat_cholmod_print": 0, **_IN_COLUMNS}
    return [_on_each_rank(work, in_columns), *[usual] * work.reused]


def direct(work: Workload, symmetric: bool) -> dict[str, object]:
    # PETSc's own factors are quick to apply, and the supernodal packages' quick to make.
    package = "cholmod" if symmetric else "umfpack"
    factor: dict[str, object] = {"pc_type": "cholesky" if symmetric else "lu"}
    if work.dimension == 1 or work.unknowns < _PACKAGES_FROM or work.reused or not _has(package):
        flat = "amd" if _has("cholmod") else "nd"  # it comes with CHOLMOD, and fills less than PETSc's dissection
        factor["pc_factor_mat_ordering_type"] = {1: "rcm", 2: flat, 3: "nd"}[work.dimension]
    else:
        factor["pc_factor_mat_solver_type"] = package
    return _on_each_rank(work, factor)


def _on_each_rank(work: Workload, factor: dict[str, object]) -> dict[str, object]:
    if work.ranks == 1:
        return {"ksp_type": "preonly", **factor}
    # At these sizes a copy of the factor on each rank is several times faster than a distributed factor.
    return {"ksp_type": "preonly", "pc_type": "redundant", **{f"redundant_{k}": v for k, v in factor.items()}}


def _multigrid(work: Workload, symmetric: bool) -> dict[str, object]:
    if not _has("hypre"):
        return {"pc_type": "gamg"}
    light = _LIGHT_CYCLE if symmetric and work.dimension == 3 else {}
    return {"pc_type": "hypre"} | {f"pc_hypre_boomeramg_{name}": value for name, value in light.items()}
