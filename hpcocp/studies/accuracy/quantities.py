"""The quantities whose errors are estimated, and the error of one."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import Enum

import numpy as np

from hpcocp.expr.arrays import Array

OBJECTIVE = "objective"
READINGS_AT = "the model at "  # before a probe whose state is measured, or the key of another measurement
Prices = Mapping[str, Array]  # of the limits that bind, by key: rows of a time and the sum of its multipliers


class Kind(Enum):
    OBJECTIVE = "objective"
    PROBE = "probe"  # named as its column of probes.csv
    EXTREME = "extreme"  # named FIELD.min or FIELD.max
    LIMIT = "limit"  # named by the key of a state constraint, a minimax or a spread
    READINGS = "readings"  # the root mean square over the readings of one sensor
    OPTIMUM = "optimum"  # what the objective would gain if the controls had shorter steps
    EVERYWHERE = "everywhere"  # the state at all nodes, whose error in time alone is bounded by time.tolerance


@dataclass(frozen=True)
class Quantity:
    """A number of the results, or a probe's history. The tolerance of its `field` bounds its error."""

    kind: Kind
    name: str
    field: str


@dataclass(frozen=True, eq=False)
class QuantityError:
    """The error of a quantity. `total` is the magnitude that is reported.

    `in_space` and `in_time` are the truer value less the run's, at the run's time nodes. The objective and a stationary
    run have one entry. They are 0 where the quantity does not look: an extreme looks only at the nodes where it may be
    attained. For a limit they are errors of the excess, so a positive one is on the unsafe side.

    A probe's `value` and `time` are those at its largest error. The `point` has all three coordinates.

    A limit's errors `about_nodes`, in space and in time, are those of its worst excess about each time node.
    The objective's error includes what those of its `limits` are worth.
    """

    quantity: Quantity
    tolerance: float
    total: float
    in_space: Array
    in_time: Array
    value: float
    time: float | None = None
    point: Array | None = None
    about_nodes: Sequence[Array] = ()
    limits: Sequence["QuantityError"] = ()

    def _over_tolerance(self, error: Array | float) -> float:
        largest = float(np.abs(error).max())
        return largest / self.tolerance if self.tolerance else math.inf if largest else 0.0

    @property
    def excess(self) -> float:
        """The error over the tolerance, so that up to 1 it is met."""
        return self._over_tolerance(self.total)

    @property
    def excess_in_space(self) -> float:
        return self._over_tolerance(self.in_space)

    @property
    def excess_in_time(self) -> float:
        return self._over_tolerance(self.in_time)
