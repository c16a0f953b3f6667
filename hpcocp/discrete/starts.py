"""The values that the controls start from."""

from collections.abc import Mapping, Sequence
from functools import cache, partial

import numpy as np

from hpcocp.case.case import Case
from hpcocp.case.schema.controls import Control
from hpcocp.case.schema.roles import Role
from hpcocp.case.schema.values import changed
from hpcocp.control.block import ControlBlock, within_ratings
from hpcocp.diagnostics import Code
from hpcocp.expr.arrays import Array
from hpcocp.expr.formula import Formula, apply, number
from hpcocp.expr.series import Series
from hpcocp.expr.windows import Moments
from hpcocp.fem.space import Space
from hpcocp.physics.activation.clock import Numbers
from hpcocp.stepping.scheme import just_before, midpoints
from hpcocp.stepping.survey import Survey


def start_formula(case: Case, table: Control, given: Formula | None) -> Formula:
    return given or (case.parameters[table.name] if table.type == "parameter" else table.reference)


def clipped_start(table: Control, start: Formula) -> Formula:
    """A bound that still names a rating is left out."""
    table = changed(table, **dict.fromkeys(table.rated_bounds))
    lower, upper = table.lower or number(-np.inf), table.upper or number(np.inf)
    return apply("clip", start, lower, upper).labelled(start.key) if table.lower or table.upper else start


def ramps_in(start: Formula) -> list[Series]:
    """Gives its series that are linear between their rows."""
    return [node.value for node in start.nodes() if isinstance(node.value, Series) and not node.value.hold]


def survey_of(start: Formula, space: Space | None) -> Survey:
    return Survey(space, [(start, frozenset([Role.LOAD]))], {}, False)


def is_own_table(start: Formula, times: Array) -> bool:
    """Tells whether it is a series with just a row at each of a control's times: no ramp, but that control."""
    tables = [ramp.times for ramp in ramps_in(start)]
    slack = 1e-9 * times[-1]
    within = [rows[(rows > times[0] - slack) & (rows < times[-1] + slack)] for rows in tables]
    return any(len(rows) == len(times) and np.allclose(rows, times, rtol=0, atol=slack) for rows in within)


def _is_held_between(start: Formula, edges: Array) -> bool:
    """Tells whether it is a held series with a row for each step or segment, as a run writes one."""
    tables = [node.value.times for node in start.nodes() if isinstance(node.value, Series) and node.value.hold]
    slack = 1e-9 * edges[-1]
    within = [rows[rows < edges[-1] - slack] for rows in tables]
    return any(len(rows) == len(edges) - 1 and np.allclose(rows, edges[:-1], rtol=0, atol=slack) for rows in within)


def _before_jumps(block: ControlBlock, start: Formula, times: Array) -> Array:
    """Gives a Dirichlet control's values at the ends of the steps, which do not feel a jump there."""
    before, values = (block.evaluate(start, t) for t in (just_before(times, np.diff(times, prepend=0)), times))
    jumps = np.abs(values - before) > 1e-6 * block.team.max(np.abs([before, values]).max(initial=0))
    return np.broadcast_to(np.where(jumps, before, values), block.shape)


def _means(block: ControlBlock, start: Formula, times: Array, edges: Array) -> Array:
    """Gives its means between the edges; or its values at the `times`, where those do as well."""
    values = np.broadcast_to(block.evaluate(start, times), block.shape).copy()
    survey = survey_of(start, block.vertices.space if block.vertices else None)
    is_centred = np.allclose(times, midpoints(edges), rtol=1e-12, atol=0)
    samples = (midpoints(edges)[None], np.diff(edges)[None]) if is_centred else None
    if (windows := survey.windows(edges, survey.bins(edges), True, samples)) is None:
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
        edges = timing.marks.at(numbers)
        means = cache(partial(_means, block, times=times, edges=edges))
        # A control's own values keep a bound in t at their own times, and not all through their steps.
        values, within = means(start), means(start if _is_held_between(start, edges) else clipped_start(table, start))
    elif timing.stepwise and is_datum:
        values = within = _before_jumps(block, start, times)
    else:
        values = within = np.broadcast_to(block.evaluate(start, times), block.shape)
    clipped: Array = np.clip(within, block.lower, block.upper)
    if given and block.team.any(np.abs(clipped - values) > 1e-6 * np.abs(values).max(initial=0)):
        block.team.warn(Code.INPUT_ADJUSTED, f"{given.key}: lies outside the bounds, and is clipped to them.")
    return clipped


def start_numbers(case: Case, blocks: Sequence[ControlBlock], given: Mapping[str, Formula]) -> Numbers:
    numbers = case.numbers
    own = {b.name: float(start_of(case, b, given.get(b.name), numbers)[0, 0]) for b in blocks if b.name in numbers}
    return within_ratings(blocks, numbers | own)


def starts_of(case: Case, blocks: Sequence[ControlBlock], given: Mapping[str, Formula]) -> dict[str, Array]:
    """Gives the starts by name. Plain numbers come first, as they may move the times and the bounds of the others."""
    numbers = start_numbers(case, blocks, given)
    return {block.name: start_of(case, block.rated_at(numbers), given.get(block.name), numbers) for block in blocks}
