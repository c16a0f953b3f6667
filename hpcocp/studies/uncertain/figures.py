"""What a survey tells the user: the entry `uncertain` of summary.json, each limit's chance, and the probes' bands."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hpcocp.case.uncertain import Distribution
from hpcocp.expr.arrays import Array
from hpcocp.studies.uncertain.findings import LIQUID, Findings, typical
from hpcocp.studies.uncertain.limits import LimitSurface
from hpcocp.studies.uncertain.sampling import in_batches, sample_pairs, samples

BAND = 0.95  # the share of the normal distributions that lies within a band
_ROUGH = 0.2  # of a probe's spread: if its surface errs by more, plain samples tell of it
_UNSEEN = 2**31  # the seed of the samples that judge. No round of a plan has it


def _shares(
    distribution: Distribution, function: Callable[[Array], Array], count: int = 1500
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
    chance, error = limit.chance(_UNSEEN)
    if distribution.is_range.all():
        holds = limit.is_kept_by_all_runs
        confidence = everywhere = None
        # The runs have the last word, and not the surface between them.
        least = 1 / limit.sample_count
        chance, error = (1.0, 0.0) if holds else (min(chance, 1 - least), max(error, least))
    else:
        confidence, everywhere = limit.confidence, chance
        if distribution.is_range.any():
            everywhere, at_worst = limit.chance(_UNSEEN, everywhere=True)
            error = max(error, at_worst)
        holds = everywhere >= confidence - 4 * np.sqrt(confidence * (1 - confidence) / limit.sample_count)
    return {
        "satisfied": bool(holds),
        "chance": chance,
        "chance_everywhere": everywhere,
        "chance_error": error,
        "confidence": confidence,
        "worst": distribution.values(point),
        "worst_margin": -response.excesses.max() if response.violation < np.inf else None,  # if it has a solution
        "shares": _shares(distribution, lambda at: limit.excess(at)[:, None])[0],
    }


def of_objective(findings: Findings) -> dict[str, Any] | None:
    if not findings.objective_size:
        return None
    distribution = findings.distribution
    means, error = findings.mean_terms
    terms = dict(zip(findings.responses[0].terms, means, strict=True))
    plain = findings.plain
    return {
        "mean": means.sum(),
        "error": error,
        "sigma": findings.terms_of_runs[plain].sum(axis=1).std() if plain else findings.objective_sigma,
        "shares": _shares(distribution, lambda at: findings.objective(at)[:, None])[0],
        "terms": terms,
    }


def _extremes(findings: Findings, outputs: Array, sign: int) -> tuple[Array, Array]:
    """Gives the settings of the ranges at which some outputs times the sign are greatest, and those values.

    From the best of some corners and runs, each output tries all levels of one range after the other.
    """
    distribution, surface = findings.distribution, findings.probes
    corners = np.sign(np.vstack([sign * surface.slopes[:, outputs].T, samples(distribution, 64, 0)]))
    # Each setting costs samples of the normal coordinates, so a smooth surface has few. A pulse's peak is a cusp.
    runs = findings.points if findings.plain or distribution.is_range.all() else np.round(8 * findings.points) / 8
    starts = np.unique(np.vstack([corners, runs]) * distribution.is_range, axis=0)
    values = sign * surface(starts, outputs)
    settings, best = starts[values.argmax(axis=0)], values.max(axis=0)
    for axis in np.flatnonzero(distribution.is_range):
        for level in np.linspace(-1, 1, 17):
            trials = np.where(np.arange(len(distribution)) == axis, level, settings)
            values = sign * surface.each(trials, outputs)
            settings, best = np.where((values > best + 1e-9)[:, None], trials, settings), np.maximum(values, best)
    return settings, best


def _band(findings: Findings, outputs: Array, sign: int) -> tuple[Array, Array]:
    """Gives some outputs' extremes over the ranges, and their quantiles over the normal coordinates from there."""
    distribution = findings.distribution
    settings, extremes = _extremes(findings, outputs, sign)
    quantiles = extremes.copy()
    if not distribution.is_range.all():
        drawn = samples(distribution, 4000, _UNSEEN)
        settings, setting_of = np.unique(settings, axis=0, return_inverse=True)
        for index, setting in enumerate(settings):
            there = setting_of.ravel() == index
            values = sign * findings.probes(np.where(distribution.is_range, setting, drawn), outputs[there])
            quantiles[there] = np.quantile(values, (1 + BAND) / 2, axis=0)
    return sign * extremes, sign * quantiles


def _of_runs(findings: Findings, column: int, figures: dict[str, Array]) -> dict[str, Array]:
    """Mends a column's `figures` over time by the runs themselves, as a surface smooths noise."""
    assert findings.plain
    plain = findings.histories[findings.plain, column]
    low, high = np.quantile(plain, [(1 - BAND) / 2, (1 + BAND) / 2], axis=0)
    if findings.distribution.is_range.any():  # the samples do not lie at the worst of the ranges
        low, high = np.minimum(low, figures["low"]), np.maximum(high, figures["high"])
    sigma = plain.std(axis=0)
    error = 5.3 * sigma / np.sqrt(len(plain))  # two standard deviations of those quantiles of a normal distribution
    return figures | {"mean": plain.mean(axis=0), "sigma": sigma, "low": low, "high": high, "error": error}


def of_probes(findings: Findings, at_once: int = 500) -> tuple[dict[str, dict[str, Any]], dict[str, Array]]:
    """Gives each column's figures at the end, and the columns of its band. Its `error` is the largest over time."""
    distribution = findings.distribution
    columns = findings.responses[0].probes
    if not columns:
        return {}, {}
    units, shape = findings.probe_units, findings.histories.shape[1:]
    outputs = np.arange(np.prod(shape))
    parts = np.array_split(outputs, -(-len(outputs) // at_once))
    (least, low), (greatest, high) = (
        np.hstack([_band(findings, part, sign) for part in parts]).reshape(2, *shape) * units for sign in (-1, 1)
    )
    errors = 2 * typical(findings.probes.left_out()).reshape(shape) * units
    last = outputs.reshape(shape)[:, -1]
    at_end = np.vstack([findings.probes(at, last) for at in in_batches(distribution, 10_000, _UNSEEN)]).T * units
    shares = _shares(distribution, lambda at: findings.probes(at, last))
    figures: dict[str, dict[str, Any]] = {}
    bands: dict[str, Array] = {}
    for row, (name, nominal) in enumerate(columns.items()):
        curves = {"min": least[row], "max": greatest[row], "low": low[row], "high": high[row]}
        is_rough = findings.plain and errors[row].max() > _ROUGH * units[row, 0]
        if is_rough or (findings.plain and len(distribution) == 1):  # a surface overshoots a jump or a cusp
            runs = findings.histories[:, row]
            curves = {figure: np.clip(curve, runs.min(axis=0), runs.max(axis=0)) for figure, curve in curves.items()}
        if is_rough:
            curves = _of_runs(findings, row, curves)
        else:
            curves |= {"mean": at_end[row].mean(), "sigma": at_end[row].std(), "error": errors[row]}
        error = curves.pop("error").max()
        if name.endswith(LIQUID):
            curves = {figure: np.clip(curve, 0, 1) for figure, curve in curves.items()}
        curves = {figure: np.where(np.isnan(nominal), np.nan, curve) for figure, curve in curves.items()}
        figures[name] = {figure: curve[-1] for figure, curve in curves.items()} | {
            "error": error,
            "shares": shares[row],
        }
        figures[name] |= {} if distribution.is_range.any() else {"min": None, "max": None}
        bands |= {f"{name}.low": curves["low"], f"{name}.high": curves["high"]}
    return figures, bands
