"""Decides whether the steps move with the corners of a recipe.

If they do, each corner is a time node wherever it goes. A short ramp and a peak are then felt whole, and the objective
has no kinks. A case that needs nodes at fixed times keeps its steps, and the corners cross them.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace

from hpcocp.case.case import Case, formulas
from hpcocp.case.schema.roles import Role, marked
from hpcocp.expr.formula import COMPARISONS, WRAPS, ZERO, Formula, apply, symbols_of
from hpcocp.expr.intervals import bounds
from hpcocp.expr.recipe import Recipe


def with_recipes(case: Case, recipes: Iterable[Recipe]) -> Case:
    """Gives the case with those recipes that it uses, and with the corners of the longest if the steps can follow."""
    if not (recipes := tuple(recipes)) or not case.tables.time:
        return case
    nodes = {node for formula in formulas(case.tables) for node in formula.nodes()}
    case = replace(case, recipes=tuple(recipe for recipe in recipes if not nodes.isdisjoint(recipe.rises)))
    if not symbols_of(time for recipe in case.recipes for time in (*recipe.times, case.end)) <= case.numbers.keys():
        return case  # the rules name the fault
    corners = max((_within_run(case, recipe.times) for recipe in case.recipes), key=len, default=())
    can_move = symbols_of(corners) and not any(_fixed_times(case, corners))
    return replace(case, corners=corners) if can_move else case


def _is_surely_by(case: Case, time: Formula, later: Formula) -> bool:
    """Tells whether time <= later within the controls' bounds. Terms that both have cancel."""
    one, other = (Counter(f.args if f.operation == "+" else [f]) for f in (time, later))
    gap = apply("+", 0, *(other - one).elements()) - apply("+", 0, *(one - other).elements())
    return bool(bounds(gap, case.ranges)[0] >= 0)


def _within_run(case: Case, times: tuple[Formula, ...]) -> tuple[Formula, ...]:
    """Gives the times that stay between 0 and the end, by their bounds or by their order."""
    first = min((row for row, time in enumerate(times) if _is_surely_by(case, ZERO, time)), default=len(times))
    last = max((row for row, time in enumerate(times) if _is_surely_by(case, time, case.end)), default=-1)
    within = dict.fromkeys(times[first : last + 1])
    return tuple(t for t in within if not (_is_surely_by(case, t, ZERO) or _is_surely_by(case, case.end, t)))


def _fixed_times(case: Case, corners: tuple[Formula, ...]) -> Iterator[object]:
    """Gives what keeps the steps from moving with the corners."""
    tables = case.tables
    assert tables.time
    yield from (tables.stage, tables.measurement, tables.time.scheme == "pg", tables.equation.type == "wave")
    yield from (controller.period for controller in tables.controller)
    yield from (control.knots or control.segments for control in tables.control)
    yield from ("t" in formula.symbols for formula in case.on_fixed_steps)
    for goal in (*tables.objective, *tables.constraint):
        for instant in formulas((goal.during, goal.at)):
            yield instant not in (ZERO, *corners, case.end) and instant.symbols in (frozenset(), case.end.symbols)
    if not case.end.symbols:  # other data that jump or bend would lose their nodes
        rises = {rise for recipe in case.recipes for rise in recipe.rises}
        # The starts have no say, so that best.toml gets the steps of its run.
        data = (formula for formula, marks in marked(tables) if not marks.isdisjoint(Role))
        for node in {node for formula in data for node in formula.nodes()} - rises:
            yield "t" in node.symbols and node.operation in ("series", *COMPARISONS, *WRAPS)
