"""One limit's excess as a function of the uncertain parameters: its chance, and its worst cases."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from hpcocp.case.uncertain import Distribution
from hpcocp.expr.arrays import Array
from hpcocp.goals.state_constraints import ABSENT, TOLERANCE
from hpcocp.studies.uncertain import bends, slack
from hpcocp.studies.uncertain.responses import LimitResponse
from hpcocp.studies.uncertain.sampling import Region, in_batches, samples, spread_out
from hpcocp.studies.uncertain.surface import Surface

# A scenario that the optimiser holds may use all of the tolerance, and another run of it has other round-off.
ALLOWED = 1.01 * TOLERANCE


class Chance(NamedTuple):
    """The probability that a limit holds. Its `error` is two standard deviations, of samples and surface together."""

    value: float
    error: float


def _near_the_top(distribution: Distribution, points: Array, excesses: Array, most: int = 500) -> Array:
    """Gives the entries that come nearest to the worst in some run, and those that a plane takes highest."""
    if excesses.shape[1] <= 2 * most:
        return excesses
    below_the_worst = np.min(excesses.max(axis=1, keepdims=True) - excesses, axis=0)
    plane = np.linalg.pinv(np.column_stack([np.ones(len(points)), points])) @ excesses
    slopes = plane[1:].T
    highest = plane[0] + np.sum(slopes * Region(distribution, 2.5).furthest_along(slopes), axis=1)
    kept = [excesses.argmax(axis=1), np.argsort(below_the_worst)[:most], np.argsort(-highest)[:most]]
    return excesses[:, np.unique(np.concatenate(kept))]


def _fitted(distribution: Distribution, points: Array, excesses: Array, may_pool: bool) -> tuple[Surface, Array]:
    """Gives the surface, and its errors in the worst excess of the runs that are left out in turn.

    A peak that moves with the parameters is smooth in its height, and not at any one place or time. So if it
    `may_pool`, the worst over time, over space or over both takes the entries' place, where that predicts far better.
    An entry that only some runs have, as a cell that is poured sooner or later, counts in the worst over both.
    """
    poolings = {(): 1, (1,): 2, (2,): 2, (1, 2): 3} if may_pool else {(): 1}  # by the axes, each with a handicap
    fits = []
    for axes, handicap in poolings.items():
        if any(excesses.shape[axis] == 1 for axis in axes):
            continue
        values = excesses.max(axis=axes).reshape(len(points), -1)
        worst = values.max(axis=1)
        values = values[:, (values > ABSENT / 2).all(axis=0)]
        if np.any(values.max(axis=1, initial=-np.inf) < worst):
            values = np.column_stack([values, worst])
        values = _near_the_top(distribution, points, values if values.size else worst[:, None])
        surface = Surface(points, values, bends.candidates(distribution))
        errors = surface.left_out()
        true = values[len(points) - len(errors) :]
        errors = (true + errors).max(axis=1) - true.max(axis=1)
        fits.append((handicap * np.linalg.norm(errors), surface, errors))
    return min(fits, key=lambda fit: fit[0])[1:]


class LimitSurface:
    """It is fitted to the `responses` at the `points`. Its excesses are less their slack, so up to 0 they are met.

    It `may_pool` once a surface has failed to predict it, and `is_rough` while that lasts. The control was made to keep
    it at the points that are `held`.
    """

    def __init__(
        self,
        distribution: Distribution,
        confidence: float,
        points: Array,
        responses: Sequence[LimitResponse],
        may_pool: bool,
        held: Sequence[Sequence[float]] = (),
    ) -> None:
        self._distribution = distribution
        self.confidence = confidence
        self.region = Region(distribution, float(ndtri(confidence)))  # in which its worst case lies
        self.points = points
        self.responses = responses
        self.is_rough = False
        self._of_optimiser = ALLOWED * responses[0].scale
        excesses = np.array([response.excesses for response in responses])
        self._still = slack.stillness(excesses, self._of_optimiser)
        nearest = np.array([np.abs(points - point).max(axis=1).argmin() for point in held], int)
        excesses -= slack.of_entries(distribution, excesses, self._of_optimiser, nearest)
        self.of_runs = excesses.max(axis=(1, 2))
        self._surface, self.left_out = _fitted(distribution, points, excesses, may_pool)
        self.bends = self._surface.bends

    def excess(self, at: Array) -> Array:
        return np.asarray(self._surface(at).max(axis=1))

    @cached_property
    def spread(self) -> float:
        """The standard deviation of its excess, or that of the runs if they differ more."""
        return float(max(self.excess(samples(self._distribution, 300, seed=0)).std(), self.of_runs.std() / 2))

    @cached_property
    def deciding_spread(self) -> float:
        """A confidence counts at the worst of the ranges. There only the normal coordinates spread the excess."""
        is_range = self._distribution.is_range
        if is_range.all() or not is_range.any():
            return self.spread
        return float(self.excess(np.where(is_range, self.worst_run()[0], samples(self._distribution, 300, 0))).std())

    @cached_property
    def tolerance(self) -> float:
        """A difference in its excess that is too small to matter."""
        if self.deciding_spread <= self._still:
            return self._of_optimiser
        return min(self._of_optimiser, 3 * slack.OF_SPREAD * self.deciding_spread)

    @property
    def is_kept_by_all_runs(self) -> bool:
        return bool(self.of_runs.max() <= 0 and self.worst_run()[1].violation <= ALLOWED)

    def worst_run(self) -> tuple[Array, LimitResponse]:
        """Gives the worst of the runs in its region; of equals the first, whatever the round-off."""
        excesses = np.where(self.region.holds(self.points), self.of_runs, -np.inf)
        run = int(np.argmax(excesses >= excesses.max() - self._of_optimiser / 1000))
        return self.points[run], self.responses[run]

    def _candidates(self, region: Region, most: int = 200) -> Array:
        """Adds to points all over the region those at which a plane puts the worst of some entries."""
        slopes = self._surface.slopes.T
        of_planes = region.furthest_along(slopes[:: -(-len(slopes) // most)])
        return np.vstack([self.points[region.holds(self.points)], region.points(), of_planes])

    @cached_property
    def _pilot(self) -> tuple[Array, Array]:
        """Points all over its region, and the entries there."""
        candidates = self._candidates(self.region)
        return candidates, self._surface(candidates)

    def _feared(self, at: Array) -> Array:
        """Gives the excess with what the surface may be off by. In corners that is many times its stated doubt."""
        surface, is_range = self._surface, self._distribution.is_range
        deviations = 8 if is_range.all() else 4 if is_range.any() else 2
        return np.asarray((surface(at) + deviations * np.outer(surface.doubt(at), surface.amplitudes)).max(axis=1))

    def _known_worst(self, share: float) -> tuple[float, float]:
        """Gives the worst run's excess, and by how much another point may be worse. Far from the limit that is much."""
        known = float(self.of_runs[self.region.holds(self.points)].max())
        return known, max(self.tolerance / 2, share * self.deciding_spread, -known / 4)

    def doubtful_flips(self, share: float, errors: float = 10, few: int = 3) -> Array:
        """Gives the worst run with one range at another end, wherever that is not better by many of its `errors`.

        Ranges that act together do most in corners, where a surface's own doubt tells least. So runs must decide.
        With more than a `few` ranges no test comes near a corner, and the doubt is at least four spreads.
        """
        known, allowed = self._known_worst(share)
        worst = self.worst_run()[0]
        flips = np.vstack([np.where(np.eye(len(worst), dtype=bool), end, worst) for end in (-1, 1)])
        is_new = self.region.decades.apart(flips[:, None], self.points).max(axis=2).min(axis=1) > 1e-3
        doubt = max(errors * np.abs(self.left_out).max(initial=0), 4 * self.spread * (len(worst) > few))
        return np.asarray(flips[is_new & (self.excess(flips) + doubt > known + allowed)])

    def suspect(self, share: float) -> Array | None:
        """Gives a point that may be worse than every run, by more than this `share` of the spread."""
        known, allowed = self._known_worst(share)
        candidates = self._pilot[0]
        for height, above in ((self.excess, allowed / 4), (self._feared, allowed)):
            top = self.region.climbed(height, candidates[np.argmax(height(candidates))], self.tolerance / 100)
            is_new = self.region.decades.apart(self.points, top).max(axis=1).min() > 1e-3
            if is_new and height(top[None])[0] > known + above:
                return top
        return None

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

    def relief(self, held: Array) -> float:
        """Gives how much lower an entry that binds at these points would be without their normal coordinates."""
        there = self._surface(held).max(axis=0)
        drops = there - self._surface(held * self._distribution.is_range).max(axis=0)
        return float(drops[there >= there.max() - 2 * self.tolerance].max())

    @cached_property
    def _deciding(self) -> tuple[Array, Array]:
        """Samples and points beyond its region, and the entries there and within it."""
        distribution = self._distribution
        beyond = np.vstack([samples(distribution, 300, 0), Region(distribution, self.region.radius + 1).points()])
        return beyond, np.vstack([self._surface(beyond), self._pilot[1]])

    @cached_property
    def settings(self) -> Array:
        """Values of the ranges, one of which is the worst for any normal coordinates that bring the limit near."""
        distribution = self._distribution
        is_range = distribution.is_range
        settings = (self.worst_run()[0] * is_range)[None]
        if not is_range.any():
            return settings
        points, values = np.vstack([self._deciding[0], self._pilot[0]]), self._deciding[1]
        highest = points[np.argsort(-values.max(axis=1))[: len(points) // 3]]
        normals = spread_out(highest * ~is_range, np.zeros_like(settings), 20)
        trials = np.vstack([settings, spread_out(points * is_range, settings, 60), highest[:60] * is_range])
        entries = np.unique(values.argmax(axis=1))
        excesses = np.array([self._surface(trials + normal, entries).max(axis=1) for normal in normals])
        chosen = [0]
        while len(chosen) < 12:
            gains = np.maximum(excesses - excesses[:, chosen].max(axis=1, keepdims=True), 0)
            if gains.max() <= max(self.tolerance / 2, self.deciding_spread / 50):
                break
            chosen.append(int(np.argmax(gains.sum(axis=0))))
        return trials[chosen]

    @property
    def sample_count(self) -> int:
        """So many samples have about 1,500 that break a limit which has just its confidence."""
        return int(np.clip(1500 / (1 - self.confidence), 2e4, 1e6))

    def _with_errors(self, predicted: Array, random: np.random.Generator) -> Array:
        """Takes from each prediction the error of a left-out run whose own prediction was much the same."""
        errors = self.left_out
        if not len(errors):
            return predicted
        of_runs = self.of_runs[-len(errors) :] + errors
        if not self.is_rough:  # a smooth surface is tested where it decides, and may err more far from there
            errors = errors / np.maximum(2 * np.abs(of_runs) / max(self.deciding_spread, self.tolerance), 1)
        order = np.argsort(of_runs)
        reach = max(round(np.sqrt(len(errors)) / 2), 2)
        alike = np.searchsorted(of_runs[order], predicted) + random.integers(-reach, reach, len(predicted))
        return np.asarray(predicted - errors[order[np.clip(alike, 0, len(errors) - 1)]])

    def lowering(self, held: Array, before: Array) -> Array:
        """Gives how much each entry falls under a control that just keeps the limit at the `held` points.

        What the optimiser has left within its tolerance at the points `before`, it may leave again.
        """
        left = np.minimum(self._surface(before).max(axis=0, initial=0), self._of_optimiser)
        return np.asarray(np.maximum(self._surface(held).max(axis=0, initial=0) - left, 0))

    def chance(self, seed: int, everywhere: bool = False, lowering: Array | None = None) -> Chance:
        """Gives the share of fresh samples that meet it, with the ranges as uniform, or `everywhere` in them.

        With a `lowering` it foretells the chance under another control.
        """
        distribution, surface = self._distribution, self._surface
        values = self._deciding[1]
        lowered = np.zeros(values.shape[1]) if lowering is None else lowering
        entries = np.unique(np.argmax(values - lowered, axis=1))
        random = np.random.default_rng(seed)
        counts = np.zeros(3)
        for batch in in_batches(distribution, self.sample_count, seed):
            places = (np.where(distribution.is_range, at, batch) for at in self.settings) if everywhere else [batch]
            predicted = np.max([(surface(at, entries) - lowered[entries]).max(axis=1) for at in places], axis=0)
            holds, may_hold = predicted <= 0, self._with_errors(predicted, random) <= 0
            counts += holds.sum(), may_hold.sum(), np.sum(holds != may_hold)
        of_surface, with_errors, in_doubt = counts / self.sample_count
        value = with_errors if self.is_rough else of_surface
        # Each run that was misjudged is a sample of the share that is in doubt.
        true = self.of_runs[len(self.of_runs) - len(self.left_out) :]
        misjudged = np.sum((true <= 0) != (true + self.left_out <= 0))
        variance = value * (1 - value) / self.sample_count + in_doubt**2 / max(misjudged, 1)
        return Chance(float(value), min(2 * float(np.sqrt(variance)), 1.0))
