"""Other coordinates for a parameter that spans a wide range, as a transfer coefficient from 2 to 2000 does.

A temperature then goes like 1 / h, and nearly all of its change lies in the first hundredth of the range. In the
logarithm or the reciprocal of the distance from a pole, such as h = 0, it is smooth.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from hpcocp.case.uncertain import Distribution
from hpcocp.expr.arrays import Array

_GAPS = (0.002, 0.02, 0.2)  # in half ranges, from the end to a pole beyond zero, as that of 1 / (h + k / L)
_STEEP = 0.1  # a pole within this gap leaves a layer at the range's end that even samples miss


class Bend(NamedTuple):
    """A rising map of the coordinate `axis` whose pole lies a `gap` beyond -`end` or `end`.

    It keeps the ends of a range, whose `end` is 1, and the slope at the centre of a normal distribution.
    """

    axis: int
    side: float  # 1 if the pole lies below, and -1 if above
    end: float
    gap: float
    is_reciprocal: bool = False  # or else it is the logarithm

    def _of(self, distances: Array | float) -> Array:
        """Far samples of a normal distribution may pass the pole, so it goes on straight before that."""
        kept = np.maximum(distances, self.gap / 2)
        past = (distances - kept) / kept
        return np.asarray((past - 1) / kept if self.is_reciprocal else np.log(kept) + past)

    def __call__(self, z: Array) -> Array:
        if self.end > 1:
            centre = self.gap + self.end
            rise = self._of(centre + self.side * z) - self._of(centre)
            return np.asarray(self.side * rise * centre ** (1 + self.is_reciprocal))
        near, far = self._of(self.gap), self._of(self.gap + 2)
        share = (self._of(self.gap + 1 + self.side * z) - near) / (far - near)
        return np.asarray(self.side * (2 * share - 1))


def candidates(distribution: Distribution) -> list[Bend]:
    """Gives those worth trying: none for a parameter that changes by less than a factor of 3, or changes its sign."""
    bends = []
    for axis, (centre, is_range) in enumerate(zip(distribution.centres, distribution.is_range, strict=True)):
        end = 1.0 if is_range else distribution.reach
        to_zero = abs(centre) / distribution.widths[axis] - end
        if -_STEEP < to_zero < end:
            gaps = [to_zero] * bool(to_zero > 1e-9) + [gap for gap in _GAPS if gap > 3 * to_zero]
            bends += [Bend(axis, np.sign(centre), end, gap, kind) for gap in gaps for kind in (False, True)]
    return bends


def bent(points: Array, bends: Iterable[Bend]) -> Array:
    points = np.array(points, float)
    for bend in bends:
        points[..., bend.axis] = bend(points[..., bend.axis])
    return points


class Decades:
    """The ranges whose end near zero needs runs, samples and searches on a logarithmic scale.

    They are those whose ends differ by a factor of 20, and any other with a steep one of the `bends`.
    """

    def __init__(self, distribution: Distribution, bends: Iterable[Bend] = ()) -> None:
        gaps = np.abs(distribution.centres) / distribution.widths - 1
        own = [Bend(axis, np.sign(distribution.centres[axis]), 1, gap) for axis, gap in enumerate(gaps) if gap > 1e-9]
        steep = [bend for bend in (*own, *bends) if bend.gap < _STEEP and distribution.is_range[bend.axis]]
        steepest = {bend.axis: bend for bend in sorted(steep, key=lambda bend: -bend.gap)}
        self.bends = [bend._replace(is_reciprocal=False) for bend in steepest.values()]

    def __bool__(self) -> bool:
        return bool(self.bends)

    def logarithms(self, points: Array) -> Array:
        return bent(points, self.bends)

    def points(self, logarithms: Array) -> Array:
        """Undoes `logarithms`, within the ranges."""
        points = np.array(logarithms, float)
        for axis, side, _, gap, _ in self.bends:
            share = (side * points[..., axis] + 1) / 2
            inside = side * (gap * np.expm1(np.clip(share, 0, 1) * np.log1p(2 / gap)) - 1)
            points[..., axis] = np.where(share >= 1, side, inside)
        return points

    def both(self, points: Array) -> Array:
        """Gives these points, and those that have their coordinates as logarithms."""
        return np.vstack([points, self.points(points)]) if self else points

    def apart(self, points: Array, point: Array) -> Array:
        """Gives the distances along each coordinate, on the scale on which they are larger."""
        return np.asarray(np.maximum(np.abs(points - point), np.abs(self.logarithms(points) - self.logarithms(point))))

    def weights(self, points: Array) -> Array:
        """Gives what each run counts in a mean, if half of them are spaced evenly and half by the logarithms."""
        density = np.ones(len(points))
        for axis, side, _, gap, _ in self.bends:
            density *= 2 / np.log1p(2 / gap) / (gap + 1 + side * points[:, axis])
        return np.asarray(2 / (1 + density))

    def graded(self, samples: Array) -> tuple[Array, Array]:
        """Draws samples towards the steep ends, by squaring their distance. Gives them and each coordinate's weight."""
        points, weights = samples.copy(), np.ones_like(samples)
        for axis, side, *_ in self.bends:
            share = (side * samples[:, axis] + 1) / 2
            points[:, axis], weights[:, axis] = side * (2 * share**2 - 1), 2 * share
        return points, weights
