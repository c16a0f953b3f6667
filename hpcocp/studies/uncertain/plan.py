"""The scenarios for which a control is found, and how a survey of that control changes them.

A limit is held at its worst cases in the ranges, times a ball in the normal coordinates. One excess that is monotone in
one direction has its confidence p at the radius Phi^-1(p). But a limit must hold at all its places and times at once,
so the radius is then corrected by what the samples show, until the chance is right.
"""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from scipy.special import ndtri

from hpcocp.case.uncertain import Distribution
from hpcocp.discrete.scenarios import Planned
from hpcocp.expr.arrays import Array
from hpcocp.studies.uncertain import moving_peaks
from hpcocp.studies.uncertain.findings import Findings
from hpcocp.studies.uncertain.limits import LimitSurface
from hpcocp.studies.uncertain.means import MeanRule, rule_for
from hpcocp.studies.uncertain.sampling import Region, within_reach

# In sigmas, by which a chance lies above the confidence: 0.06 makes 95.6 % of 95 %, and 0.18 makes 96.6 %.
_AIM = 0.06
_GENEROUS = 0.18
_BARELY = 0.005
_FREE_ROUNDS = 5  # after so many, scenarios are only added and radii only grow, so that the rounds cannot cycle


def _sigmas_above(chance: float, limit: LimitSurface) -> float:
    least = 1 / limit.sample_count
    return float(ndtri(np.clip(chance, least, 1 - least)) - ndtri(limit.confidence))


@dataclass(frozen=True)
class Held:
    """The points at which one limit is held. Their normal coordinates lie within the `radius`."""

    points: Array
    radius: float
    is_dense: bool = False  # they follow a moving peak, so a surface is too rough to drop any

    def scaled(self, distribution: Distribution, radius: float) -> Self:
        """Dense points well within the ball keep their places, as their peaks are to stay on the time nodes."""
        stays = Region(distribution, 0.95 * min(self.radius, radius)).holds(self.points)[:, None] & self.is_dense
        points = self.points * np.where(stays | distribution.is_range, 1, radius / self.radius)
        return replace(self, points=within_reach(distribution, points), radius=radius)

    def _moved(self, distribution: Distribution, limit: LimitSurface, is_free: bool) -> Self:
        """Adds the worst cases that it lacks. While it `is_free`, it drops those that are far from the limit."""
        points = self.points
        if is_free and len(points) > 1 and not self.is_dense:
            excesses = limit.excess(points)
            points = points[excesses >= min(-limit.spread / 4, excesses.max())]
        if distribution.is_range.all() and not limit.is_kept_by_all_runs:
            points = np.vstack([points, limit.worst_run()[0]])
        more = limit.cover(Region(distribution, self.radius), points, most=min(len(distribution) + 2, 10))
        return replace(self, points=np.unique(np.vstack([points, more]), axis=0))

    def revised(self, findings: Findings, limit: LimitSurface, binds: bool, plan: "Plan") -> Self:
        """Gives itself if the limit holds as it should. Gaps between a moving peak's worst cases are closed first."""
        distribution = findings.distribution
        held = self._revised(distribution, limit, binds, plan)
        if held is self:
            return self
        peaks = moving_peaks.at_nodes(limit, Region(distribution, self.radius), self.points, findings.nodes_of_controls)
        return replace(self, points=np.vstack([self.points, peaks]), is_dense=True) if len(peaks) else held

    def _revised(self, distribution: Distribution, limit: LimitSurface, binds: bool, plan: "Plan") -> Self:
        """The limit `binds` if it has a price."""
        is_free = plan.rounds < _FREE_ROUNDS
        if distribution.is_range.all():
            is_right = len(self.points) and limit.is_kept_by_all_runs
            return self if is_right else self._moved(distribution, limit, is_free)
        chance = limit.chance(plan.rounds, everywhere=True)
        aim = _BARELY if plan.is_tight else _AIM
        is_short = _sigmas_above(chance.value, limit) < -2 * _BARELY * plan.is_tight
        is_costly = binds and is_free and self.radius > _AIM and limit.relief(self.points) > 5 * limit.tolerance
        is_generous = is_costly and _sigmas_above(chance.value - chance.error / 2, limit) > _GENEROUS
        if len(self.points) and not (is_short or is_generous):
            return self
        held = self._moved(distribution, limit, is_free)
        # The next control keeps the limit at these points. What its chance then lacks, a wider radius makes up for.
        foretold = limit.chance(plan.rounds, True, limit.lowering(held.points, self.points))
        wider = aim - _sigmas_above(foretold.value, limit)
        may_shrink = is_free and (is_generous or is_short) and limit.relief(held.points) > 5 * limit.tolerance
        least = -0.5 if may_shrink else aim if is_short and not is_free else 0
        return held.scaled(distribution, max(self.radius + np.clip(wider, least, 1), aim))


@dataclass(frozen=True)
class Plan:
    """It has a rule for the `mean`, unless no objective looks at the state. So many `rounds` have revised it.

    It `is_tight` once no control could meet it. From then on, a chance gets no margin over its confidence.
    """

    mean: MeanRule | None
    limits: dict[str, Held] = field(default_factory=dict)
    rounds: int = 0
    is_tight: bool = False

    @property
    def scenarios(self) -> list[Planned]:
        """Limits that are held at the same point share a scenario."""
        limits: dict[tuple[float, ...], list[str]] = {}
        for key, held in self.limits.items():
            for point in held.points.tolist():
                limits.setdefault(tuple(point), []).append(key)
        of_mean = zip(self.mean.points.tolist(), self.mean.shares.tolist(), strict=True) if self.mean else ()
        return [
            *(Planned(tuple(point), share) for point, share in of_mean),
            *(Planned(point, limits=tuple(keys)) for point, keys in limits.items()),
        ]

    @property
    def record(self) -> dict[str, Any]:
        """What a restart point holds of it."""
        limits = {key: [held.points.tolist(), held.radius, held.is_dense] for key, held in self.limits.items()}
        mean = self.mean and [part.tolist() for part in self.mean]
        return {"mean": mean, "limits": limits, "rounds": self.rounds, "is_tight": self.is_tight}

    @classmethod
    def of(cls, record: dict[str, Any]) -> Self:
        limits = {key: Held(np.array(points), *rest) for key, (points, *rest) in record["limits"].items()}
        mean = record["mean"] and MeanRule(*map(np.array, record["mean"]))
        return cls(mean, limits, record["rounds"], record["is_tight"])

    def for_limits(self, findings: Findings, prices: dict[str, float]) -> Self | None:
        """Gives the next plan, or None if each limit holds as it should, or no other scenario would help."""
        distribution = findings.distribution
        limits = {}
        for key, limit in findings.limits.items():
            held = self.limits.get(key) or Held(np.zeros((0, len(distribution))), limit.region.radius + _AIM)
            limits[key] = held.revised(findings, limit, prices.get(key, 0) > 0, self)
        following = replace(self, limits=limits, rounds=self.rounds + 1)
        return None if following.scenarios == self.scenarios else following

    def narrowed(self, distribution: Distribution, confidences: dict[str, float]) -> Self | None:
        """Gives the plan that follows one which no control can meet, or None if the limits themselves cannot be met.

        It has the least radii that can give the confidences. They then grow from below, as far as they must.
        """
        least = {key: max(float(ndtri(confidences[key])), _BARELY) for key in self.limits}
        is_wide = [
            held.radius > least[key] and held.points[:, ~distribution.is_range].any()
            for key, held in self.limits.items()
        ]
        if self.is_tight or not any(is_wide):
            return None
        limits = {key: held.scaled(distribution, min(held.radius, least[key])) for key, held in self.limits.items()}
        return replace(self, limits=limits, rounds=self.rounds + 1, is_tight=True)

    def for_mean(self, findings: Findings, of_rule: float, tolerance: float) -> Self | None:
        """Gives the next plan; None if the mean `of_rule` is the survey's within the tolerance, or none is better."""
        if self.mean is None:
            return None
        terms, doubt = findings.mean_terms
        mean = float(terms.sum())
        error = abs(of_rule - mean)
        if error <= max(tolerance, doubt):
            return None
        rule = rule_for(findings.distribution, findings.objective, mean, tolerance / 3)
        is_new = not np.array_equal(rule.points, self.mean.points)
        is_better = is_new and abs(rule.of(findings.objective) - mean) < error / 2
        return replace(self, mean=rule, rounds=self.rounds + 1) if is_better else None
