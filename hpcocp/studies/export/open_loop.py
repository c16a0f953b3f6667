"""The part of a case that an export models: the way from its schedules and series to its probes."""

import copy
from collections.abc import Iterator
from dataclasses import replace
from operator import attrgetter
from typing import Any

from hpcocp.case.case import Case, formulas
from hpcocp.case.load import load_case
from hpcocp.case.schema.thermal import Variable
from hpcocp.errors import InputError
from hpcocp.expr.calculus import is_affine
from hpcocp.expr.formula import ZERO, Formula, symbols_of
from hpcocp.expr.parser import names_in
from hpcocp.expr.pointwise import T, field
from hpcocp.physics.activation.clock import Numbers

_HEAT_EQUATION = ("equation", "boundary", "concrete", "interface", "sheet", "pipe", "enclosure")
_heat_equation = attrgetter(*_HEAT_EQUATION)
_OF_AN_ACTUATOR = ("name", "type", "on", "varies", "shape", "normalize", "path", "diameter")


def _symbols(case: Case, variables: list[Variable]) -> frozenset[str]:
    """Gives all that the heat equation and these variables depend on."""
    return symbols_of(formulas((*_heat_equation(case.tables), *variables, *_places(case))))


def _places(case: Case) -> list[Formula]:
    """Gives the formulas that say where the controls act."""
    return formulas(tuple((control.shape, control.path) for control in case.tables.control))


def _acting_variables(case: Case) -> list[Variable]:
    """Gives the variables that act on the temperature, also by way of one another. The rest only look on."""
    acting: list[Variable] = []
    for _ in case.tables.variable:
        used = _symbols(case, acting)
        acting = [v for v in case.tables.variable if v.heat != ZERO or field(v.name).value in used]
    return acting


def _names(value: Any) -> Iterator[str]:
    """Yields the names in the formulas of a part of a document."""
    if isinstance(value, str):
        yield from names_in(value)
    elif isinstance(value, dict | list):
        for entry in value.values() if isinstance(value, dict) else value:
            yield from _names(entry)


def _series_in(case: Case, model: dict[str, Any]) -> list[str]:
    """Gives the parameters that bring the time into these tables: series, and formulas in t."""
    written = case.document.get("parameters", {})
    controls = {control.name for control in case.tables.control}
    series = set[str]()
    seen = set[str]()
    pending = set(_names(model))
    while pending := (pending & written.keys()) - controls - seen:
        name = pending.pop()
        seen.add(name)
        in_time_alone = case.parameters[name].symbols - case.numbers.keys() == {"t"}
        if in_time_alone and (not isinstance(written[name], str) or "t" in names_in(written[name])):
            series.add(name)
        else:
            pending |= set(_names(written[name]))
    return [name for name in written if name in series]


def _actuators(case: Case, used: frozenset[str]) -> Iterator[dict[str, Any]]:
    """Yields the controls that act on the model, without their bounds, costs and starts."""
    for entry, table in zip(case.document.get("control", []), case.tables.control, strict=True):
        is_idle = table.type == "parameter" and used.isdisjoint((table.name, field(table.name).value))
        if is_idle or table.name in case.numbers:
            continue
        if table.varies == "space-time":
            raise InputError(f"control.{table.name}: varies in space and time, so it is no input of an export.")
        yield {key: entry[key] for key in _OF_AN_ACTUATOR if key in entry}


def open_loop(case: Case, numbers: Numbers, fewest_steps: int = 200) -> Case:
    """Gives the case without goals, controllers and variables that only look on, under Euler's scheme.

    The controls that are one number are fixed at these `numbers`, and each series becomes a control.
    With more than `fewest_steps`, the model follows quicker changes, and takes longer to make.
    """
    written = case.document
    assert case.tables.time
    variables = _acting_variables(case)
    names = {variable.name for variable in variables}
    model = {name: written[name] for name in _HEAT_EQUATION if name in written}
    model["variable"] = [entry for entry in written.get("variable", []) if entry["name"] in names]
    # A parameter that the model does not use may still name a variable that is left out.
    left_out = {variable.name: 0 for variable in case.tables.variable if variable.name not in names}
    shapes = {"shapes": [entry.get("shape") for entry in written.get("control", [])]}
    series = [{"name": name, "type": "parameter", "varies": "time"} for name in _series_in(case, model | shapes)]
    steps = case.tables.time.steps
    time = {
        **{key: written["time"][key] for key in ("unit", "origin") if key in written["time"]},
        "end": float(case.end.evaluate(numbers)),
        "steps": max(0 if steps == "auto" else steps, fewest_steps),
        "scheme": "euler",
    }
    fixed = {name: case.as_written(name, value) for name, value in numbers.items()}
    document = model | {
        "mesh": written["mesh"],
        "parameters": {**written.get("parameters", {}), **fixed, **left_out},
        "time": time,
        "control": [*_actuators(case, _symbols(case, variables)), *series],
        "output": {"probes": written["output"]["probes"]},
    }
    plain = load_case(replace(case, document=copy.deepcopy(document)))
    for formula in formulas((*_heat_equation(plain.tables), plain.tables.variable, plain.tables.control)):
        if "t" in formula.symbols:
            raise InputError(
                f"{formula.key}: depends on t, and the model must not. Name that part in [parameters]: it is then "
                "an input."
            )
    return plain


def has_linear_data(plain: Case) -> bool:
    """Tells whether the state, the variables and the inputs enter an open loop in its loads alone, and linearly there.

    Such a model is linear even where the stepper solves it by Newton's method, as it does for a coefficient field.
    """
    tables = plain.tables
    radiates = tables.enclosure or any(table.type == "radiation" for table in tables.boundary)
    if radiates or any(pipe.fluid for pipe in tables.pipe) or tables.mixes or tables.equation.latent_heat is not None:
        return False
    changing = {T.value, *(field(variable.name).value for variable in tables.variable)}
    changing |= {control.name for control in tables.control if control.in_time}
    loads = formulas(
        (
            tables.equation.source,
            tables.equation.initial,
            *((table.value, table.ambient) for table in tables.boundary),
            *((variable.rate, variable.initial) for variable in tables.variable),
            *(pipe.inlet for pipe in tables.pipe),
        )
    )
    of_loads = {formula.key for formula in loads}
    data = formulas((*_heat_equation(tables), tables.variable))
    coefficients = [formula for formula in data if formula.key not in of_loads] + _places(plain)
    return symbols_of(coefficients).isdisjoint(changing) and all(is_affine(load, changing) for load in loads)
