"""Warnings for a result that the grids have spoilt: a state beyond its data's range, and a control that alternates."""

import math
from collections.abc import Collection, Iterator

import numpy as np

from hpcocp.case.tables import CaseTables
from hpcocp.expr.arrays import Array
from hpcocp.output.controls import FoundControls
from hpcocp.output.excursions import Excursion
from hpcocp.physics.maximum_principle import SIDES
from hpcocp.stepping.scheme import Scheme

_BEYOND = 5e-3  # of the state's range; a consistent mass nearly always undershoots a little
_SWING = 0.05  # of a control's range
_ALTERNATIONS = 6  # in a row


def _remedy(tables: CaseTables, scheme: Scheme, excess: Array) -> str:
    """Ringing is gone at the next time node. What a coarse mesh does lasts until the heat has crossed a cell."""
    if scheme.stationary or (tables.equation.velocity and scheme.name == "euler"):
        return "The mesh is too coarse there, or its cells are too obtuse. Refine it."
    worst = int(excess.argmax())
    lasts = worst + 1 < len(excess) and excess[worst + 1] > excess[worst] / 4
    if scheme.name == "euler" or lasts:
        lump = "" if tables.equation.lumped or tables.mesh.degree > 1 else ", or set equation.lumped = true"
        return f"The mesh is too coarse for so quick a change. Refine it there{lump}."
    assert tables.time
    leave_out = "leave out time.scheme, or " if tables.time.given("scheme") else ""
    return f'The steps are too long for so sudden a change. Take more steps, or {leave_out}set time.scheme = "euler".'


def _told_apart(a: float, b: float) -> tuple[str, str]:
    """With four digits, or as many as show two of their difference."""
    digits = max(4, 2 + math.ceil(math.log10(max(abs(a), abs(b)) / abs(a - b))))
    return f"{a:.{digits}g}", f"{b:.{digits}g}"


def out_of_range(tables: CaseTables, scheme: Scheme, times: Array, excursion: Excursion) -> Iterator[str]:
    for side, word in enumerate(("below", "above")):
        excess = excursion.reached[:, side] - excursion.of_data[side]
        if excess.max() > excursion.slack(_BEYOND):
            worst = excess.argmax()
            when = f" at t = {times[worst + 1]:g}" if not scheme.stationary else ""
            reached, bound = _told_apart(
                *SIDES[side] * np.array([excursion.reached[worst, side], excursion.of_data[side]])
            )
            yield (
                f"the state leaves the range of its data: it reaches {reached}{when}, though nothing "
                f"can take it {word} {bound}. {_remedy(tables, scheme, excess)}"
            )
            return


def _alternating(values: Array, swing: float) -> int:
    """The first row of (time, place) from which some place goes up and down in turn, or the number of rows."""
    changes = np.diff(values, axis=0)
    turns = (changes[:-1] * changes[1:] < 0) & (np.minimum(np.abs(changes[:-1]), np.abs(changes[1:])) > swing)
    if len(turns) < _ALTERNATIONS:
        return len(values)
    runs = np.lib.stride_tricks.sliding_window_view(turns, _ALTERNATIONS, axis=0).all(axis=2).any(axis=1)
    return int(runs.argmax()) if runs.any() else len(values)


def sawteeth(controls: FoundControls, among: Collection[str], scheme: Scheme) -> Iterator[str]:
    found = {}
    for block in (block for block in controls.blocks if block.name in among and block.timing.stepwise):
        u = controls.values[block.name]
        team = block.team
        low, high = team.max([-u.min(initial=np.inf), u.max(initial=-np.inf)])
        swing = max(_SWING * (high + low), 1e-3 * max(high, low))
        # Some hundred places tell, and take no copy of a control in space and time.
        first = team.min(_alternating(u[:, :: 1 + u.shape[1] // 500], swing))
        if first < len(u):
            found[block.name] = block.timing.true_times(controls.numbers)[first]
    if found:
        other_scheme = "" if scheme.name == "euler" else ', or set time.scheme = "euler"'
        yield (
            f"control {', '.join(found)}: goes up and down from step to step, first at t = {min(found.values()):g}. "
            "That is the time scheme's doing, and no plant should follow it. Give it segments, a smoothness or a "
            f"higher cost{other_scheme}."
        )
