"""By how much each place and time may pass a limit, and still count as keeping it.

The optimiser's tolerance is a share of the limit's size. That may be more than the data move the excess by, above all
in kelvin, and would then decide a chance. So it counts only where the data do next to nothing.
"""

import numpy as np

from hpcocp.case.uncertain import Distribution
from hpcocp.expr.arrays import Array
from hpcocp.goals.state_constraints import ABSENT

OF_SPREAD = 0.003  # it moves a chance of 50 % by 0.1 percentage points
_ROUND_OFF = 1e-3  # of the tolerance


def stillness(excesses: Array, tolerance: float) -> float:
    """Gives the spread up to which an entry is not moved, but for round-off and the ripples of those that are."""
    spreads = excesses.std(axis=0)[(excesses > ABSENT / 2).all(axis=0)]
    return float(np.clip(spreads.max(initial=0) / 100, _ROUND_OFF * tolerance, tolerance / 5))


def of_entries(distribution: Distribution, excesses: Array, tolerance: float, held: Array) -> Array:
    """Gives each entry's slack, from the `excesses` as (run, window, patch). The first runs lie on the axes.

    The optimiser has kept the limit to its tolerance at the runs that are `held`, as far as it has any.
    """
    still = stillness(excesses, tolerance)
    is_present = (excesses > ABSENT / 2).all(axis=0)
    values = np.where(is_present, excesses, 0)
    spreads = values.std(axis=0)
    of_worst = float(excesses.max(axis=(1, 2)).std())
    if distribution.is_range.all():
        is_near = is_present & (values.max(axis=0) >= min(-tolerance, excesses.max()))
        slacks = excesses[held].max(axis=0, initial=0) + OF_SPREAD * spreads[is_near].max(initial=of_worst)
    else:
        # A confidence counts at the worst of the ranges, where only the normal coordinates spread the excess.
        on_axes = values[1 : 2 * len(distribution) + 1][~np.tile(distribution.is_range, 2)]
        of_normals = np.sqrt(np.sum((on_axes - values[0]) ** 2, axis=0) / 6)
        slacks = OF_SPREAD * np.where(of_normals > still, of_normals, spreads)
        spreads = np.minimum(spreads, of_normals) if len(held) else spreads
    # An entry may rest on the limit until the data lift it off. A surface does not follow that kink exactly.
    floors, thirds = np.quantile(values, [0, 1 / 3], axis=0)
    rests = (floors >= -still) & (thirds - floors <= spreads / 20)
    slacks = np.maximum(slacks, np.where(rests, floors + 3 * OF_SPREAD * np.maximum(spreads, of_worst), 0))
    return np.where(is_present & (spreads <= still), tolerance, np.clip(slacks, _ROUND_OFF * tolerance, tolerance))
