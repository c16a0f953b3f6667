"""What one control does over the whole distribution, from response surfaces that are tested on runs they have not seen.

A survey begins with a run at the centre and two along each coordinate. Then it predicts a batch of new runs, makes
them, and learns from them, until a whole batch has been predicted well enough. Last it runs each limit's worst case,
and the probes' extremes where they are in doubt. Those runs are tests too, and one that surprises it reopens the rest.
Where no surface will do, as with jumps, it adds plain samples, which speak for themselves.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hpcocp.discrete.problem import Problem
from hpcocp.expr.arrays import Array
from hpcocp.studies.accuracy.quantities import OBJECTIVE
from hpcocp.studies.uncertain import extremes
from hpcocp.studies.uncertain.findings import Findings, typical
from hpcocp.studies.uncertain.responses import Model
from hpcocp.studies.uncertain.sampling import Region, samples, spread_out, within_reach

PROBES = "probes"
SMALL_MODEL = 2e5  # unknowns times steps, up to which a run costs next to nothing


@dataclass(frozen=True)
class Demands:
    """How well new runs must be predicted, as a root mean square, and how many runs that may take."""

    of_limit: float = 0.1  # of the excess's spread, which moves a chance of 95 % by one percent
    far_from_limit: float = 0.2  # of the excess itself
    of_worst: float = 0.01  # of the spread: by how much a point in the ranges may be worse than the worst run
    of_worst_normal: float = 0.2  # the same with normal coordinates, where the chance decides and not that run
    of_probe: float = 0.1  # of the greatest spread that it has at any time
    of_mean: float = 0.01  # of the objective's size
    fewest_runs: int = 10  # of a small model, for each parameter, as a narrow peak may lie between fewer
    most_runs: int = 25  # for each parameter and one more
    of_extremes: int = 30  # runs that the search for the probes' extremes may add
    plain_runs: int = 150

    def loosened(self, factor: float) -> "Demands":
        limit, far, worst = factor * self.of_limit, factor * self.far_from_limit, factor**2 * self.of_worst
        return Demands(limit, far, worst, factor * self.of_worst_normal, fewest_runs=0, most_runs=8)


def _misses(before: Findings, now: Findings, demands: Demands, whole: bool) -> dict[str, float]:
    """Gives each surface's error over what is allowed; unless `whole`, only the limits'.

    That is its error in the runs since `before`. A few runs may all miss a jump, so half of the error counts too with
    which the surface predicts each run that is left out.
    """
    first = len(before.points)
    points = now.points[first:]

    def miss(errors: Array, left_out: Array, allowed: Array, lenience: float = 1) -> float:
        of_new, of_all = (typical(each / allowed[-len(each) :]).max() for each in (errors, left_out))
        return float(max(of_new / lenience, of_all / 2))

    misses = {}
    for key, limit in now.limits.items():
        near = max(limit.tolerance, demands.of_limit * limit.deciding_spread)
        allowed = np.maximum(near, demands.far_from_limit * np.abs(limit.of_runs))
        misses[key] = miss(before.limits[key].excess(points) - limit.of_runs[first:], limit.left_out, allowed)
    if whole and now.objective_size:
        true = now.terms_of_runs.sum(axis=1)
        allowed = np.array([demands.of_mean * now.objective_size / now.share_in_mean])
        misses[OBJECTIVE] = miss(now.in_mean(before.objective(points) - true[first:]), now.objective_left_out, allowed)
    if whole and now.histories.size:
        true = now.histories[first:]
        errors = (before.probes(points).reshape(true.shape) * before.probe_units - true) / now.probe_units
        # An end of a range is one point, while the errors largely cancel in a quantile.
        lenience = 1 if now.distribution.is_range.any() else 2
        allowed = np.array([demands.of_probe])
        misses[PROBES] = miss(errors.reshape(len(true), -1), now.probes.left_out(), allowed, lenience)
    return misses


class Survey:
    """All ranks call its methods together. Rank 0 chooses the runs, and has the `findings`.

    The control was made to keep its limits at the points that are `held`. In ranges, the worst is likely one of them.
    """

    def __init__(self, nominal: Problem, model: Model, seed: int = 0, held: Sequence[Sequence[float]] = ()) -> None:
        assert nominal.case.uncertain
        self._nominal = nominal
        self._team = nominal.team
        self._distribution = nominal.case.uncertain
        self.model = model
        self._held = held
        self.mean_of_rule: float | None = None  # the objective's mean by the optimiser's scenarios, a second opinion
        self._seed = 1000 * (seed + 1)
        self.runs = 0
        self._searched = 0  # those for the probes' extremes
        self.unmet: dict[str, float] = {}  # the misses above 1 of the last test
        self._failed: frozenset[str] = frozenset()  # those of any test
        self._before: Findings | None = None  # those that have predicted the last batch of tests
        self._plain: slice | None = None
        self.findings = Findings(nominal, np.zeros((0, len(self._distribution))), [])
        axes = np.diag(np.where(self._distribution.is_range, 1, np.sqrt(3)))
        first = np.vstack([0 * axes[0], axes, -axes])
        is_range, decades = self._distribution.is_range, Region(self._distribution, 0).decades
        for point in map(np.array, held):
            # With normal coordinates they move from plan to plan, and only a peak within a range is worth a run.
            is_telling = is_range.all() or not np.isin(point[is_range], (-1, 0, 1)).all()
            if is_telling and decades.apart(first, point).max(axis=1).min() > 0.01:
                first = np.vstack([first, point])
        self._follow(iter([first]))

    def _follow(self, batches: Iterator[Array]) -> None:
        """Makes the runs that rank 0 asks for. It sees the findings of each batch before it gives the next."""
        team = self._team
        while (points := team.on_root(lambda: next(batches, None))) is not None:
            outcomes = self.findings.outcomes + self.model.responses(points)
            self.runs += len(points)
            points = np.vstack([self.findings.points, points])
            self.findings = Findings(self._nominal, points, outcomes, self._failed, self._plain, self._held)

    def refine(self, demands: Demands, whole: bool) -> None:
        """Makes runs until the limits' surfaces meet the demands; if `whole`, those of objective and probes too."""
        self._follow(self._batches(demands, whole))

    def is_surprised(self, points: Array) -> bool:
        """Makes runs at those of these points that are far from all others. Tells if a limit was mispredicted there."""
        before, is_range = self.findings, self._distribution.is_range
        decades, near = Region(self._distribution, 0).decades, np.where(is_range, 0.002, 0.3)
        new = [at for at in points if not (decades.apart(before.points, at) < near).all(axis=1).any()]
        if not new:
            return False
        self._follow(iter([np.unique(new, axis=0)]))
        return self._team.on_root(lambda: max(_misses(before, self.findings, Demands(), False).values()) > 3)

    def _batches(self, demands: Demands, whole: bool) -> Iterator[Array]:
        distribution, nominal = self._distribution, self._nominal
        is_small = nominal.space.total * len(nominal.scheme.nodes) <= SMALL_MODEL
        fewest = demands.fewest_runs * len(distribution) * is_small
        most = min(demands.most_runs * (len(distribution) + 1), 300 + 2 * len(distribution))
        slack = demands.of_worst if distribution.is_range.all() else demands.of_worst_normal
        while True:
            if self._before:
                misses = _misses(self._before, self.findings, demands, whole)
                self.unmet = {name: miss for name, miss in misses.items() if miss > 1}
                self._failed = self._failed.union(self.unmet)
                for key, limit in self.findings.limits.items():
                    limit.is_rough = key in self.unmet
            wants_more = self.unmet or self.runs < fewest or (whole and self._before and self._is_mean_in_doubt())
            if not self._before or (self.runs < most and wants_more):
                self._before = self.findings
                yield self._tests(max(4, self.runs // 4, 2 * (fewest - self.runs) // 3), whole)
            elif (suspects := self._suspects(slack, whole)) and self.runs < 1.3 * most:
                yield np.unique(np.vstack(list(suspects.values())), axis=0)
            elif whole and self._searched < demands.of_extremes and len(doubtful := self._doubtful(demands)):
                self._searched += len(doubtful)
                yield doubtful
            elif whole and not self._plain and any(map(self._needs_samples, self.unmet)):
                self._plain = slice(self.runs, self.runs + demands.plain_runs)
                yield within_reach(distribution, samples(distribution, demands.plain_runs, self._seed))
            else:
                if distribution.is_range.all():  # a worse point than any run may be left
                    self.unmet = dict.fromkeys(suspects, 1.0) | self.unmet
                return

    def _needs_samples(self, name: str, most_error: float = 0.02) -> bool:
        """A jump in a limit's excess spoils its surface, and still the runs may have found where it breaks."""
        limit = self.findings.limits.get(name)
        return not limit or limit.chance(self._seed).error > most_error

    def _is_mean_in_doubt(self) -> bool:
        """A surface errs to one side in the long tail of a squared misfit, so its mean errs by more than it tells.

        Its stated error must be well within the tolerance, unless the optimiser's rule bears it out. Grids that are
        still to be chosen need a part of the tolerance too.
        """
        findings = self.findings
        if not findings.objective_size:
            return False
        terms, error = findings.mean_terms
        tolerance = findings.objective_tolerance
        apart = np.inf if self.mean_of_rule is None else abs(self.mean_of_rule - terms.sum())
        tables = self._nominal.case.tables
        lacks_room = (tables.has_open_mesh or tables.has_open_steps) and apart + error > 0.75 * tolerance
        return bool(error > tolerance / 3 and (apart > 0.4 * tolerance or lacks_room))

    def _suspects(self, slack: float, whole: bool) -> dict[str, Array]:
        """Gives the points that may be worse than a limit's worst run. In ranges alone, that run's flips come last."""
        limits = self.findings.limits.items()
        suspects = {key: point for key, limit in limits if (point := limit.suspect(slack)) is not None}
        if suspects or not (whole and self._distribution.is_range.all()):
            return suspects
        return {key: flips for key, limit in limits if len(flips := limit.doubtful_flips(slack))}

    def _doubtful(self, demands: Demands) -> Array:
        findings = self.findings
        if self._distribution.is_range.any() and findings.histories.size and not self._plain:
            if PROBES in self._failed and len(halvings := extremes.halvings(findings, 2 * demands.of_probe)):
                return halvings
            return extremes.suspects(findings, demands.of_probe)
        return findings.points[:0]

    def _tests(self, count: int, whole: bool) -> Array:
        """Gives points far from all runs: samples that only just meet or break a limit, and any others."""
        distribution = self._distribution
        known = self.findings.points
        pool = within_reach(distribution, samples(distribution, max(1000, 4 * count), self._seed + len(known)))
        decades = self.findings.decades(whole)
        pool[1::2] = decades.points(pool[1::2])
        deciding = [np.zeros((0, len(distribution)))]
        for limit in self.findings.limits.values():
            # A limit with a high confidence is decided far out, where the pool has no samples.
            wider = max(limit.region.radius / 2, 1)
            trials = within_reach(distribution, pool * np.where(distribution.is_range, 1, wider))
            if not distribution.is_range.all():  # half of them at the worst of the ranges, where its confidence counts
                trials[::2] = np.where(distribution.is_range, limit.worst_run()[0], trials[::2])
            excesses = limit.excess(trials)
            breaks = excesses > 0
            if breaks.any() and not breaks.all():  # of those that break it, as all others may be pinned on it
                deciding.append(trials[breaks][np.argsort(excesses[breaks])[: 2 * count]])
        close = spread_out(np.vstack(deciding), known, count // 2, decades)
        # Of few samples the furthest is still a likely one. The bands reach to the ranges' ends, so one goes there.
        outer = Region(distribution, 2.0).nearest(1.5 * pool[:50])
        chosen = np.vstack([close, spread_out(outer, np.vstack([known, close]), 1, decades)])
        others = spread_out(pool[: 3 * count], np.vstack([known, chosen]), count - len(chosen), decades)
        return np.vstack([chosen, others])
