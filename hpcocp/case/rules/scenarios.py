"""Checks of what the uncertain parameters do to a case. They compare its tables with those of a few scenarios."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np

from hpcocp.case.case import Case, keyed, leaves
from hpcocp.case.rules import consistency
from hpcocp.case.schema.values import Scope
from hpcocp.case.uncertain import Distribution
from hpcocp.errors import InputError, Mistakes
from hpcocp.expr.formula import Formula
from hpcocp.expr.series import Series
from hpcocp.units.reading import KELVIN

Build: TypeAlias = Callable[[Mapping[str, float]], Case]  # gives a scenario, to which no rule has been applied
_Data: TypeAlias = dict[str, Any]  # single values by key


def check(case: Case, build: Build) -> None:
    """Tries each parameter at both ends, with the others at their nominal values. Each gets one error at most."""
    assert case.uncertain
    mistakes = Mistakes()
    for name in case.uncertain.names:
        with mistakes.catch(f"uncertain.{name}"):
            _check_parameter(case, case.uncertain, name, build)
    mistakes.raise_any()


def _check_parameter(case: Case, distribution: Distribution, name: str, build: Build) -> None:
    _check_rewriting(case, name, build)
    row = distribution.names.index(name)
    is_range = distribution.is_range[row]
    half = distribution.widths[row] * (1 if is_range else distribution.reach)
    faults = []
    is_used = False
    for end, side in ((distribution.centres[row] - half, "below"), (distribution.centres[row] + half, "above")):
        mistakes = Mistakes()
        scenario = None
        with mistakes.catch():
            scenario = build({name: float(end)})
        if scenario:
            _check_shared(case, scenario, name)
            is_used |= bool(_differences(_data(case), _data(scenario)))
            consistency.check(scenario, mistakes)
            with mistakes.catch():
                _check_temperature(case, name, end)
        if mistakes.problems:
            where = "an end of its range" if is_range else f"{distribution.reach:.3g} sigma {side} its mean"
            remedy = "Narrow the range." if is_range else "Give it a smaller sigma, or a range."
            faults.append(
                f"at {distribution.bare_text({name: end})}, which is {where}, {mistakes.problems[0]} {remedy}"
            )
    if faults:
        raise InputError(faults[0])
    if not is_used and not _acts_elsewhere(distribution, name, build):
        raise InputError("nothing in the case uses this parameter. Name it in a key, or remove it here.")


def _check_rewriting(case: Case, name: str, build: Build) -> None:
    """A scenario writes a number in place of the parameter's formula, and that number must mean the same."""
    if name not in case.control_units:
        return
    with suppress(InputError):
        if Scope(case.folder).formula(case.document["parameters"][name]).operation == "quantity":
            return  # one number with its unit
    try:
        is_same = not _differences(_data(case), _data(build({name: case.parameters[name].value})), 1e-9)
    except InputError:
        is_same = False
    if not is_same:
        raise InputError(
            f"the formula of parameters.{name} leaves its unit open. Write one number with its unit there."
        )


def _check_shared(case: Case, scenario: Case, name: str) -> None:
    if keys := _differences(_shared(case), _shared(scenario)):
        remedy = "Use a number or another parameter there."
        raise InputError(f"changes {keys[0]}, which must be the same in all scenarios. {remedy}")
    is_limited = not all(map(case.is_on_controls, case.tables.constraint))
    for recipe, own in zip(case.recipes, scenario.recipes, strict=False) if is_limited else ():
        if recipe.times != own.times:  # a scenario would have no node at such a corner, wherever the controls put it
            raise InputError(
                f"shifts the times of {recipe.key}, which controls move too. A peak at such a corner could pass a "
                "limit between two steps. Fix those times, or make the levels uncertain in their place."
            )
    for other in case.tables.uncertain:
        if other != name and scenario.parameters[other] != case.parameters[other]:
            remedy = f"Give {other} a factor or a term of its own, and make that uncertain in its place."
            raise InputError(f"changes parameters.{other}, which is uncertain itself. {remedy}")


def _check_temperature(case: Case, name: str, value: float) -> None:
    dimension = case.dimensions.get(name)
    lowest = 0 if case.tables.equation.temperature_unit == "K" else -KELVIN
    if dimension and dimension.absolute and value < lowest <= case.parameters[name].value:
        raise InputError("it is below absolute zero.")


def _acts_elsewhere(distribution: Distribution, name: str, build: Build, trials: int = 40) -> bool:
    """Tells whether a parameter acts between its ends, or once the others leave their values, as in a product of zeros.

    Each trial has its own value of every parameter, evenly spread.
    """
    random = np.random.default_rng(0)
    levels = np.linspace(-1, 1, trials)[:, None] * np.where(distribution.is_range, 1, distribution.reach)
    for point in random.permuted(levels, axis=0):
        moved = distribution.centres + distribution.widths * point
        values = dict(zip(distribution.names, moved.tolist(), strict=True))
        try:
            if _differences(_data(build(values)), _data(build(values | {name: distribution.nominal[name]}))):
                return True
        except InputError:  # it is another parameter's fault, which is named, or the run's to tell
            return True
    return False


def _data(case: Case) -> _Data:
    """Gives all that a run takes from a case."""
    data = {key: value for key, value in leaves(case.tables) if not key.startswith("uncertain.")}
    data |= {f"control.{name}.start": start for name, start in case.starts.items()}
    return data | {f"parameters.{c.name}": case.parameters.get(c.name) for c in case.tables.control}


def _shared(case: Case) -> _Data:
    """Gives what makes the grids, the space of controls and the rows of the limits. All scenarios share these."""
    tables = case.tables
    shared: _Data = {name: getattr(tables, name) for name in ("mesh", "time", "solver", "accuracy", "safeguards")}
    # A limit on the controls alone is judged once, so a simulation's starts must not move under it.
    limited = {name for c in tables.constraint if case.is_on_controls(c) for name in c.controls or c.of.symbols}
    for key, control in keyed("control", tables.control):
        own = ("shape", "path", "diameter", "transfer", "start")
        shared |= {f"{key}.{name}": value for name, value in control if name not in own}
        if control.type == "parameter":
            shared[f"parameters.{control.name}"] = case.parameters.get(control.name)
        if _is_a_time(case, control.name) or control.name in limited:
            shared[f"{key}.start"] = case.starts.get(control.name)
    for kind, names in (
        ("stage", ["at"]),
        ("controller", ["period"]),
        ("objective", ["during", "at"]),
        ("constraint", ["during", "at", "confidence"]),
    ):
        for key, entry in keyed(kind, getattr(tables, kind)):
            shared |= {f"{key}.{name}": getattr(entry, name) for name in names}
    shared |= {f"{key}.limit": c.limit for key, c in keyed("constraint", tables.constraint) if case.is_on_controls(c)}
    return dict(leaf for key, value in shared.items() for leaf in leaves(value, key))


def _is_a_time(case: Case, name: str) -> bool:
    """Tells whether a control places steps or knots."""
    knots = (knot for control in case.tables.control for knot in control.knots or ())
    return name in case.moving_times or any(name in knot.symbols for knot in knots)


def _differences(one: _Data, other: _Data, tolerance: float = 0.0) -> list[str]:
    return [key for key in one | other if not all(_agreements(one.get(key), other.get(key), tolerance))]


def _agreements(one: Any, other: Any, tolerance: float) -> Iterator[bool]:
    """Compares two values part by part, up to the first that differs. A series counts by its rows."""
    if isinstance(one, Formula) and isinstance(other, Formula):
        yield (one.operation, len(one.args)) == (other.operation, len(other.args))
        for pair in ((one.value, other.value), *zip(one.args, other.args, strict=True)):
            yield from _agreements(*pair, tolerance)
    elif isinstance(one, Series) and isinstance(other, Series):
        yield one.times.shape == other.times.shape
        yield np.allclose([one.times, one.values], [other.times, other.values], tolerance, 0, equal_nan=True)
    elif isinstance(one, float) and isinstance(other, float):
        yield one == other or abs(one - other) <= tolerance * abs(one)
    else:
        yield one == other
