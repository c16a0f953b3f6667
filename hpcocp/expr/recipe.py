"""A recipe: a table of ramps and holds whose times are formulas in parameter controls."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from hpcocp.expr.formula import ONE, ZERO, Formula, apply, symbol

_TIME = symbol("t")


@dataclass(frozen=True)
class Ramp:
    """The function of (t, a, b) that rises evenly from 0 at t = a to 1 at t = b. It is a jump unless a < b."""

    def __call__(self, t: Any, a: Any, b: Any) -> Any:
        return np.where(t <= a, 0.0, np.where(t >= b, 1.0, np.divide(t - a, b - a)))

    def bounds(self, t: tuple[Any, Any], a: tuple[Any, Any], b: tuple[Any, Any]) -> tuple[Any, Any]:
        return self(t[0], a[1], b[1]), self(t[1], a[0], b[0])

    def derivative_at(self, t: Formula, a: Formula, b: Formula) -> Formula:
        return apply("where", apply("<", a, t) * apply("<", t, b), ONE / (b - a), 0)

    def partial_at(self, index: int, t: Formula, a: Formula, b: Formula) -> Formula:
        risen = ramp(t, a, b)
        return self.derivative_at(t, a, b) * (risen - 1 if index == 1 else -risen)


def ramp(t: Formula, a: Formula, b: Formula) -> Formula:
    return Formula("series", (t, a, b), Ramp())


def line_of_ramp(first: Formula, last: Formula, t: Formula, a: Formula, b: Formula) -> Formula:
    """Gives at t a straight line that has a ramp's mean between two times, and is the ramp if that covers both.

    Its slope fades as the ramp covers less, which keeps it near the ramp's range. Its derivatives by a and b do not
    jump as those cross the two times, and hold at a = b too.
    """

    def integral(time: Formula) -> Formula:
        rising = apply("where", apply(">=", time, b), time - (a + b) / 2, (time - a) ** 2 / ((b - a) * 2))
        return apply("where", apply("<=", time, a), 0, rising)

    mean = apply("clip", (integral(last) - integral(first)) / (last - first), 0, 1)
    covered = (apply("min", b, last) - apply("max", a, first)) / (last - first)
    slope = apply("where", apply(">", covered, 0), covered**4 * (covered**2 * -2 + 3) / (b - a), 0)
    line = apply("where", apply(">", last, first), mean + slope * (t - (first + last) / 2), ramp(t, a, b))
    return apply("where", apply(">", first, apply("max", a, b)), 1, line)


class Recipe(NamedTuple):
    """It passes from each of the `times` to the next by one of the `rises`, each a ramp or a jump from 0 to 1."""

    key: str
    times: tuple[Formula, ...]
    rises: tuple[Formula, ...]

    @classmethod
    def at(cls, key: str, times: Sequence[Formula], hold: bool) -> "Recipe":
        rises = (apply(">=", _TIME, b) if hold or a == b else ramp(_TIME, a, b) for a, b in pairwise(times))
        return cls(key, tuple(times), tuple(rises))

    def through(self, values: Sequence[Formula]) -> Formula:
        """Gives the sum of each value times its share, so that a hold has just its value, without round-off."""
        changes = [row for row, (before, after) in enumerate(pairwise(values)) if before != after]
        rises = pairwise([ONE, *(self.rises[row] for row in changes), ZERO])
        levels = [values[0], *(values[row + 1] for row in changes)]
        return apply("+", *(level * (come - gone) for level, (come, gone) in zip(levels, rises, strict=True)))
