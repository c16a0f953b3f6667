"""From a case's objectives, constraints and measurements to functionals and state constraints."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from hpcocp.case.case import Case, keyed
from hpcocp.case.rules.schedules import within_run
from hpcocp.case.schema.controls import Control
from hpcocp.case.schema.goals import AS_LIMITS, ON_CONTROLS, Constraint, Measurement, Objective
from hpcocp.discrete.bore_limits import with_bores
from hpcocp.discrete.site import Site, Where
from hpcocp.errors import InputError, Mistakes
from hpcocp.expr.formula import FIELD, Formula, apply, number, symbol
from hpcocp.expr.pointwise import field, fields_in
from hpcocp.expr.series import Series
from hpcocp.goals.integral import Integral
from hpcocp.goals.places import GoalTimes, Sums
from hpcocp.goals.readings import ChiSquared, LaggingChiSquared
from hpcocp.goals.state_constraints import StateConstraint
from hpcocp.goals.tracking import Tracking
from hpcocp.mesh.phases import PHASE
from hpcocp.output.recorders.probes import Probes
from hpcocp.physics.concrete.fields import SIGNED_STRESS_RATIO
from hpcocp.physics.mechanics.sides import Pick
from hpcocp.stepping.observables import ENTHALPY, Composed
from hpcocp.stepping.stepper import Stepper
from hpcocp.stepping.wrappers.sensors import Sensor

# Where a stress jumps, a bound holds on the worst side. Any other goal sees the mean.
_WORST = {"maximum": Pick.GREATEST, "crack": Pick.GREATEST, "minimum": Pick.LEAST, "minimax": Pick.LARGEST}


def _tracking(site: Site, table: Objective, weight: Formula) -> Tracking:
    scheme = site.stepper.scheme
    if site.activation.count > 1:
        phase = symbol(FIELD + PHASE)
        if isinstance(site.place, Sums):
            site.place.variables[phase.value] = site.phases_of_rows()
        weight = (weight * site.activation.factor(phase)).labelled(weight.key)
    is_terminal = table.type == "terminal"
    groups = (scheme.terminal,) if is_terminal else scheme.tracking
    if table.given("during", "at") or (scheme.breaks and not is_terminal):
        groups = (site.window(table).one_sided(scheme).samples(),)
    return Tracking(site.key, table.target, weight, site.place, groups, site.observable(table.of), site.stepper)


def _integral(site: Site, table: Objective, weight: Formula) -> Integral:
    observable = site.composed(weight * table.of)
    window = site.window(table).one_sided(site.stepper.scheme)
    return Integral(site.key, site.stepper, observable, site.masses(), window)


def _value(site: Site, table: Objective, weight: Formula) -> Integral:
    """It is the same at all places and times, so it is its own mean over the body at the end."""
    stepper = site.stepper
    for formula in (table.of, weight):
        if not fields_in(formula):  # no sweep would say which key has no value
            formula.finite({name: stepper.starts[name] for name in formula.symbols})
    masses = [masses / (site.space.team.sum(masses.sum()) or 1) for masses in site.masses()]
    end = stepper.scheme.nodes[-1]
    return Integral(
        site.key, stepper, site.composed(weight * table.of), masses, GoalTimes.between(stepper.scheme, end, end)
    )


# By objective.type. Each gets the weight per unit of the steps' own time.
OBJECTIVES: dict[str, Callable[[Site, Objective, Formula], Tracking | Integral]] = {
    "tracking": _tracking,
    "terminal": _tracking,
    "integral": _integral,
    "value": _value,
}


def _objective(site: Site, table: Objective) -> Tracking | Integral:
    over_time = table.type not in ("terminal", "value") and table.at is None
    weight = (table.weight * site.clock.stretch).labelled(table.weight.key) if over_time else table.weight
    return OBJECTIVES[table.type](site, table, weight)


def _stricter_side(limit: Formula, stricter: str, first: float, last: float) -> Formula:
    """The state does not jump, so where a limit does, it has to keep both values."""
    times = (apply("clip", symbol("t") + side * 1e-11 * last, first, last) for side in (-1, 1))
    return apply(stricter, *(limit.substitute({"t": t}) for t in times)).labelled(limit.key)


def _limited(site: Site, goal: Constraint | Objective, limit: Formula) -> Formula:
    """Gives what a goal limits, or a stand-in without kinks that meets the limit under the same controls."""
    if goal.type == "crack":
        return field(SIGNED_STRESS_RATIO)
    if goal.of == field("liquid") and limit.operation == "number":
        is_within = {"minimum": 0 < limit.value <= 1, "maximum": 0 <= limit.value < 1}.get(goal.type, False)
        weights = site.place.matrix.data if isinstance(site.place, Sums) else np.ones(0)
        between_nodes = site.space.team.any(np.abs(weights - np.round(weights)) > 1e-9)
        if is_within and not between_nodes:
            return field(ENTHALPY)
    return goal.of


def _state_constraint(site: Site, goal: Constraint | Objective, limit: Formula, weight: float = 0.0) -> StateConstraint:
    """An objective that is the least bound on something is one too, with a `weight`."""
    key, stepper, space = site.key, site.stepper, site.space
    window = site.window(goal)
    formula = _limited(site, goal, limit)
    if goal.type == "rate":
        window = window.rates(stepper.scheme)
        formula = formula / site.clock.stretch
    observable = site.observable(formula, _WORST.get(goal.type, Pick.MEAN))
    if goal.type in ("maximum", *AS_LIMITS):
        observable = with_bores(stepper, site.place, formula, limit, goal.type == "maximum") or observable
    if goal.type == "difference" and isinstance(pair := site.place, Sums):
        site.place = Sums(space, pair.matrix[[0]] - pair.matrix[[1]], pair.points[:1], {})
    phases, first, last = site.phases()
    first_levels = stepper.first_levels
    window = window.from_level(first_levels[first])
    if not len(window.times):
        raise InputError(f"{key}: looks only at times before its place has arrived.")
    if goal.type == "integral":
        if len(window.from_level(first_levels[last]).times) < len(window.times):
            raise InputError(f"{key}: its set grows within its time. Limit each stage's integral on its own.")
        phases = np.array(0)
        middle = (space.mesh.low + space.mesh.high) / 2
        site.place = Sums(space, sparse.csr_array(site.masses()[-1][None]), middle[None], {})
    if stepper.scheme.breaks and len(window.times) > 1 and not weight:
        limit = _stricter_side(limit, "max" if goal.type == "minimum" else "min", *window.times[[0, -1]])
    return StateConstraint(key, goal.type, stepper, observable, site.place, window, limit, weight, first_levels[phases])


def _misfit(site: Site, table: Measurement, log: Series) -> Tracking:
    """Gives half a measurement's chi^2. Between two time nodes the model is taken as linear."""
    stepper = site.stepper
    times = log.times[within_run(log.times, stepper.scheme.nodes[-1])]
    window = GoalTimes.at(stepper.scheme, times)._replace(weights=np.ones(len(times)))
    first_level = int(stepper.first_levels[site.phases()[1]])
    samples = window.from_level(first_level).samples()
    if not len(samples.steps):
        raise InputError(f"{site.key}: all its rows are from before its probe's stage has arrived.")
    weight = number(table.sigma**-2)
    target = (log.formula() - table.offset).labelled(table.offset.key)
    observable = site.observable(table.of)
    parts = site.key, target, weight, site.place, [samples], observable, stepper
    if table not in stepper.model.setting.tables.lagging:
        return ChiSquared(*parts)
    assert isinstance(site.place, Sums)
    slot = len(stepper.sensors) - stepper.layout.scalars
    parameters = sorted((table.lag.symbols | table.offset.symbols) - {"t"})
    stepper.sensors.append(Sensor(stepper, slot, observable, site.place.matrix, first_level, table.lag, parameters))
    return LaggingChiSquared(*parts).follows(stepper.sensors[-1], stepper.starts)


def _regularisation(stepper: Stepper, control: Control) -> Integral:
    """Gives the cost of a control that a controller drives. A level holds its value in the step before."""
    scheme, space, setting = stepper.scheme, stepper.space, stepper.model.setting
    value = field(control.name)
    density = control.cost * (value - control.reference) ** 2 / 2 + control.price * value
    observable = Composed(space, density * setting.events.clock.stretch, stepper.observables, np.arange(space.size))
    window = GoalTimes.at(scheme, scheme.nodes[1:])._replace(weights=scheme.weights)
    masses = [np.full(space.size, 1 / space.total)] * setting.activation.count
    return Integral(f"control.{control.name}", stepper, observable, masses, window)


def goals_of(
    case: Case, stepper: Stepper, probes: Probes, places: dict[str, Where], mistakes: Mistakes
) -> tuple[list[Tracking | Integral], list[StateConstraint]]:
    """Gives the objectives, with the measurements last; and the state constraints, with minimax and spread last."""
    tables = stepper.model.setting.tables
    objectives = []
    constraints = []
    for key, constraint in keyed("constraint", tables.constraint):
        with mistakes.catch():
            if constraint.type not in ON_CONTROLS and not case.is_on_numbers(constraint):
                site = Site(key, stepper, probes, places[key])
                constraints.append(_state_constraint(site, constraint, constraint.limit))
    for key, objective in keyed("objective", tables.objective):
        with mistakes.catch():
            site = Site(key, stepper, probes, places[key])
            if objective.type in AS_LIMITS:
                constraints.append(_state_constraint(site, objective, objective.target, objective.weight.value))
            else:
                objectives.append(_objective(site, objective))
    driven = (control for control in tables.control if control.name in case.driven)
    objectives += [_regularisation(stepper, control) for control in driven if control.given("cost", "price")]
    for key, measurement in keyed("measurement", tables.measurement):
        site = Site(key, stepper, probes, [probes.names.index(measurement.probe)])
        objectives.append(_misfit(site, measurement, case.readings[key]))
    return objectives, constraints
