"""Words for why no control meets the constraints, from the multipliers of the least violation."""

from collections.abc import Sequence

import numpy as np

from hpcocp.errors import printable
from hpcocp.expr.arrays import Array
from hpcocp.functional.reduced import ReducedFunctional, State
from hpcocp.goals.multipliers import Multipliers
from hpcocp.optimize.progress import Infeasible


def conflict(
    reduced: ReducedFunctional,
    state: State,
    multipliers: Sequence[Multipliers],
    gradient: Array,
    control_multipliers: Array | None = None,
    matters: float = 1e-4,
) -> Infeasible:
    """Names all whose share in the violation `matters`. `gradient` is that of multipliers . excesses."""
    controls = reduced.controls
    worths = [m.worth(excess) for m, excess in zip(multipliers, state.excesses, strict=True)]
    names = [m.name for m in multipliers]
    if state.control_excesses and control_multipliers is not None:
        by_key = state.control_excesses.by_key(control_multipliers * state.control_excesses.scales)
        names += by_key
        worths += [float(worth.sum()) for worth in by_key.values()]
    at_fault = [name for name, worth in zip(names, worths, strict=True) if worth >= matters * sum(worths)]
    # What the violation would fall by if a bound gave way by the size of its control.
    relief = {f"control.{block.name}.{side}": 0.0 for block in controls.blocks for side in ("lower", "upper")}
    for block, u, slope in controls.each(state.u, gradient):
        bounds = np.abs(np.append(block.lower, block.upper))
        size = max(np.abs(u).max(initial=0), bounds[np.isfinite(bounds)].max(initial=0)) or np.inf
        for side, pressed in (("lower", (u <= block.lower) & (slope > 0)), ("upper", (u >= block.upper) & (slope < 0))):
            if pressed.any():
                relief[f"control.{block.name}.{side}"] = size * block.integral(np.abs(slope) * pressed)
    totals = reduced.team.sum(list(relief.values()))
    least_relief = matters * sum(worths) * state.violation
    at_fault += [name for name, total in zip(relief, totals, strict=True) if total > least_relief]
    *others, last = at_fault
    if others:
        cause = f"{', '.join(others)} and {last} conflict. Relax one of them"
    elif last in names[len(multipliers) :]:
        cause = f"no control meets {last}. Relax it"
    else:
        cause = f"no control brings the state within {last} where it is furthest off. Relax it"
    return Infeasible(printable(f"{cause}; the result is the control that violates the limits least."))
