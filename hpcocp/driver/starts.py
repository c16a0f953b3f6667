"""The values that the controls start from."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from hpcocp.case.case import Case
from hpcocp.case.roles import Role
from hpcocp.case.tables import Control
from hpcocp.control.block import ControlBlock
from hpcocp.control.space import Controls
from hpcocp.expr.arrays import Array
from hpcocp.expr.formula import Formula
from hpcocp.expr.series import Series
from hpcocp.expr.windows import Moments
from hpcocp.physics.clock import Numbers
from hpcocp.physics.term import Inputs
from hpcocp.runtime.team import Team
from hpcocp.stepping.survey import Survey


def start_formula(case: Case, table: Control, given: Formula | None) -> Formula:
    return given or (case.parameters[table.name] if table.type == "parameter" else table.reference)


def is_own_table(start: Formula, times: Array) -> bool:
    """Tells whether it is a series with a row at each of a control's times, which is no ramp but that control."""
    rows = [node.value.times for node in start.nodes() if isinstance(node.value, Series) and not node.value.hold]
    slack = 1e-9 * times[-1]
    return any((np.searchsorted(own, times + slack) > np.searchsorted(own, times - slack)).all() for own in rows)


def _means(block: ControlBlock, start: Formula, times: Array, edges: Array) -> Array:
    """Gives its means between the edges; or its values at the `times`, where those do as well."""
    values = np.broadcast_to(block.evaluate(start, times), block.shape).copy()
    survey = Survey(block.vertices and block.vertices.space, [(start, frozenset([Role.LOAD]))], {}, False)
    if (windows := survey.windows(edges, survey.bins(edges), True)) is None:
        return values
    if not start.space_symbols:
        moments = Moments(windows, np.arange(len(times)))
        values[moments.rough] = moments.means(start, {"t": times})[:, None]
        return values
    for step in np.flatnonzero(windows.rough):
        points, weights, _ = windows.few(step)
        values[step] = weights @ block.evaluate(start, points)
    return values


def start_of(case: Case, block: ControlBlock, given: Formula | None, numbers: Numbers) -> Array:
    """`given` is in the true time, which these `numbers` fix. Knots take its values, steps and segments its means."""
    table = block.table
    timing = block.timing
    start = start_formula(case, table, given)
    times = timing.true_times(numbers)
    is_datum = "t" in start.symbols and start is not table.reference and not is_own_table(start, times)
    if table.in_time and not timing.linear and is_datum:
        values = _means(block, start, times, timing.marks.at(numbers))
    else:
        values = np.broadcast_to(block.evaluate(start, times), block.shape)
    clipped: Array = np.clip(values, block.lower, block.upper)
    if given and block.team.any(np.abs(clipped - values) > 1e-9 * np.abs(values)):
        block.team.warn(f"{given.key}: lies outside the bounds, and is clipped to them.")
    return clipped


def starts_of(case: Case, blocks: Iterable[ControlBlock], given: Mapping[str, Formula]) -> dict[str, Array]:
    """The numbers come first, as they may move the times of the others."""
    numbers = dict(case.numbers)
    found = {}
    for block in sorted(blocks, key=lambda block: block.name not in numbers):
        found[block.name] = start_of(case, block, given.get(block.name), numbers)
        if block.name in numbers:
            numbers[block.name] = float(found[block.name][0, 0])
    return found


def parameter_inputs(team: Team, case: Case, blocks: Sequence[ControlBlock], given: Mapping[str, Formula]) -> Inputs:
    """The starts of parameter controls, as the steps see them."""
    controls = Controls(team, blocks, case.numbers, case.moving_times)
    return controls.inputs(controls.pack(starts_of(case, blocks, given)))
