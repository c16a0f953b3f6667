"""Checks that span tables but need no mesh."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from hpcocp.case import limits
from hpcocp.case.case import Case, formulas, keyed, time_nodes
from hpcocp.case.rules import accuracy, construction, controls, schedules, state
from hpcocp.case.schema.values import CONCRETE_FIELDS, changed
from hpcocp.diagnostics import Diagnostic
from hpcocp.errors import Mistakes, listing, near_miss, quoted
from hpcocp.expr.series import Series

# Columns and fields of the result files.
_RESULT_NAMES = ("t", "state", "adjoint", *CONCRETE_FIELDS)
_GRADING_SLACK = 1e-9
_SPREADSHEET_DAYS = (30_000, 80_000)  # from 1982 to 2119


def check(case: Case, mistakes: Mistakes) -> None:
    """Applies all rules, as far as they can be right beside the mistakes that are known."""
    known = len(mistakes.problems)
    _apply([controls.parameter_controls], case, mistakes)
    if len(mistakes.problems) == known:  # the others must know which parameters are controls, and of what kind
        tables = (*controls.RULES, *schedules.RULES, *construction.RULES, *state.RULES, *accuracy.RULES, *_RULES)
        _apply(tables, case, mistakes)
    if not mistakes.problems:  # a key with a mistake may be the one that uses a parameter
        _apply([controls.idle_parameters], case, mistakes)


def _apply(rules: Iterable[Callable[[Case], Iterable[str | Diagnostic]]], case: Case, mistakes: Mistakes) -> None:
    """Each rule yields the mistakes that it finds as texts, and its warnings as diagnostics."""
    for rule in rules:
        with mistakes.catch():
            for finding in rule(case):
                if isinstance(finding, Diagnostic):
                    case.warnings.append(finding)
                else:
                    mistakes.add(finding)


def _names(case: Case) -> Iterator[str]:
    for list_name, entries in case.tables:
        if isinstance(entries, tuple):
            for name, count in Counter(entry.name for entry in entries if entry.name).items():
                if count > 1:
                    yield f"{list_name}: {count} entries are named {quoted(name)}. Give each its own name."
    for key, control in keyed("control", case.tables.control):
        if control.name in _RESULT_NAMES or (control.name == "present" and case.tables.stage):
            yield f"{key}.name: the results use {quoted(control.name)} already. Choose another name."
    if "t" in case.tables.output.probes:
        yield 'output.probes.t: the results use "t" for the time. Choose another name.'


def _box_size(case: Case) -> Iterator[str]:
    mesh = case.tables.mesh
    if mesh.cells is None:
        return
    nodes = math.prod(count * 2**mesh.refine * mesh.degree + 1 for count in mesh.cells)
    if nodes > limits.UNKNOWNS:
        key = "mesh.refine" if mesh.refine else "mesh.cells"
        yield f"{key}: this gives more unknowns than the limit of {limits.UNKNOWNS:,}. Use a coarser mesh."


def _grading(case: Case) -> Iterator[str]:
    if time := case.tables.time:
        nodes = time_nodes(time) / time.end
        if abs(nodes[0]) > _GRADING_SLACK or abs(nodes[-1] - 1) > _GRADING_SLACK or (np.diff(nodes) <= 0).any():
            yield 'time.grading: must rise all the way from 0 at s = 0 to 1 at s = 1, as "s^2" does.'


def _stationary(case: Case) -> Iterator[str]:
    tables = case.tables
    if tables.time:
        return
    remedy = "but without [time] the problem is stationary."
    for formula in (*formulas(tables), *case.starts.values()):
        if "t" in formula.symbols:
            yield f"{formula.key}: depends on time, {remedy} Add [time], or remove t."
    for key in tables.equation.given("initial", "initial_rate"):
        yield f"equation.{key}: is an initial value, {remedy} Add [time], or remove it."
    if tables.equation.lumped:
        yield f"equation.lumped: lumps the capacity, {remedy} Add [time], or remove it."
    if tables.equation.type == "wave":
        yield f"equation.type: is wave, {remedy} Add [time]."
    for key, control in keyed("control", tables.control):
        if control.in_time:
            yield f'{key}.varies: is {control.varies}, {remedy} Add [time], or use "space" or "none".'
        if control.type == "initial":
            yield f"{key}.type: is initial, {remedy} Add [time]."
    for key, objective in keyed("objective", tables.objective):
        if objective.type == "terminal":
            yield f'{key}.type: is terminal, {remedy} Add [time], or use "tracking".'


def _sets(case: Case) -> Iterator[str]:
    for formula in formulas(case.tables.mesh):
        if formula.changing_symbols:
            yield f"{formula.key}: a set is fixed, so it cannot depend on {listing(sorted(formula.changing_symbols))}."


def _control_data(case: Case) -> Iterator[str]:
    for control in case.tables.control:
        data = (control.lower, control.upper, control.cost, control.reference, control.price, control.sparsity)
        for formula in filter(None, (*data, case.starts.get(control.name))):
            for varies, depends, direction in (
                (control.in_time, "t" in formula.symbols and case.tables.time, "time"),
                (control.in_space, formula.space_symbols, "space"),
            ):
                if depends and not varies:
                    yield (
                        f'{formula.key}: varies in {direction}, but the control (varies = "{control.varies}") does '
                        f"not. Change varies, or put the dependence into shape."
                    )


def _wave_and_dirichlet(case: Case) -> Iterator[str]:
    tables = case.tables
    scheme = tables.time.scheme if tables.time and tables.time.given("scheme") else "cn1"
    if scheme == "pg" and any(control.type == "dirichlet" for control in tables.control):
        yield "time.scheme: pg cannot handle a Dirichlet control. Use cn1."
    if tables.equation.type == "wave":
        if scheme != "cn1":
            yield f"time.scheme: a wave is stepped by Newmark's method and tracked as by cn1, not {scheme}. Use cn1."
        if tables.concrete or tables.pipe:
            yield 'equation.type: a wave has no concrete and no pipes. Remove them, or use "heat".'


def _exact_loads(case: Case) -> Iterator[str]:
    time = case.tables.time
    if time is None or time.loads != "exact":
        return
    if time.scheme != "pg":
        yield f'time.loads: "exact" belongs to the scheme pg, not {time.scheme}. Use pg, or loads = "nodal".'
    for key, control in keyed("control", case.tables.control):
        is_a_load = control.varies == "time" and control.type in ("source", "flux")
        if not (is_a_load and control.cost.is_number) or control.given("knots", "segments"):
            yield (
                f'time.loads: "exact" needs sources or fluxes that vary in time alone and have a constant cost, '
                f'unlike {key}. Use loads = "nodal".'
            )


def _exact(case: Case) -> Iterator[str]:
    exact = case.tables.exact.control
    by_name = {control.name: control for control in case.tables.control}
    if exact is None:
        return
    if not isinstance(exact, dict) and len(by_name) != 1:
        yield f"exact.control: the case has {len(by_name)} controls. Give a table by name: {listing(by_name)}."
        return
    for name, formula in (exact if isinstance(exact, dict) else dict.fromkeys(by_name, exact)).items():
        if name not in by_name:
            yield f"{formula.key}: there is no such control.{near_miss(name, by_name)}"
        elif name in case.driven or by_name[name].interpolation == "hold":
            yield f"{formula.key}: the error of a control that is held, or driven by a controller, is not measured."
        elif formula.space_symbols and not by_name[name].in_space:
            yield f"{formula.key}: varies in space, but the control does not."


def _lumped(case: Case) -> Iterator[str]:
    if case.tables.equation.lumped and case.tables.mesh.degree > 1:
        yield "equation.lumped: needs mesh.degree = 1, as higher elements have nodes of no or negative mass."


def _series_length(case: Case) -> Iterator[str]:
    time = case.tables.time
    if time is None:
        return
    # A control's start is only a guess, and may be shorter than the run.
    data = formulas(changed(case.tables, control=tuple(changed(c, start=None) for c in case.tables.control)))
    nodes = (node for formula in data for node in formula.nodes())
    for series in dict.fromkeys(n.value for n in nodes if isinstance(n.value, Series) and "t" in n.symbols):
        first = series.times[0]
        last = series.times[-1]
        slack = 1e-9 * time.end
        if first > slack or (last < time.end - slack and not series.open_ended):
            prefix = f"{series.origin}: "
            hints = [f" Note that {text.removeprefix(prefix)}" for _, text in case.warnings if text.startswith(prefix)]
            if _SPREADSHEET_DAYS[0] < first < _SPREADSHEET_DAYS[1]:
                hints.insert(0, " If its times are a spreadsheet's day numbers, format them as dates.")
            yield (
                f"{prefix}the series runs from {first:g} to {last:g} {time.unit}, but the run from 0 to "
                f"{time.end:g} {time.unit}. Extend the series, or change time.end or time.origin.{''.join(hints)}"
            )


_OF_THE_GRIDS = (_names, _box_size, _grading, _stationary, _sets)
_RULES = (*_OF_THE_GRIDS, _control_data, _wave_and_dirichlet, _exact_loads, _exact, _lumped, _series_length)
