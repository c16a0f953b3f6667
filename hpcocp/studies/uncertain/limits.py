"""One limit's excess as a function of the uncertain parameters: its chance, and its worst cases."""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np
from scipy.special import ndtri

from hpcocp.case.uncertain import Distribution
from hpcocp.expr.arrays import Array
from hpcocp.goals.state_constraints import ABSENT, TOLERANCE
from hpcocp.studies.uncertain.responses import LimitResponse
from hpcocp.studies.uncertain.sampling import Region, in_batches, samples
from hpcocp.studies.uncertain.surface import Surface

# A scenario that the optimiser holds may use all of the tolerance, and another run of it must not pass for broken.
ALLOWED = 2 * TOLERANCE


def _near_the_top(distribution: Distribution, points: Array, excesses: Array, most: int = 1500) -> Array:
    """Gives the entries that come nearest to the worst in some run, and those that a plane takes highest."""
    excesses = excesses[:, (excesses > ABSENT / 2).all(axis=0)]
    if excesses.shape[1] <= 2 * most:
        return excesses
    below_the_worst = np.min(excesses.max(axis=1, keepdims=True) - excesses, axis=0)
    plane = np.linalg.pinv(np.column_stack([np.ones(len(points)), points])) @ excesses
    slopes = plane[1:].T
    highest = plane[0] + np.sum(slopes * Region(distribution, 2.5).furthest_along(slopes), axis=1)
    return excesses[:, np.union1d(np.argsort(below_the_worst)[:most], np.argsort(-highest)[:most])]


def _fitted(distribution: Distribution, points: Array, excesses: Array, may_pool: bool) -> Surface:
    """A peak that moves with the parameters is smooth in its height, and not at any one place or time.

    So if it `may_pool`, the worst over time, over space or over both takes the entries' place, where that predicts the
    runs far better.
    """
    tables = [excesses]
    if may_pool:
        tables += [excesses.max(axis=1), excesses.max(axis=2), excesses.max(axis=(1, 2))]
    surfaces, errors = [], []
    first = 2 * len(distribution) + 1  # a run on an axis cannot be left out
    for handicap, table in zip((1, 2, 2, 3), tables, strict=False):
        values = _near_the_top(distribution, points, table.reshape(len(points), -1))
        surfaces.append(surface := Surface(points, values))
        errors.append(
            handicap * np.linalg.norm(surface.left_out(values, first).max(axis=1) - values[first:].max(axis=1))
        )
    return surfaces[int(np.argmin(errors))]


class LimitSurface:
    """It is fitted to the `responses` at the `points`. An excess up to `tolerance` counts as met."""

    def __init__(
        self,
        distribution: Distribution,
        confidence: float,
        points: Array,
        responses: Sequence[LimitResponse],
        may_pool: bool,
    ) -> None:
        self._distribution = distribution
        self.confidence = confidence
        self.region = Region(distribution, float(ndtri(confidence)))  # in which its worst case lies
        self._points = points
        self._responses = responses
        self.tolerance = ALLOWED * responses[0].scale
        self._of_runs = np.array([response.excesses.max() for response in responses])
        self._surface = _fitted(distribution, points, np.array([each.excesses for each in responses]), may_pool)

    def excess(self, at: Array) -> Array:
        return np.asarray(self._surface(at).max(axis=1))

    @cached_property
    def spread(self) -> float:
        """The standard deviation of its excess, or that of the runs if they differ more."""
        return float(max(self.excess(samples(self._distribution, 500, seed=0)).std(), self._of_runs.std() / 2))

    def worst_run(self) -> tuple[Array, LimitResponse]:
        """Gives the worst of the runs in its region."""
        run = int(np.argmax(np.where(self.region.holds(self._points), self._of_runs, -np.inf)))
        return self._points[run], self._responses[run]

    def _candidates(self, region: Region, most: int = 400) -> Array:
        """Adds to points all over the region those at which a plane puts the worst of some entries."""
        slopes = self._surface.slopes.T
        of_planes = region.furthest_along(slopes[:: -(-len(slopes) // most)])
        return np.vstack([self._points[region.holds(self._points)], region.points(), np.unique(of_planes, axis=0)])

    def _feared(self, at: Array, deviations: float = 2.0) -> Array:
        """Gives the excess with what the surface may be off by."""
        surface = self._surface
        return np.asarray((surface(at) + deviations * np.outer(surface.doubt(at), surface.amplitudes)).max(axis=1))

    def suspect(self, slack: float) -> Array | None:
        """Gives a point that may be worse than every run, by more than the share `slack` of the spread."""
        known = self.worst_run()[1].excesses.max()
        candidates = self._candidates(self.region)
        # Where the limit is far, it is enough to know the worst roughly.
        allowed = max(self.tolerance / 2, slack * self.spread, -known / 4)
        for height, above in ((self.excess, allowed / 4), (self._feared, allowed)):
            top = self.region.climbed(height, candidates[np.argmax(height(candidates))], self.tolerance / 100)
            is_new = np.abs(self._points - top).max(axis=1).min() > 1e-3
            if is_new and height(top[None])[0] > known + above:
                return top
        return None

    def settings(self, most: int = 12) -> Array:
        """Gives the values of the ranges that are worst for some entry which comes near the limit."""
        is_range = self._distribution.is_range
        if not is_range.any():
            return np.zeros((1, len(is_range)))
        points = self.cover(self.region, np.zeros((0, len(is_range))), most)
        return np.unique(points * is_range, axis=0)

    def cover(self, region: Region, held: Array, most: int, near: float = 0.3, askew: float = 0.1) -> Array:
        """Gives up to `most` points in the region, so that these and the `held` ones are the worst for every entry.

        Only entries count that come `near` the limit, in spreads. Each has its own worst direction in the normal
        coordinates, so there the points may fall short by the share `askew`.
        """
        surface = self._surface
        candidates = self._candidates(region)
        values = surface(candidates)
        worst = values.max(axis=0)
        reached = surface(held).max(axis=0, initial=-np.inf)
        in_normals = region.radius * np.linalg.norm(surface.slopes[~self._distribution.is_range], axis=0)
        allowed = np.maximum(np.maximum(self.tolerance / 2, np.abs(worst) / 20), askew * in_normals)
        counts = worst >= min(-near * self.spread, np.inf if len(held) else worst.max())
        points: list[Array] = []
        while len(points) < most and (left := counts & (worst - reached > allowed)).any():
            entry = int(np.argmax(np.where(left, worst, -np.inf)))
            start = candidates[np.argmax(values[:, entry])]
            points.append(region.climbed(partial(surface.output, entry), start, self.tolerance / 100))
            reached = np.maximum(reached, surface(points[-1][None])[0])
            counts[entry] = False
        return np.reshape(points, (len(points), len(self._distribution)))

    @property
    def sample_count(self) -> int:
        """So many samples have about 1,000 that break a limit which has just its confidence."""
        return int(np.clip(1000 / (1 - self.confidence), 2e4, 2e6))

    def chance(self, seed: int, settings: Array | None = None, held: Array | None = None) -> float:
        """Gives the share of fresh samples that meet it, with the ranges as uniform or at all of these `settings`.

        With `held` points it foretells the chance under a control that just keeps the limit at those.
        """
        distribution, surface = self._distribution, self._surface
        pilot = np.vstack(
            [samples(distribution, 400, seed), self._candidates(Region(distribution, self.region.radius + 1))]
        )
        values = surface(np.vstack([self._candidates(self.region), pilot]))
        lowered = np.zeros(values.shape[1]) if held is None else surface(held).max(axis=0, initial=0)
        deciding = np.unique(np.argmax(values - lowered, axis=1))
        allowed = lowered[deciding] + self.tolerance

        def holds(at: Array) -> Array:
            return np.asarray((surface(at, deciding) <= allowed).all(axis=1))

        met = 0
        for batch in in_batches(distribution, self.sample_count, seed):
            for at in [None] if settings is None else settings:
                batch = batch[holds(batch if at is None else np.where(distribution.is_range, at, batch))]
            met += len(batch)
        return met / self.sample_count
