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
from hpcocp.studies.uncertain.limits import ALLOWED, LimitSurface
from hpcocp.studies.uncertain.means import MeanRule, rule_for
from hpcocp.studies.uncertain.sampling import Region, in_batches
from hpcocp.studies.uncertain.survey import Findings

# In sigmas, by which a chance lies above the confidence: 0.06 makes 95.6 % of 95 %, and 0.15 makes 96.4 %.
_AIM = 0.06
_GENEROUS = 0.15
_FREE_ROUNDS = 5  # after so many, scenarios are only added and radii only grow, so that the rounds cannot cycle


def _sigmas_above(chance: float, limit: LimitSurface) -> float:
    least = 1 / limit.sample_count
    return float(ndtri(np.clip(chance, least, 1 - least)) - ndtri(limit.confidence))


@dataclass(frozen=True)
class Held:
    """The points at which one limit is held. Their normal coordinates lie within the `radius`."""

    points: Array
    radius: float

    def scaled(self, distribution: Distribution, radius: float) -> Self:
        factors = np.where(distribution.is_range, 1, radius / self.radius)
        return replace(self, points=self.points * factors, radius=radius)

    def revised(self, distribution: Distribution, limit: LimitSurface, binds: bool, is_free: bool, seed: int) -> Self:
        """Gives itself if the limit holds as it should. It `binds` if it has a price."""
        has_normals = not distribution.is_range.all()
        worst, response = limit.worst_run()
        if has_normals:
            settings = np.unique(np.vstack([limit.settings(), self.points * distribution.is_range]), axis=0)
            above = _sigmas_above(limit.chance(seed, settings), limit)
            is_right = above >= 0 and (above <= _GENEROUS or not (binds and is_free) or self.radius <= _AIM)
        else:
            is_right = response.violation <= ALLOWED
        if is_right and len(self.points):
            return self
        points = self.points
        if is_free and len(points) > 1:
            excesses = limit.excess(points)
            points = points[excesses >= min(-limit.spread / 4, excesses.max())]
        if not has_normals and response.violation > ALLOWED:
            points = np.vstack([points, worst])
        points = np.vstack([points, limit.cover(Region(distribution, self.radius), points, len(distribution) + 2)])
        held = replace(self, points=np.unique(points, axis=0))
        if not has_normals:
            return held
        # The next control keeps the limit at these points. What its chance then lacks, a wider radius makes up for.
        wider = _AIM - _sigmas_above(limit.chance(seed, settings, held.points), limit)
        may_shrink = is_free and (binds or above < 0)
        return held.scaled(distribution, max(self.radius + np.clip(wider, -0.5 * may_shrink, 1), _AIM))


@dataclass(frozen=True)
class Plan:
    """It has a rule for the `mean`, unless no objective looks at the state. So many `rounds` have revised it."""

    mean: MeanRule | None
    limits: dict[str, Held] = field(default_factory=dict)
    rounds: int = 0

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
        limits = {key: [held.points.tolist(), held.radius] for key, held in self.limits.items()}
        return {"mean": self.mean and [part.tolist() for part in self.mean], "limits": limits, "rounds": self.rounds}

    @classmethod
    def of(cls, record: dict[str, Any]) -> Self:
        limits = {key: Held(np.array(points), radius) for key, (points, radius) in record["limits"].items()}
        return cls(record["mean"] and MeanRule(*map(np.array, record["mean"])), limits, record["rounds"])

    def for_limits(self, findings: Findings, prices: dict[str, float]) -> Self | None:
        """Gives the next plan, or None if each limit holds as it should under the control that these are of."""
        distribution = findings.distribution
        limits = {}
        for key, limit in findings.limits.items():
            held = self.limits.get(key) or Held(np.zeros((0, len(distribution))), limit.region.radius + _AIM)
            limits[key] = held.revised(
                distribution, limit, prices.get(key, 0) > 0, self.rounds < _FREE_ROUNDS, self.rounds
            )
        if all(held is self.limits.get(key) for key, held in limits.items()):
            return None
        return replace(self, limits=limits, rounds=self.rounds + 1)

    def for_mean(self, findings: Findings, tolerance: float) -> Self | None:
        """Gives the next plan; None if the rule finds the objective's mean within the tolerance, or none is better."""
        if self.mean is None:
            return None
        mean = float(mean_terms(findings).sum())
        error = abs(self.mean.of(findings.objective) - mean)
        if error <= tolerance:
            return None
        rule = rule_for(findings.distribution, findings.objective, mean, tolerance / 3)
        is_better = abs(rule.of(findings.objective) - mean) < error / 2
        return replace(self, mean=rule, rounds=self.rounds + 1) if is_better else None


def mean_terms(findings: Findings, count: int = 40_000) -> Array:
    """Gives the mean of each term of the objective."""
    return np.asarray(np.mean([findings.terms.mean(at) for at in in_batches(findings.distribution, count, 0)], axis=0))
