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

_BEYOND = 5e-3  # of the state's span; a consistent mass nearly always undershoots a little
_SWING = 0.05  # of a control's range
_ALTERNATIONS = 6  # in a row


def _told_apart(a: float, b: float) -> tuple[str, str]:
    """With four digits, or as many as show two of their difference."""
    digits = max(4, 2 + math.ceil(math.log10(max(abs(a), abs(b)) / abs(a - b))))
    return f"{a:.{digits}g}", f"{b:.{digits}g}"


def out_of_range(scheme: Scheme, times: Array, excursion: Excursion) -> str | None:
    """Says so, if the state leaves the range of its data. `times` are those of the time nodes."""
    excess = excursion.reached - excursion.of_data
    if excess.max() <= excursion.slack(_BEYOND):
        return None
    step, side = np.unravel_index(excess.argmax(), excess.shape)
    when = "" if scheme.stationary else f" at t = {times[step + 1]:g}"
    reached, bound = _told_apart(SIDES[side] * excursion.reached[step, side], SIDES[side] * excursion.of_data[side])
    return (
        f"the state leaves the range of its data: it reaches {reached}{when}, "
        f"though nothing can take it {('below', 'above')[side]} {bound}."
    )


def range_remedy(tables: CaseTables, scheme: Scheme) -> str:
    """Names what the case has chosen in place of the safeguards."""
    remedies = []
    if scheme.name not in ("stationary", "euler") and tables.time and tables.time.given("scheme"):
        remedies.append(f"If the steps are too long for {scheme.name}, leave out time.scheme.")
    if tables.equation.lumped is False:
        remedies.append("If the mesh is too coarse, leave out equation.lumped.")
    if not tables.equation.stabilise:
        remedies.append("If the flow is too fast for the cells, leave out equation.stabilise.")
    return " ".join(remedies) or "The mesh is too coarse, or the steps are too long, for so sudden a change."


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
