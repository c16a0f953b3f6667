"""Data in time, with t in seconds.

A datum is a number or a function of t. One that jumps, kinks or has a narrow peak also has
`breaks(end)`: times between which it is smooth and has no hidden feature.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

Datum = float | Callable[[float], float]
GAUSS_POINTS, GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(12)


def value(datum: Datum, t: float) -> float:
    return datum(t) if callable(datum) else datum


def breaks(data: Iterable[Datum | None], end: float) -> list[float]:
    """Returns the breaks of all the data that lie within the run, in order."""
    times = {t for datum in data if hasattr(datum, "breaks") for t in datum.breaks(end)}
    return sorted(t for t in times if 0 < t < end)


def integral(function: Datum, start: float, stop: float, cuts: Iterable[float]) -> float:
    """Integrates a function, which may give arrays, by Gauss's rule between the cuts."""
    total = 0.0
    for left, right in pairwise([start, *(t for t in cuts if start < t < stop), stop]):
        half = (right - left) / 2
        samples = [value(function, left + half * (1 + point)) for point in GAUSS_POINTS]
        total += half * GAUSS_WEIGHTS @ np.array(samples)
    return total


@dataclass(frozen=True)
class Pulse:
    """Is 1 between two times, and 0 elsewhere."""

    start: float
    stop: float

    def __call__(self, t: float) -> float:
        return float(self.start < t < self.stop)

    def breaks(self, end: float) -> list[float]:
        return [self.start, self.stop]


@dataclass(frozen=True)
class Duty:
    """Is 1 for a share of each period, around the crest of sin(2 pi t / period)."""

    period: float
    share: float

    def __call__(self, t: float) -> float:
        return float((t / self.period - 0.25 + self.share / 2) % 1 < self.share)

    def breaks(self, end: float) -> list[float]:
        crests = np.arange(end / self.period + 1) + 0.25
        return [self.period * (at + side * self.share / 2) for at in crests for side in (-1, 1)]


@dataclass(frozen=True)
class Bell:
    """Is exp(-((t - centre) / width)^2)."""

    centre: float
    width: float

    def __call__(self, t: float) -> float:
        return math.exp(-(((t - self.centre) / self.width) ** 2))

    def breaks(self, end: float) -> list[float]:
        return [self.centre + widths * self.width for widths in (-4, 0, 4)]


@dataclass(frozen=True)
class Wave:
    """Swings between 0 and 1 as (1 + sin(2 pi t / period)) / 2."""

    period: float

    def __call__(self, t: float) -> float:
        return (1 + math.sin(2 * math.pi * t / self.period)) / 2

    def breaks(self, end: float) -> list[float]:
        return list(np.arange(0, end, self.period))


@dataclass(frozen=True)
class Series:
    """Joins values by straight lines, or holds each until the next time."""

    times: tuple[float, ...]
    values: tuple[float, ...]
    hold: bool = False

    def __call__(self, t: float) -> float:
        if self.hold:
            return self.values[sum(time <= t for time in self.times[1:])]
        return float(np.interp(t, self.times, self.values))

    def breaks(self, end: float) -> list[float]:
        return list(self.times)


@dataclass(frozen=True)
class Product:
    """Multiplies two data."""

    first: Datum
    second: Datum

    def __call__(self, t: float) -> float:
        return value(self.first, t) * value(self.second, t)

    def breaks(self, end: float) -> list[float]:
        return breaks([self.first, self.second], end)


@dataclass(frozen=True)
class Between:
    """Goes from `off` to `on` as a shape goes from 0 to 1."""

    off: float
    on: float
    shape: Datum

    def __call__(self, t: float) -> float:
        return self.off + (self.on - self.off) * value(self.shape, t)

    def breaks(self, end: float) -> list[float]:
        return breaks([self.shape], end)
