"""Checks of parameter controls, constraints and concrete that span tables."""

from collections.abc import Iterator

from hpcocp.case.case import Case, formulas, keyed
from hpcocp.case.rules.moving_steps import hides_a_jump, is_seen, steps_of
from hpcocp.case.schema.values import CONCRETE_FIELDS, changed
from hpcocp.diagnostics import Code, Diagnostic
from hpcocp.errors import InputError, listing, near_miss, quoted
from hpcocp.expr.calculus import derivative
from hpcocp.expr.formula import ZERO, Formula, symbols_of
from hpcocp.expr.pointwise import field


def _fixed_formulas(case: Case) -> list[Formula]:
    """Lists the formulas that no control may move."""
    tables = case.tables
    limits = [constraint.limit for constraint in tables.constraint]
    limits += [objective.target for objective in tables.objective if objective.type == "minimax"]
    of_controls = formulas(
        tuple(changed(control, lower=None, upper=None, knots=None, path=None) for control in tables.control)
    )
    return [*formulas((tables.exact, *limits)), *of_controls, *case.starts.values()]


def _acting_formulas(case: Case) -> list[Formula]:
    """Lists the formulas through which a parameter control has an effect."""
    tables = case.tables
    model = (tables.equation, tables.boundary, tables.objective, tables.concrete, tables.interface, tables.pipe)
    more = (tables.enclosure, tables.variable, tables.controller, tables.stage, tables.mechanics, tables.measurement)
    observed = [constraint.of for constraint in tables.constraint]
    knots = [(control.knots, control.path) for control in tables.control]
    return formulas((*model, *more, tables.sheet, *observed, case.end, *knots))


def _bounds(case: Case) -> list[Formula]:
    return formulas(tuple((control.lower, control.upper) for control in case.tables.control))


def _gradient_problems(case: Case, key: str, name: str, symbol: str, users: list[Formula]) -> Iterator[str]:
    """`symbol` stands for the parameter, and `users` are the formulas through which it acts."""
    equation = case.tables.equation
    has_seen_step = any(
        is_seen(step, user, equation, case.numbers) for user in users for step in steps_of(user, symbol)
    )
    if not users:
        yield f"{key}: no coefficient, condition or target uses the parameter {name}, so it has no effect."
    elif not has_seen_step and all(derivative(formula, symbol) == ZERO for formula in users):
        problem = f"{name} acts only through a step, in {users[0].key}, so it has no useful gradient."
        yield f"{key}: {problem} {_smooth(name)}"


def _smooth(name: str) -> str:
    return f"Smooth the step, as in (1 + tanh((x - {name})/2))/2. Only a step in time, such as t < {name}, can move."


def refuse_hidden_jumps(case: Case) -> None:
    """A simulation is right with them, but an optimiser would stop where there is no optimum."""
    for key, control in keyed("control", case.tables.control):
        name = control.name
        symbol = field(name).value if control.in_space else name
        for formula in _acting_formulas(case) if control.type == "parameter" else ():
            if hides_a_jump(formula, symbol, case.tables.equation, case.numbers):
                fault = f"moves a step in {formula.key}, which its gradient does not see."
                raise InputError(f"{key}: {fault} {_smooth(name)}")
        for bound in _bounds(case) if name in case.numbers else ():
            if hides_a_jump(bound, name, case.tables.equation, ()):
                raise InputError(f"{key}: moves a step in {bound.key}, which its gradient does not see. Smooth it.")


def parameter_controls(case: Case) -> Iterator[str]:
    fixed = _fixed_formulas(case)
    acting = _acting_formulas(case)
    for key, control in keyed("control", case.tables.control):
        name = control.name
        if control.type != "parameter":
            continue
        if name not in case.parameters:
            yield f"{key}: [parameters] has no {quoted(name)}.{near_miss(name, case.parameters)} Define it there."
            continue
        start = case.parameters[name]
        in_space = start.space_symbols if control.in_space else set()
        if others := start.symbols - ({"t"} if control.in_time else in_space):
            yield f"parameters.{name}: is the start of {key}, so it cannot depend on {listing(sorted(others))}."
        symbol = field(name).value if control.in_space or name in case.driven else name
        for formula in fixed:
            if symbol in formula.symbols:
                yield f"{formula.key}: cannot depend on {name}, which is a control. Use another parameter here."
        for bound in _bounds(case) if name not in case.numbers else ():
            if symbol in bound.symbols:
                yield f'{bound.key}: cannot depend on {name}, as only a control with varies = "none" may be a bound.'
        if name in control.ratings:
            yield f"{key}: its bounds cannot name {name} itself. Give the rating a parameter and a control of its own."
        users = [formula for formula in (*acting, *_bounds(case)) if symbol in formula.symbols]
        yield from _gradient_problems(case, key, name, symbol, users)


def constraints(case: Case) -> Iterator[str]:
    tables = case.tables
    probes = tables.output.probes
    for key, constraint in keyed("constraint", tables.constraint):
        for name in constraint.probes or ():
            if name not in probes:
                yield f"{key}.probes: [output.probes] has no {quoted(name)}. It has: {listing(probes)}."
        if constraint.type == "crack" and not any(mix.mechanics for _, mix in tables.mixes):
            yield f"{key}.type: a crack constraint needs the stress, so add [concrete.mechanics]."


def confidences(case: Case) -> Iterator[str | Diagnostic]:
    has_normal = any(entry.range is None for entry in case.tables.uncertain.values())
    for key, constraint in keyed("constraint", case.tables.constraint):
        if not constraint.given("confidence"):
            continue
        if case.is_on_controls(constraint):
            yield f"{key}.confidence: this limit looks at the controls alone, so it holds for certain. Remove the key."
        elif not has_normal:
            text = "has no effect, as [uncertain] has no normal distribution. In a range, a limit holds everywhere."
            yield Diagnostic(Code.NO_EFFECT, f"{key}.confidence: {text}")


def concrete(case: Case) -> Iterator[str]:
    tables = case.tables
    if not tables.mixes:
        return
    if tables.time is None:
        yield "concrete: sets in time, but without [time] the problem is stationary. Add [time]."
    elif tables.time.scheme == "pg":
        yield "time.scheme: pg cannot handle [concrete]. Leave the scheme out."
    in_time = {"t", *(control.name for control in tables.control if control.type == "parameter" and control.in_time)}
    for formula in formulas(tuple((mix.maturity, mix.hydration, mix.mechanics) for _, mix in tables.mixes)):
        if changing := formula.symbols & in_time:
            yield f"{formula.key}: is a constant of the material, so it cannot depend on {listing(sorted(changing))}."
    for name in tables.output.probes:
        probe, _, field = name.rpartition(".")
        if probe in tables.output.probes and field in CONCRETE_FIELDS:
            yield f"output.probes.{name}: is also the name of a column of the probe {probe}. Choose another name."


def paths(case: Case) -> Iterator[str]:
    for key, control in keyed("control", case.tables.control):
        if others := sorted(symbols_of(formulas(control.path)) - case.numbers.keys()):
            name = others[0].removesuffix(":")
            yield f'{key}.path: cannot depend on {name}. It may name parameter controls that have varies = "none".'


RULES = (paths, parameter_controls, constraints, confidences, concrete)
