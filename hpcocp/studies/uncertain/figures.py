"""What a survey tells the user: the entry `uncertain` of summary.json, each limit's chance, and the probes' bands."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hpcocp.case.uncertain import Distribution
from hpcocp.expr.arrays import Array
from hpcocp.studies.uncertain.limits import ALLOWED, LimitSurface
from hpcocp.studies.uncertain.plan import mean_terms
from hpcocp.studies.uncertain.sampling import Region, in_batches, sample_pairs, samples
from hpcocp.studies.uncertain.survey import Findings

BAND = 0.95  # the share of the normal distributions that lies within a band
_UNSEEN = 2**31  # the seed of the samples that judge. No round of a plan has it


def _shares(
    distribution: Distribution, function: Callable[[Array], Array], count: int = 2000
) -> list[dict[str, float]]:
    """Gives each parameter's share of the variance of each output: Sobol's total effect, by Jansen's formula.

    What two parameters do together counts for both, so the shares are scaled to a sum of 1.
    """
    first, second = sample_pairs(distribution, count, _UNSEEN)
    values = function(first)
    redrawn = (np.where(axis, second, first) for axis in np.eye(len(distribution), dtype=bool))
    effects = np.array([np.mean((function(points) - values) ** 2, axis=0) for points in redrawn])
    totals = effects.sum(axis=0)
    is_steady = totals <= (1e-9 * np.abs(values).max(axis=0)) ** 2
    shares = effects / np.where(is_steady, np.inf, totals)
    return [dict(zip(distribution.names, column, strict=True)) for column in shares.T]


def parameters(distribution: Distribution) -> dict[str, dict[str, Any]]:
    """Describes each parameter's own distribution."""
    rows = zip(distribution.names, distribution.centres, distribution.widths, distribution.is_range, strict=True)
    return {
        name: {"range": [centre - width, centre + width]} if is_range else {"mean": centre, "sigma": width}
        for name, centre, width, is_range in rows
    }


def of_limit(distribution: Distribution, limit: LimitSurface) -> dict[str, Any]:
    """Gives what a constraint's entry gains."""
    point, response = limit.worst_run()
    chance = limit.chance(_UNSEEN)
    if distribution.is_range.all():
        holds = response.violation <= ALLOWED
        confidence = everywhere = None
    else:
        confidence = limit.confidence
        everywhere = limit.chance(_UNSEEN, limit.settings()) if distribution.is_range.any() else chance
        holds = everywhere >= confidence - 3 * np.sqrt(confidence * (1 - confidence) / limit.sample_count)
    return {
        "satisfied": bool(holds),
        "chance": chance,
        "chance_everywhere": everywhere,
        "confidence": confidence,
        "worst": distribution.values(point),
        "worst_margin": -response.excesses.max(),
        "shares": _shares(distribution, lambda at: limit.excess(at)[:, None])[0],
    }


def of_objective(findings: Findings) -> dict[str, Any] | None:
    if not findings.objective_size:
        return None
    distribution = findings.distribution
    terms = dict(zip(findings.responses[0].terms, mean_terms(findings), strict=True))
    return {
        "mean": sum(terms.values()),
        "sigma": findings.objective(samples(distribution, 10_000, _UNSEEN)).std(),
        "shares": _shares(distribution, lambda at: findings.objective(at)[:, None])[0],
        "terms": terms,
    }


def _band(findings: Findings, outputs: Array, sign: int) -> tuple[Array, Array]:
    """Gives some outputs' extremes over the ranges, and their quantiles over the normal coordinates from there."""
    distribution = findings.distribution
    region = Region(distribution, 0.0)
    candidates = np.vstack([findings.points * distribution.is_range, region.points()])
    candidates = np.vstack([candidates, region.furthest_along(sign * findings.probes.slopes[:, outputs].T)])
    values = sign * findings.probes(candidates, outputs)
    extremes = values.max(axis=0)
    quantiles = extremes.copy()
    if not distribution.is_range.all():
        drawn = samples(distribution, 2000, _UNSEEN)
        settings, setting_of = np.unique(candidates[values.argmax(axis=0)], axis=0, return_inverse=True)
        for index, setting in enumerate(settings):
            there = setting_of.ravel() == index
            values = sign * findings.probes(np.where(distribution.is_range, setting, drawn), outputs[there])
            quantiles[there] = np.quantile(values, (1 + BAND) / 2, axis=0)
    return sign * extremes, sign * quantiles


def of_probes(findings: Findings, at_once: int = 500) -> tuple[dict[str, dict[str, Any]], dict[str, Array]]:
    """Gives each column's figures at the end, and the columns of its band."""
    distribution = findings.distribution
    columns = findings.responses[0].probes
    if not columns:
        return {}, {}
    present = np.where(np.isnan(list(columns.values())), np.nan, findings.probe_units[:, None])
    outputs = np.arange(present.size)
    parts = np.array_split(outputs, -(-len(outputs) // at_once))
    (least, low), (greatest, high) = (
        np.hstack([_band(findings, part, sign) for part in parts]).reshape(2, *present.shape) * present
        for sign in (-1, 1)
    )
    last = outputs.reshape(present.shape)[:, -1]
    at_end = np.vstack([findings.probes(at, last) for at in in_batches(distribution, 20_000, _UNSEEN)]) * present[:, -1]
    shares = _shares(distribution, lambda at: findings.probes(at, last))
    has_ranges = distribution.is_range.any()
    figures: dict[str, dict[str, Any]] = {}
    bands: dict[str, Array] = {}
    for row, name in enumerate(columns):
        figures[name] = {"mean": at_end[:, row].mean(), "sigma": at_end[:, row].std()}
        figures[name] |= {"min": least[row, -1], "max": greatest[row, -1]} if has_ranges else {"min": None, "max": None}
        figures[name] |= {"low": low[row, -1], "high": high[row, -1], "shares": shares[row]}
        bands |= {f"{name}.low": low[row], f"{name}.high": high[row]}
    return figures, bands
