"""Points of a distribution, in its standard coordinates: samples, and the set in which a worst case is sought."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.special import ndtri

from hpcocp.case.uncertain import Distribution
from hpcocp.expr.arrays import Array
from hpcocp.studies.uncertain.bends import Decades, candidates

_AT_ONCE = 10_000  # samples, so that their number costs no memory
_PRIMES = [n for n in range(2, 3000) if all(n % k for k in range(2, int(n**0.5) + 1))]


def _even(dimension: int, first: int, count: int, seed: int) -> Array:
    """Gives points of Richtmyer's sequence in the unit cube. Its random shift makes each of them a uniform sample."""
    shift = np.random.default_rng(seed).random(dimension)
    return np.asarray((shift + np.arange(first, first + count)[:, None] * np.sqrt(_PRIMES[:dimension])) % 1)


def _distributed(distribution: Distribution, uniform: Array) -> Array:
    return np.where(distribution.is_range, 2 * uniform - 1, ndtri(np.clip(uniform, 1e-12, 1 - 1e-12)))


def samples(distribution: Distribution, count: int, seed: int, first: int = 0) -> Array:
    """Gives samples, with the ranges taken as uniform. They cover the distribution more evenly than random ones."""
    return _distributed(distribution, _even(len(distribution), first, count, seed))


def in_batches(distribution: Distribution, count: int, seed: int) -> Iterator[Array]:
    """Yields `count` samples, a few at a time."""
    return (samples(distribution, min(_AT_ONCE, count - first), seed, first) for first in range(0, count, _AT_ONCE))


def for_means(distribution: Distribution) -> Iterator[tuple[Array, Array]]:
    """Yields batches of samples and their weights. They are drawn from wider normal distributions, to see a long tail.

    Among many coordinates such weights would scatter, so there the samples are hardly wider, and more.
    """
    is_normal = ~distribution.is_range
    variance = 1 + 2 / max(is_normal.sum(), 2)
    for batch in in_batches(distribution, 20_000 if is_normal.sum() <= 6 else 100_000, seed=0):
        weights = np.exp((1 - variance) / 2 * np.sum(batch[:, is_normal] ** 2, axis=1))
        yield np.where(is_normal, np.sqrt(variance), 1) * batch, weights


def sample_pairs(distribution: Distribution, count: int, seed: int) -> tuple[Array, Array]:
    """Gives two sets of samples that are independent of each other."""
    first, second = np.split(_even(2 * len(distribution), 0, count, seed), 2, axis=1)
    return _distributed(distribution, first), _distributed(distribution, second)


def within_reach(distribution: Distribution, points: Array) -> Array:
    """Draws the normal coordinates in, until no parameter is further out than the case has been checked for."""
    sigmas = np.abs(points * ~distribution.is_range @ distribution.root).max(axis=-1, keepdims=True)
    return np.where(distribution.is_range, points, points / np.maximum(sigmas / distribution.reach, 1))


def spread_out(pool: Array, known: Array, count: int, decades: Decades | None = None) -> Array:
    """Picks points of the pool one by one, each as far as it can be from the known ones and the earlier picks."""
    # Over decades, a distance counts half on either scale.
    places, known = ((each + decades.logarithms(each)) / 2 if decades else each for each in (pool, known))
    distances = np.min([np.sum((places - point) ** 2, axis=1) for point in known], axis=0)
    picks = []
    for _ in range(count if len(pool) else 0):
        picks.append(int(np.argmax(distances)))
        distances = np.minimum(distances, np.sum((places - places[picks[-1]]) ** 2, axis=1))
    return np.asarray(pool[picks])


class Region:
    """All of the ranges, times the ball of this `radius` in the normal coordinates, as far as that is within reach."""

    def __init__(self, distribution: Distribution, radius: float) -> None:
        self._distribution = distribution
        self._is_range = distribution.is_range
        self.radius = radius
        self.decades = Decades(distribution, candidates(distribution))  # all that a surface may bend

    def _lengths(self, points: Array) -> Array:
        return np.asarray(np.linalg.norm(points * ~self._is_range, axis=-1, keepdims=True))

    def holds(self, points: Array) -> Array:
        return np.asarray(self._lengths(points)[..., 0] <= self.radius + 1e-9)

    def nearest(self, points: Array) -> Array:
        """Projects onto the region."""
        shrunk = points * np.minimum(1, self.radius / np.maximum(self._lengths(points), 1e-300))
        return within_reach(self._distribution, np.where(self._is_range, np.clip(points, -1, 1), shrunk))

    def moved(self, point: Array, moves: Array, moving: Array) -> Array:
        """Moves a point in the `moving` coordinates. Its other normal ones take the rest of the radius."""
        along = self.nearest((point + moves) * moving)
        rest = np.sqrt(np.maximum(self.radius**2 - self._lengths(along) ** 2, 0))
        others = point * ~moving
        return self.nearest(along + others * np.where(self._is_range, 1, rest / max(self._lengths(others)[0], 1e-9)))

    def furthest_along(self, slopes: Array) -> Array:
        """Gives the points at which linear functions with these slopes are greatest."""
        on_sphere = self.radius * slopes / np.maximum(self._lengths(slopes), 1e-300)
        return within_reach(self._distribution, np.where(self._is_range, np.sign(slopes), on_sphere))

    def points(self, count: int = 600) -> Array:
        """Gives points within it, on its faces, and at its corners, a third of each."""
        inside, on_faces, directions = np.split(samples(self._distribution, count, seed=0), 3)
        every = [self.nearest(inside), self.nearest(2 * on_faces), self.furthest_along(directions)]
        return np.unique(self.decades.both(np.vstack(every)), axis=0)

    def neighbours(self, point: Array) -> Array:
        """Gives the points that differ from this one in one range, which is at an end, in the middle or between."""
        axes = np.eye(len(point), dtype=bool)[self._is_range]
        levels = self.decades.both(np.outer([-1, -0.5, 0, 0.5, 1], np.ones(len(point))))
        return np.vstack([np.where(axes, level, point) for level in levels])

    def climbed(self, height: Callable[[Array], Array], start: Array, level: float, steps: int = 14) -> Array:
        """Gives the top near `start`, by a pattern search. A coordinate that moves it less than `level` becomes 0."""
        dimension = len(start)
        axes = np.eye(dimension)
        pattern = np.vstack([0 * start, axes, -axes, np.random.default_rng(0).normal(size=(4 * dimension, dimension))])
        best = start
        for stride in [*np.zeros(self._is_range.sum()), *(0.5 * 0.65 ** np.arange(steps))]:
            trials = self.nearest(best + stride * pattern) if stride else np.vstack([best, self.neighbours(best)])
            if stride and self.decades:
                moved = self.decades.points(self.decades.logarithms(best) + stride * pattern)
                trials = np.vstack([trials, self.nearest(moved)])
            heights = height(trials)
            if heights.max() > heights[0] + level:  # round-off must not choose among equals
                best = trials[np.argmax(heights)]
        centred = height(np.vstack([best, best * (1 - axes)]))
        return within_reach(self._distribution, np.where(np.abs(centred[1:] - centred[0]) <= level, 0.0, best))
