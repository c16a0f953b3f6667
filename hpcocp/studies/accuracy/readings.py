"""The grids' error at the sensors of a calibration, and what it does to the fit.

An error e of the residuals (model - reading) / sigma moves the fitted values by (J'J + R)^-1 J' e. That is at most |e|
of their own sigmas, in any direction. So |e| must be well below 1, however many the readings are.
"""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from hpcocp.case.case import keyed
from hpcocp.case.schema.gauges import gauges_in
from hpcocp.case.schema.goals import Measurement
from hpcocp.case.schema.tables import CaseTables
from hpcocp.case.schema.values import MECHANICS_FIELDS
from hpcocp.expr.arrays import Array
from hpcocp.expr.pointwise import fields_in
from hpcocp.output.recorders.misfit import Readings, reading_of
from hpcocp.physics.term import STATE
from hpcocp.studies.accuracy.quantities import OBJECTIVE, READINGS_AT, Kind, Quantity, QuantityError

_SHIFT = 0.5  # of a fitted value's sigma


def _allowed_shift(tables: CaseTables) -> float:
    """The error adds |e|^2 / 2 to the objective, so a tolerance for that which is a number may allow more."""
    asked = tables.accuracy and tables.accuracy.tolerance_of(OBJECTIVE)
    return max(_SHIFT, np.sqrt(2 * asked.value)) if asked and not asked.is_share else _SHIFT


def _field_of(table: Measurement) -> str:
    """Gives the field that a measurement looks at, or one of several."""
    fields = {name[:-1] for name in fields_in(table.of)} - gauges_in(table.of)
    return max(sorted(fields), key=MECHANICS_FIELDS.__contains__, default=STATE)


def tolerances_of_readings(tables: CaseTables, readings: Mapping[str, Readings]) -> dict[Quantity, float]:
    """Gives the tolerance for the root mean square of the error at each sensor."""
    rows = sum(np.count_nonzero(~np.isnan(each.times)) for each in readings.values())
    share = _allowed_shift(tables) / np.sqrt(max(rows, 1))
    fields = {reading_of(key, table): _field_of(table) for key, table in keyed("measurement", tables.measurement)}
    return {
        Quantity(Kind.READINGS, READINGS_AT + name, fields[name]): share * readings[name].sigma for name in readings
    }


def root_mean_square(errors: Array) -> float:
    return float(np.sqrt(np.mean(errors**2)))


def by_node(errors: Array, times: Array, nodes: Array) -> Array:
    """Gives the errors of the readings up to each node, cut off at their root mean square. It tells where they are."""
    later = np.searchsorted(nodes[:-1], times)
    counts, sums, squares = (np.bincount(later, errors**power, len(nodes)) for power in range(3))
    return np.asarray(np.copysign(np.minimum(np.sqrt(squares / np.maximum(counts, 1)), root_mean_square(errors)), sums))


def doubts_of_fit(
    tables: CaseTables,
    fits: Mapping[str, Mapping[str, float]],
    errors: Sequence[QuantityError],
    improbable: float = 3.7,
) -> Iterator[str]:
    """Names the `fits` that are `improbable` standard deviations off, and says if the grids spoil the intervals.

    3.7 doubts one right fit in 10,000. The model is not blamed for what twice the grids' estimated error explains.
    """
    of_grids = {error.quantity.name: error.total for error in errors if error.quantity.kind is Kind.READINGS}
    poor = []
    squares = 0.0
    for key, table in keyed("measurement", tables.measurement):
        fit = fits[name := table.name or table.probe]
        error = of_grids.get(READINGS_AT + reading_of(key, table), 0.0) / fit["sigma"]
        squares += fit["rows"] * error**2
        # By Wilson and Hilferty, the cube root of a mean of n squares is normal, with the variance 2 / (9 n).
        variance = 2 / (9 * fit["rows"])
        if (ratio := fit["rms"] / fit["sigma"]) ** 2 - (2 * error) ** 2 > (
            1 - variance + improbable * variance**0.5
        ) ** 3:
            poor.append(f"{ratio:.3g} times at {name}")
    if poor:
        yield (
            f"measurement: the residuals are too large for the stated sigma ({', '.join(poor)}). The model lacks "
            "something, or sigma is too small; so the estimates may be off by more than their intervals."
        )
    if squares > 1:
        is_open = tables.has_open_mesh and (tables.has_open_steps or not tables.time)
        remedy = "" if is_open else " Add a table [accuracy], and hpcocp refines them."
        yield (
            "measurement: the grids are too coarse for these readings. Their error adds to the residuals, and may move "
            f"each estimate by up to {np.sqrt(squares):,.1f} of its sigmas, which its interval does not hold.{remedy}"
        )
