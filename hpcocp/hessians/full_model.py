"""The Hessians that are made of the full model's tangents or gradients, and so serve nonlinear problems too."""

from hpcocp.functional.newton_system import NewtonSystem
from hpcocp.functional.reduced import ReducedFunctional, State
from hpcocp.functional.structure import structure_of
from hpcocp.hessians import tangent_space
from hpcocp.hessians.entry import Hessian, StockMethod, model_obstacle
from hpcocp.hessians.krylov_newton import KRYLOV
from hpcocp.hessians.linearisation import Linearisation, goal_obstacle
from hpcocp.hessians.tangent_space import TangentSpace
from hpcocp.hessians.tangents import Plan, estimated, linearised
from hpcocp.store.trajectory import Recording

_MOST_MEMORY = 2e9
_MOST_DISK = 4e9


class ProjectedTangents:
    """Projects the tangent equation on a space that is kept for as long as it suits the state."""

    def __init__(self, reduced: ReducedFunctional) -> None:
        self._reduced = reduced
        self._space: TangentSpace | None = None

    def at(self, state: State, adjoints: Recording | None = None) -> Linearisation:
        reduced = self._reduced
        state = structure_of(reduced).on_disk(state)
        if self._space is None or not self._space.suits(state):
            self._space = None  # its memory is free before the next is built
            self._space = TangentSpace(reduced, state)
        return self._space.linearisation(state, adjoints if adjoints and adjoints.on_disk else None)

    def improve(self, state: State) -> bool:
        return self._space is not None and self._space.grow(state)


def _projection_obstacle(reduced: ReducedFunctional, few_sweeps: int = 16) -> str | None:
    """Tangents that take `few_sweeps` are about as quick as their projection."""
    if reduced.nonlinearity and Plan.of(reduced).sweeps > few_sweeps:
        return tangent_space.obstacle(reduced) or goal_obstacle(reduced)
    return "the exact tangents are taken only once, or are few"


def _projection_memory(reduced: ReducedFunctional) -> float:
    equation = structure_of(reduced).tangent_equation
    return 8.0 * equation.space.size * tangent_space.planned(reduced) * (3 + equation.nonlinear_parts)


PROJECTED_TANGENTS = Hessian(
    "projected tangents",
    "a few actuators drive a nonlinear model",
    _projection_memory,
    obstacle=_projection_obstacle,
    for_sqp=ProjectedTangents,
)


class ExactTangents:
    """Steps the tangents of all control values side by side."""

    def __init__(self, reduced: ReducedFunctional) -> None:
        self._reduced = reduced

    def at(self, state: State, adjoints: Recording | None = None) -> Linearisation:
        return linearised(self._reduced, state)

    def improve(self, state: State) -> bool:
        return False


def _tangents_obstacle(reduced: ReducedFunctional) -> str | None:
    plan = Plan.of(reduced)
    fits = plan.memory <= _MOST_MEMORY and plan.disk <= _MOST_DISK
    return None if fits else f"the controls' {plan.width:,} tangents would take too much room"


def _tangents_drawback(
    reduced: ReducedFunctional,
    linear_sweeps: int = 2500,
    constrained_sweeps: int = 600,
    nonlinear_sweeps: int = 200,
    most_operations: float = 2e10,
) -> str | None:
    """The tangents must take fewer sweeps than a matrix-free method would.

    That takes about `linear_sweeps`. For a nonlinear problem it takes `nonlinear_sweeps`, or `constrained_sweeps` in
    each step under state constraints. `most_operations` bounds the work for a Newton system, at about a second.
    """
    plan = Plan.of(reduced)
    most_sweeps = linear_sweeps
    if reduced.nonlinearity:
        most_sweeps = constrained_sweeps if reduced.state_constraints else nonlinear_sweeps
    if plan.sweeps > most_sweeps or plan.legs * plan.width**3 > most_operations:
        return f"the controls' {plan.width:,} tangents would take too long"
    return None if _projection_obstacle(reduced) else "their projection is quicker"


EXACT_TANGENTS = Hessian(
    "exact tangents",
    "the control values are few, or the mesh is small",
    memory=lambda reduced: Plan.of(reduced).memory,
    obstacle=_tangents_obstacle,
    drawback=_tangents_drawback,
    for_sqp=ExactTangents,
    differentiate=estimated,
)


def _products_drawback(reduced: ReducedFunctional) -> str | None:
    if reduced.nonlinearity:
        return f"{reduced.nonlinearity}, and Gauss-Newton misses that curvature"
    if model_obstacle(reduced) and not (KRYLOV.objection(reduced) and EXACT_TANGENTS.objection(reduced)):
        return "sqp takes fewer sweeps for such controls"
    return None


PRODUCTS = Hessian(
    "tao",
    "no reduced-order model applies, so the Hessian is the full model's",
    memory=lambda reduced: 0.0,  # a product takes two sweeps, and nothing is kept
    drawback=_products_drawback,
    needs_structure=False,
    for_stock=StockMethod(
        {
            # A line search along Newton's step jams where that step crosses many bounds. A trust region does not.
            "tao_type": "bntr",
            "tao_bnk_ksp_type": "stcg",
            "tao_bnk_pc_type": "none",
            "tao_bnk_ksp_rtol": 1e-1,  # the active set changes too often for a closer solve to pay
            "tao_bnk_ksp_max_it": 200,
            "tao_bnk_init_type": "constant",
            "tao_bnk_as_tol": 0,  # bntr crashes if it takes every entry for active before the optimum
        },
        takes_products=True,
    ),
    for_lagrangian=NewtonSystem,
)

LIMITED_MEMORY = Hessian(
    "quasi-newton",
    "it needs gradients alone",
    memory=lambda reduced: 8.0 * 16 * reduced.controls.size,  # measured, beyond what TAO's Newton method takes
    needs_structure=False,
    for_stock=StockMethod(
        {
            "tao_type": "bqnls",
            "tao_bqnls_mat_lmvm_scale_type": "scalar",
            "tao_bqnls_mat_lmvm_hist_size": 10,
            "tao_bnk_as_tol": 1e-12,
        },
        takes_products=False,
    ),
)
