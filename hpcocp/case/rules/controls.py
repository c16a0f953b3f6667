"""Checks of parameter controls, constraints and concrete that span tables."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping

from hpcocp.case.case import Case, formulas, keyed
from hpcocp.case.rules.moving_steps import hides_a_jump, is_event, is_seen, steps_of
from hpcocp.case.schema.values import CONCRETE_FIELDS, changed
from hpcocp.diagnostics import Code, Diagnostic
from hpcocp.errors import InputError, listing, near_miss, quoted
from hpcocp.expr.calculus import derivative
from hpcocp.expr.formula import ZERO, Formula, symbols_of
from hpcocp.expr.intervals import Interval
from hpcocp.expr.pointwise import T, field, fields_in


def _fixed_formulas(case: Case) -> list[Formula]:
    """Lists the formulas that no control may move."""
    tables = case.tables
    limits = [constraint.limit for constraint in tables.constraint]
    limits += [objective.target for objective in tables.objective if objective.type == "minimax"]
    movable = dict.fromkeys(("lower", "upper", "knots", "path", "shape"))
    of_controls = formulas(tuple(changed(control, **movable) for control in tables.control))
    return [*formulas((tables.exact, *limits)), *of_controls, *case.starts.values()]


def _acting_formulas(case: Case) -> list[Formula]:
    """Lists the formulas through which a parameter control has an effect."""
    tables = case.tables
    model = (tables.equation, tables.boundary, tables.objective, tables.concrete, tables.interface, tables.pipe)
    more = (tables.enclosure, tables.variable, tables.controller, tables.stage, tables.mechanics, tables.measurement)
    observed = [constraint.of for constraint in tables.constraint]
    of_controls = [(control.knots, control.path, control.shape) for control in tables.control]
    return formulas((*model, *more, tables.sheet, *observed, case.end, *of_controls))


def _bounds(case: Case) -> list[Formula]:
    return formulas(tuple((control.lower, control.upper) for control in case.tables.control))


def _symbols(case: Case) -> dict[str, str]:
    """Gives the name of each parameter control, by the symbol that stands for it."""
    parameters = (control for control in case.tables.control if control.type == "parameter")
    return {field(c.name).value if c.in_space or c.name in case.driven else c.name: c.name for c in parameters}


def _named(symbols: Iterable[str]) -> str:
    return listing(sorted("T" if symbol == T.value else symbol.removesuffix(":") for symbol in symbols))


def _smooth(case: Case, name: str, formula: Formula) -> str:
    """Gives the remedy for a step in space that a control moves."""
    smooth = f"Smooth the step, as in (1 + tanh((x - {name})/2))/2."
    if any(formula is control.shape and control.type == "source" for control in case.tables.control):
        return f"{smooth} Or give the heater a path and a diameter in place of the shape."
    return f"{smooth} Only a single step in time, such as t < {name}, can move."


def refuse_hidden_jumps(case: Case, place: Mapping[str, Interval]) -> None:
    """A simulation is right with them, but an optimiser would stop where there is no optimum.

    `place` has the ranges of the symbols of space over the mesh. It is empty until that is known.
    """
    ranges = {**place, **case.ranges}
    ranges |= {symbol: ranges[name] for symbol, name in _symbols(case).items()}
    for key, control in keyed("control", case.tables.control):
        name = control.name
        symbol = field(name).value if control.in_space else name
        for formula in _acting_formulas(case) if control.type == "parameter" else ():
            if hides_a_jump(formula, symbol, case.tables.equation, case.numbers, ranges):
                fault = f"moves a step in {formula.key}, which its gradient does not see."
                raise InputError(f"{key}: {fault} {_smooth(case, name, formula)}")
        for bound in _bounds(case) if name in case.numbers else ():
            if hides_a_jump(bound, name, case.tables.equation, (), ranges):
                raise InputError(f"{key}: moves a step in {bound.key}, which its gradient does not see. Smooth it.")


def parameter_controls(case: Case) -> Iterator[str]:
    for key, control in keyed("control", case.tables.control):
        name = control.name
        if control.type != "parameter":
            continue
        if name not in case.document.get("parameters", {}):
            yield f"{key}: [parameters] has no {quoted(name)}.{near_miss(name, case.parameters)} Define it there."
        elif start := case.parameters.get(name):  # or else its own key has the mistake
            in_space = start.space_symbols if control.in_space else set()
            if others := start.symbols - ({"t"} if control.in_time else in_space):
                yield f"parameters.{name}: is the start of {key}, so it cannot depend on {_named(others)}."
        if name in control.ratings:
            yield f"{key}: its bounds cannot name {name} itself. Give the rating a parameter and a control of its own."


def misplaced_parameters(case: Case) -> Iterator[str]:
    """A key that may not name parameter controls has one mistake, however many it names."""
    symbols = _symbols(case)
    for formula in _fixed_formulas(case):
        if names := [name for symbol, name in symbols.items() if symbol in formula.symbols]:
            which = "is a control. Use another parameter" if len(names) == 1 else "are controls. Use other parameters"
            yield f"{formula.key}: cannot depend on {listing(names)}, which {which} here."
    for bound in _bounds(case):
        if names := [name for symbol, name in symbols.items() if symbol in bound.symbols - case.numbers.keys()]:
            only = 'as only a control with varies = "none" may be a bound'
            yield f"{bound.key}: cannot depend on {listing(names)}, {only}."


def idle_parameters(case: Case) -> Iterator[str]:
    """Finds the parameter controls that nothing uses, and the formulas on which they act through a step alone."""
    acting = [*_acting_formulas(case), *_bounds(case)]
    stepped = defaultdict(list)
    for symbol, name in _symbols(case).items():
        users = [formula for formula in acting if symbol in formula.symbols]
        steps = ((step, user) for user in users for step in steps_of(user, symbol))
        has_seen_step = any(is_seen(step, user, case.tables.equation, case.numbers) for step, user in steps)
        if not users:
            yield f"control.{name}: no coefficient, condition or target uses the parameter {name}, so it has no effect."
        elif not has_seen_step and all(derivative(formula, symbol) == ZERO for formula in users):
            stepped[users[0]].append(name)
    for formula, (name, *others) in stepped.items():
        also = f" The same holds for {listing(others)}." if others else ""
        problem = f"{name} acts only through a step, in {formula.key}, so it has no useful gradient.{also}"
        yield f"control.{name}: {problem} {_smooth(case, name, formula)}"


def shapes(case: Case) -> Iterator[str]:
    """Only a source or a flux that is one number in a step has a shape that follows the controls or the state."""
    symbols = _symbols(case)
    for control in case.tables.control:
        shape = control.shape
        moving = sorted(shape.changing_symbols - {"t"})
        names = _named(moving)
        if moving and control.type not in ("source", "flux"):
            given = "[[boundary]] value" if control.type == "dirichlet" else "equation.initial"
            remedy = f" The {given} may name parameter controls." * (not fields_in(shape))
            yield f"{shape.key}: only that of a source or a flux may depend on {names}.{remedy}"
        elif moving and control.in_space:
            yield f'{shape.key}: cannot depend on {names} while the control varies in space. Use "time" or "none".'
        elif driven := [symbols[symbol] for symbol in moving if symbols.get(symbol) in case.driven]:
            yield f"{shape.key}: cannot depend on {listing(driven)}, which a controller drives."
        elif control.normalize and any(is_event(node, case.numbers) for node in shape.nodes()):
            yield f"{shape.key}: with normalize, no control may move a switch in time. Name that time in the knots."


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


RULES = (misplaced_parameters, shapes, paths, constraints, confidences, concrete)
