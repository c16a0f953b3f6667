"""The table of optimisers, and what each cannot handle."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from hpcocp.case.case import Case
from hpcocp.case.rules.controls import refuse_hidden_jumps
from hpcocp.case.schema.goals import AS_LIMITS
from hpcocp.case.schema.tables import CaseTables
from hpcocp.case.schema.values import MECHANICS_FIELDS
from hpcocp.errors import InputError
from hpcocp.expr.formula import ZERO
from hpcocp.functional.reduced import ReducedFunctional
from hpcocp.optimize import tao
from hpcocp.optimize.progress import Progress
from hpcocp.optimize.selector import Selector
from hpcocp.optimize.tao import Loop
from hpcocp.physics.model import IMPLICIT, Model
from hpcocp.physics.setting import Setting
from hpcocp.reference import space_time
from hpcocp.reference.all_at_once import AllAtOnce
from hpcocp.reference.dual_newton import DualNewton
from hpcocp.reference.fixed_point import FixedPoint
from hpcocp.reference.space_time_mixed import SpaceTimeMixed
from hpcocp.runtime import options
from hpcocp.stepping.grid import make_scheme
from hpcocp.stepping.scheme import Scheme


@dataclass(frozen=True)
class Feature:
    """Something that a case may have, and that a method may be unable to handle."""

    words: str  # for the refusal
    is_in: Callable[[CaseTables], bool]


def _has_bounds(case: CaseTables) -> bool:
    bounds = (bound for control in case.control for bound in (control.lower, control.upper))
    return any(bound is not None and not (bound.is_number and math.isinf(bound.value)) for bound in bounds)


def _has_other_goals(case: CaseTables) -> bool:
    return any(
        goal.type in ("integral", "value")
        or goal.given("during", "at")
        or any(name.removeprefix("probe:") in case.output.probes for name in goal.on)
        or goal.of.operation != "symbol"
        or goal.of.value[:-1] in MECHANICS_FIELDS
        for goal in case.objective
    )


_BOUNDS = Feature("bounds", _has_bounds)
_PARAMETERS = Feature("parameter controls", lambda case: any(c.type == "parameter" for c in case.control))
_DIRICHLET = Feature("Dirichlet controls", lambda case: any(c.type == "dirichlet" for c in case.control))
_WAVES = Feature("the wave equation", lambda case: case.equation.type == "wave")
_CONSTRAINTS = Feature("constraints", lambda case: bool(case.constraint))
_STATIONARY = Feature("a stationary problem", lambda case: case.time is None)
_OTHER_CONTROLS = Feature(
    "controls other than one source on the whole domain that varies in space and time",
    lambda case: [(c.type, c.varies, c.on) for c in case.control] != [("source", "space-time", ("domain",))],
)
_NORMALIZE = Feature("normalize", lambda case: any(c.normalize for c in case.control))
_PIPES = Feature("pipes, interfaces or sheets", lambda case: bool(case.pipe or case.interface or case.sheet))
LUMPING = Feature("equation.lumped", lambda case: bool(case.equation.lumped))
_AUTOMATIC_STEPS = Feature(
    'open steps (time.steps = "auto" or left out, or [accuracy])', lambda case: case.has_open_steps
)
_OPEN_MESH = Feature("an open mesh (a drawing, no mesh.cells, or [accuracy])", lambda case: case.has_open_mesh)
HIGHER_DEGREES = Feature("mesh.degree", lambda case: case.mesh.degree != 1)
_CONCRETE = Feature("concrete", lambda case: bool(case.mixes))
_PHASES = Feature("stages", lambda case: bool(case.stage))
_COSTLESS = Feature("a control without a cost", lambda case: any(c.cost == ZERO for c in case.control))
_SCHEDULES = Feature(
    "knots, segments, smoothness or fixed ends",
    lambda case: any(c.given("knots", "segments", "smoothness", "first", "last") for c in case.control),
)
_SLEW = Feature("slew or sparsity", lambda case: any(c.given("slew", "sparsity") for c in case.control))
_RATINGS = Feature("bounds that name controls", lambda case: any(c.ratings for c in case.control))
_MINIMAX = Feature("minimax or spread", lambda case: any(goal.type in AS_LIMITS for goal in case.objective))
_OTHER_GOALS = Feature("integrals, or objectives on probes, of formulas or in a window", _has_other_goals)
_CONTROLLERS = Feature("controllers", lambda case: bool(case.controller))
_MEASUREMENTS = Feature("measurements", lambda case: bool(case.measurement))
_UNCERTAIN = Feature("[uncertain]", lambda case: bool(case.uncertain))
SEVERAL_STAGES = Feature(
    "a time.scheme of several stages",
    lambda case: bool(case.time and case.time.given("scheme") and len(make_scheme(case.time).stages) > 1),
)
NEWTON_STEPS = Feature(IMPLICIT, lambda case: False)  # only the model can tell

# With any of these, the optimum is not clip(reference - B'p / cost).
_NO_PROJECTION = (_CONSTRAINTS, _RATINGS, _SLEW, _MINIMAX, _COSTLESS, _SCHEDULES, _UNCERTAIN)
_NOT_AFFINE = (_PARAMETERS, _CONCRETE, _PHASES, NEWTON_STEPS, _OTHER_GOALS, _CONTROLLERS, _MEASUREMENTS)
_NONLINEAR = (*_NO_PROJECTION, *_NOT_AFFINE)
_NO_ONE_SYSTEM = (_BOUNDS, _DIRICHLET, _WAVES, _AUTOMATIC_STEPS, *_NONLINEAR)
_NO_SPACE_TIME = (
    *_NO_ONE_SYSTEM,
    _OPEN_MESH,
    _STATIONARY,
    _OTHER_CONTROLS,
    _NORMALIZE,
    _PIPES,
    LUMPING,
    HIGHER_DEGREES,
)


@dataclass(frozen=True)
class Method:
    """A value of solver.method. Most iterate in a `loop`; a `direct` one has its own discretisation.

    `scheme` and `degree` replace the case's. It holds `control_vectors` and whole `trajectories` in memory.
    """

    loop: Callable[[ReducedFunctional, Progress], Loop] | None
    cannot: tuple[Feature, ...] = ()
    exact_loads: bool = False
    direct: Callable[[Case, Setting, Scheme, ReducedFunctional], space_time.Outcome] | None = None
    scheme: str | None = None
    degree: int | None = None
    control_vectors: int = 11
    trajectories: int = 0

    @property
    def selects(self) -> bool:
        """Whether it takes a strategy of the selector."""
        return self.loop is Selector

    def takes(self, feature: Feature) -> bool:
        return feature not in self.cannot


METHODS = {
    "newton": Method(Selector, control_vectors=12),
    "quasi-newton": Method(Selector, control_vectors=62),
    "fixed-point": Method(FixedPoint, _NO_PROJECTION, exact_loads=True, control_vectors=10),
    "dual-newton": Method(DualNewton, _NONLINEAR, exact_loads=True, control_vectors=25),
    "all-at-once": Method(AllAtOnce, (*_NO_ONE_SYSTEM, SEVERAL_STAGES), trajectories=70),
    # These two have their own elements in time, whatever the scheme.
    "space-time": Method(None, _NO_SPACE_TIME, direct=space_time.solve, scheme="cn2", degree=3),
    "space-time-mixed": Method(SpaceTimeMixed, _NO_SPACE_TIME, scheme="cn2", trajectories=70),
}


def method_for(case: Case, model: Model | None = None) -> Method:
    """Gives the case's method, or refuses it. Without the `model`, it refuses only what the tables show."""
    refuse_hidden_jumps(case, model.space.mesh.ranges if model else {})
    solver = case.tables.solver
    time = case.tables.time
    name = solver.method
    method = METHODS[name]
    implicit = bool(model and model.implicit)
    if time and time.loads == "exact" and case.uncertain:
        raise InputError('time.loads: "exact" cannot go with [uncertain]. Use loads = "nodal".')
    if case.uncertain and solver.strategy in ("krylov", "modes", "impulses"):
        raise InputError(f'solver.strategy: {solver.strategy} models one set of data, not [uncertain]. Use "auto".')
    if obstacles := [f.words for f in method.cannot if f.is_in(case.tables) or (implicit and f is NEWTON_STEPS)]:
        raise InputError(f"solver.method: {name} cannot handle {' or '.join(obstacles)}. Use newton.")
    if time and time.loads == "exact" and not method.exact_loads:
        raise InputError(
            f'time.loads: {name} cannot handle "exact". Use fixed-point or dual-newton, or loads = "nodal".'
        )
    if time and time.given("degree") and name != "space-time":
        raise InputError(f"time.degree: serves the method space-time alone, not {name}. Remove it.")
    if solver.given("fields") and name != "all-at-once":
        raise InputError(f"solver.fields: serves the method all-at-once alone, not {name}. Remove it.")
    if solver.strategy != "auto" and name != "newton":
        raise InputError(f"solver.strategy: serves the method newton alone, not {name}. Remove it.")
    if (stock := tao.stock_type()) and not method.selects:
        raise tao.refusal(f"-tao_type: {stock} would replace solver.method = {name}. Remove one.")
    if method.direct and options.user_gave("tao_max_it"):
        raise tao.refusal(f"-tao_max_it: {name} does not iterate. Remove it.")
    return method


def method_to_solve(case: Case) -> Method:
    """Gives the case's method, and refuses a case that has nothing to optimise."""
    remedy = "Add one, or use `hpcocp simulate`."
    if not case.tables.control:
        raise InputError(f"control: the case has no [[control]], so there is nothing to optimise. {remedy}")
    if not case.unknowns:
        raise InputError(
            "control: controllers drive them all, so there is nothing to optimise. Make a gain or a set-point a "
            "parameter control, or use `hpcocp simulate`."
        )
    if not (case.tables.objective or case.tables.constraint or case.tables.measurement):
        raise InputError(f"objective: the case has no [[objective]] and no [[constraint]] to aim at. {remedy}")
    if case.tables.measurement and case.uncertain:
        raise InputError(
            "uncertain: cannot go with [[measurement]] in a solve. Fit without it, and name the fit's summary.json in "
            "the [uncertain] of another case. To fit an uncertain parameter too, make it a control with a cost."
        )
    return method_for(case)
