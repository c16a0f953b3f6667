"""Checks of schedules, shared limits, controllers, measurements and times that are controls."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from hpcocp.case import limits
from hpcocp.case.case import Case, keyed
from hpcocp.case.schema.gauges import gauges_in, is_gauged
from hpcocp.case.schema.goals import AS_LIMITS, ON_CONTROLS, Constraint, Measurement, Objective
from hpcocp.case.schema.values import CONCRETE_FIELDS, MECHANICS_FIELDS
from hpcocp.diagnostics import Code, Diagnostic
from hpcocp.errors import listing, near_miss, quoted
from hpcocp.expr.arrays import Array
from hpcocp.expr.formula import ZERO, Formula
from hpcocp.expr.pointwise import field, fields_in

_SOURCES = dict.fromkeys(MECHANICS_FIELDS, "[mechanics]") | dict.fromkeys(CONCRETE_FIELDS[:2], "[concrete]")


def _fixed_in_time(case: Case, formula: Formula) -> Iterator[str]:
    """A time may be a number, or a formula in parameter controls that are one number."""
    if others := formula.symbols - case.numbers.keys():
        yield f"{formula.key}: is a time, so it cannot depend on {listing(sorted(others))}."


def knots(case: Case) -> Iterator[str]:
    time = case.tables.time
    for key, control in keyed("control", case.tables.control):
        if not (control.knots and time):
            continue
        if wrong := [problem for knot in control.knots for problem in _fixed_in_time(case, knot)]:
            yield from wrong
            continue
        times = np.array([knot.evaluate(case.numbers) for knot in control.knots])
        spans_the_run = not control.knots[0].symbols and times[0] == 0 and np.isclose(times[-1], time.end)
        if not spans_the_run or (np.diff(times) <= 0).any():
            yield f"{key}.knots: must rise from 0 to the end time, {time.end:g}."
        elif control.knots[-1].symbols != case.end.symbols:
            yield f"{key}.knots: the last must be the end time, as time.end has it."


def recipes(case: Case) -> Iterator[str]:
    for recipe in case.recipes:
        if case.tables.time and case.tables.time.scheme == "pg":
            yield f"{recipe.key}.points: times that are controls cannot go with the scheme pg. Leave time.scheme out."
        if wrong := [problem for time in recipe.times for problem in _fixed_in_time(case, time)]:
            yield wrong[0]
            continue
        times = np.array([time.evaluate(case.numbers) for time in recipe.times])
        if not (rises := np.diff(times) >= -1e-9 * np.abs(times).max()).all():
            row = rises.argmin()
            yield (
                f"{recipe.key}.points: its times must not fall, but with the values in [parameters] "
                f"{times[row + 1]:g} follows {times[row]:g}."
            )


def _missing_fields(case: Case, key: str, of: Formula) -> Iterator[str]:
    known = {"state", *(variable.name for variable in case.tables.variable), *case.more_fields}
    for name in sorted({symbol[:-1] for symbol in fields_in(of)} - known - gauges_in(of)):
        yield f"{key}.of: there is no {name} without {_SOURCES.get(name, 'what gives it')}."


def _without_a_place(key: str, goal: Objective | Constraint) -> Iterator[str | Diagnostic]:
    if goal.type in ("difference", "spread") or (goal.type == "integral" and isinstance(goal, Constraint)):
        yield f"{key}.type: `of` is one number at each time, so it has no {goal.type} in space."
    elif goal.given("on"):
        yield Diagnostic(Code.NO_EFFECT, f"{key}.on: has no effect, as `of` is one number at each time.")


def goals(case: Case) -> Iterator[str | Diagnostic]:
    tables = case.tables
    entries: list[tuple[str, Objective | Constraint]] = [*keyed("objective", tables.objective)]
    entries += keyed("constraint", tables.constraint)
    for key, goal in entries:
        yield from _missing_fields(case, key, goal.of)
        if is_gauged(goal.of):
            yield from _without_a_place(key, goal)
        if tables.time is None and (goal.given("during", "at") or goal.type in ("rate", "energy")):
            yield f"{key}: speaks of time, but without [time] the problem is stationary."
        for instant in (*(goal.during or ()), goal.at):
            if isinstance(instant, Formula):
                yield from _fixed_in_time(case, instant)


def values(case: Case) -> Iterator[str]:
    """A value may name the controls that are one number, and gauges such as w.pressure_drop."""
    for _, objective in keyed("objective", case.tables.objective):
        for formula in (objective.of, objective.weight) if objective.type == "value" else ():
            if formula.symbols - case.numbers.keys() - {field(name).value for name in gauges_in(formula)}:
                yield (
                    f"{formula.key}: a value is one number, so it cannot depend on the state, the place, the time or "
                    'a schedule. Use type = "integral" for that.'
                )


def shared_limits(case: Case) -> Iterator[str | Diagnostic]:
    controls = {control.name: control for control in case.tables.control}
    for key, constraint in keyed("constraint", case.tables.constraint):
        for idle in constraint.given("on", "during", "at") if case.is_on_numbers(constraint) else ():
            yield Diagnostic(Code.NO_EFFECT, f"{key}.{idle}: has no effect, as `of` is the same everywhere and always.")
        for name in constraint.controls or () if constraint.type in ON_CONTROLS else ():
            if name not in controls:
                yield f"{key}.controls: there is no control {quoted(name)}.{near_miss(name, controls)}"
            elif controls[name].in_space:
                yield f"{key}.controls: {name} varies in space, so it has no one value to add up."


def controllers(case: Case) -> Iterator[str]:
    tables = case.tables
    controls = {control.name: control for control in tables.control}
    for name, count in Counter(controller.drives for controller in tables.controller).items():
        if count > 1:
            yield f"controller: {count} of them drive {quoted(name)}. Give each a control of its own."
    for key, controller in keyed("controller", tables.controller):
        if controller.probe not in tables.output.probes:
            known = listing(tables.output.probes)
            yield f"{key}.probe: [output.probes] has no {quoted(controller.probe)}. It has: {known}."
        if (control := controls.get(controller.drives)) is None:
            hint = near_miss(controller.drives, controls)
            yield f"{key}.drives: there is no control {quoted(controller.drives)}.{hint}"
        elif control.varies != "time":
            yield f'{key}.drives: needs a control with varies = "time".'
        elif unused := control.given("knots", "segments", "slew", "first", "last", "smoothness", "sparsity"):
            yield f"control.{control.name}: a controller drives it, so it takes no {' or '.join(unused)}."
        if tables.time and (tables.time.scheme == "pg" or tables.equation.type == "wave"):
            yield f"{key}: cannot run under the scheme pg, or on a wave."
        if controller.period and case.moving_times:
            yield (
                f"{key}.period: its samples cannot keep their times while {listing(sorted(case.moving_times))} moves "
                "the steps. Leave it out, for a continuous loop."
            )
        if controller.period and tables.time and tables.time.end > limits.STEPS * controller.period:
            yield (
                f"{key}.period: each sample takes a step, and there would be more than {limits.STEPS:,}. "
                "Leave it out, for a continuous loop."
            )


def _lag(case: Case, key: str, table: Measurement) -> Iterator[str]:
    """A lag is looked at where its controls start, and with each of them on its bounds."""
    lag, numbers = table.lag, case.numbers
    if lag != ZERO and not case.tables.time:
        yield f"{key}.lag: is a time constant, but without [time] the problem is stationary. Add [time], or remove it."
    elif wrong := list(_fixed_in_time(case, lag)):
        yield from wrong
    elif not (value := float(lag.evaluate(numbers))) >= 0:
        yield f"{key}.lag: must not be negative, but it is {value:g}."
    else:
        for place, control in keyed("control", case.tables.control):
            for side, bound in (("lower", control.lower), ("upper", control.upper)):
                is_finite = bound is not None and bound.is_number and np.isfinite(bound.value)
                if bound and is_finite and (value := float(lag.evaluate(numbers | {control.name: bound.value}))) < 0:
                    yield f"{place}.{side}: makes {key}.lag {value:g}, but a lag must not be negative."
    if others := table.offset.symbols - {"t", *numbers} - fields_in(table.offset):
        yield f"{key}.offset: cannot depend on {listing(sorted(others))}, as only single numbers and t may move it."
    if table in case.tables.lagging and not case.driven.isdisjoint(name[:-1] for name in fields_in(table.of)):
        yield f"{key}.of: a control that a controller drives can have no lag, and no offset that is a control."


def measurements(case: Case) -> Iterator[str | Diagnostic]:
    tables = case.tables
    for key, control in keyed("control", tables.control):
        if control.smoothness == "auto" and not tables.measurement:
            yield f'{key}.smoothness: "auto" needs a [[measurement]], whose sigma it goes by. Give a number.'
    for name, count in Counter(table.name or table.probe for table in tables.measurement).items():
        if count > 1:
            yield f"measurement: {count} of them go by {quoted(name)}. Give each a name."
    if tables.measurement and (case.moving_times or any(o.type in AS_LIMITS for o in tables.objective)):
        yield "measurement: cannot go with minimax, spread, or an end or a stage whose time is a control."
    for key, table in keyed("measurement", tables.measurement):
        yield from _missing_fields(case, key, table.of)
        yield from _lag(case, key, table)
        if table.probe not in tables.output.probes:
            yield f"{key}.probe: [output.probes] has no {quoted(table.probe)}. It has: {listing(tables.output.probes)}."
        if tables.time and table.value is not None:
            yield f"{key}: needs a file or points, as the case has [time]."
        elif not tables.time and table.value is None:
            yield f"{key}: needs a value, as the case is stationary."
        elif tables.time and key in case.readings:
            times = case.readings[key].times
            run = f"the run, which goes from 0 to {tables.time.end:g} {tables.time.unit}"
            if (outside := np.count_nonzero(~within_run(times, tables.time.end))) == len(times):
                yield f"{key}: its rows go from {times[0]:g} to {times[-1]:g}, so none is within {run}."
            elif outside:
                text = f"{key}: {outside} of its {len(times)} rows lie outside {run}, and are left out."
                yield Diagnostic(Code.INPUT_LEFT_OUT, text)


def within_run(times: Array, end: float) -> Array:
    return np.asarray((times >= -1e-9 * end) & (times <= (1 + 1e-9) * end))


def moving_times(case: Case) -> Iterator[str]:
    """While times are controls, the steps move. What cannot move with them is refused."""
    tables = case.tables
    if not case.moving_times:
        return
    yield from _fixed_in_time(case, case.end)
    for formula in case.on_fixed_steps:
        if "t" in formula.symbols:
            yield f"{formula.key}: cannot depend on t while {listing(sorted(case.moving_times))} moves the steps."
    assert tables.time
    if tables.time.scheme == "pg" or tables.equation.type == "wave":
        yield "time.end: a time that is a control cannot go with the scheme pg, or with a wave."


RULES = (knots, recipes, goals, values, shared_limits, controllers, measurements, moving_times)
