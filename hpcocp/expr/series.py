"""A quantity tabulated in time, or in the temperature."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.expr.formula import TIME_SLACK, Formula, apply, symbol


@dataclass(frozen=True, eq=False)
class Series:
    """Interpolates or holds the rows of a table. Of two rows at one time, which make a jump, the later holds.

    Beyond the rows the end values hold. `origin` names the series in messages.
    """

    times: Array
    values: Array
    hold: bool
    origin: str
    open_ended: bool = False  # meant to go on beyond its last row

    @property
    def jumps(self) -> bool:
        return self.hold or bool((np.diff(self.times) == 0).any())

    def __call__(self, t: Any) -> Any:
        if not self.hold:
            return np.interp(t, self.times, self.values)
        row = np.searchsorted(self.times, t * (1 + TIME_SLACK * np.sign(t)), side="right") - 1
        return self.values[np.maximum(row, 0)]

    def bounds(self, between: tuple[Any, Any]) -> tuple[Array, Array]:
        """Gives the least and the greatest of its values in each of these intervals."""
        first, last = np.broadcast_arrays(*between)
        start = np.searchsorted(self.times, first, side="right")
        stop = np.searchsorted(self.times, last, side="right")
        # Every other slice of `reduceat` is then the rows within an interval.
        slices = np.stack([start, stop], axis=-1).ravel()
        values = np.append(self.values, 0)

        def extreme(pick: np.ufunc) -> Array:
            at_ends = pick(self(first), self(last))
            within = pick.reduceat(values, slices)[::2].reshape(first.shape)
            return np.asarray(np.where(start < stop, pick(at_ends, within), at_ends))

        return extreme(np.minimum), extreme(np.maximum)

    def derivative_at(self, argument: Formula) -> Formula:
        """Gives the slope, which is 0 beyond the ends. At the last row it is that of the rows before."""
        widths = np.diff(self.times)
        ramps = (widths > 0) & (not self.hold)
        rates = np.divide(np.diff(self.values), widths, out=np.zeros(len(widths)), where=ramps)
        times = np.concatenate([[-np.inf], self.times[:-1], self.times[-1:] + 1e-9 * np.ptp(self.times)])
        return Series(times, np.concatenate([[0], rates, [0]]), True, self.origin).formula(argument)

    def formula(self, argument: Formula | None = None) -> Formula:
        """Gives the series as a formula in the `argument`, by default the time."""
        return Formula("series", (argument or symbol("t"),), self)

    def repeated(self, period: float, delay: float = 0) -> Formula:
        """Gives the series again in each period, before its rows too. Its last row leads to the next period's first."""
        times = self.times - self.times[0]
        values = self.values
        if times[-1] < period * (1 - TIME_SLACK):
            times, values = np.append(times, period), np.append(values, values[0])
        phase = apply("mod", symbol("t") - (self.times[0] + delay) % period, period)
        return Series(times, values, self.hold, self.origin, open_ended=True).formula(phase)
