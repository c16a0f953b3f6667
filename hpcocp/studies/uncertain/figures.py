"""What a survey tells the user: the entry `uncertain` of summary.json, each limit's chance, and the probes' bands."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from hpcocp.case.uncertain import Distribution
from hpcocp.expr.arrays import Array
from hpcocp.studies.uncertain.bends import Bend, Decades
from hpcocp.studies.uncertain.extremes import BAND, band
from hpcocp.studies.uncertain.findings import LIQUID, Findings, typical
from hpcocp.studies.uncertain.limits import LimitSurface
from hpcocp.studies.uncertain.sampling import sample_pairs, samples

_ROUGH = 0.2  # of a probe's spread: if its surface errs by more, plain samples tell of it
_UNSEEN = 2**31  # the seed of the samples that judge. No round of a plan has it


def _shares(
    distribution: Distribution, function: Callable[[Array], Array], bends: Sequence[Bend], count: int = 1500
) -> list[dict[str, float]]:
    """Gives each parameter's share of the variance of each output: Sobol's total effect, by Jansen's formula.

    What two parameters do together counts for both, so the shares are scaled to a sum of 1.
    """
    graded = Decades(distribution, bends).graded
    (first, weights), (second, of_second) = map(graded, sample_pairs(distribution, count, _UNSEEN))
    values = function(first)
    redrawn = (np.where(axis, second, first) for axis in np.eye(len(distribution), dtype=bool))
    of_pairs = weights.prod(axis=1) * of_second.T
    effects = np.array([own @ (function(at) - values) ** 2 / count for at, own in zip(redrawn, of_pairs, strict=True)])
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
        "shares": _shares(distribution, lambda at: limit.excess(at)[:, None], limit.bends)[0],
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
        "shares": _shares(distribution, lambda at: findings.objective(at)[:, None], findings.terms.bends)[0],
        "terms": terms,
    }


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
        np.hstack([band(findings, part, sign, _UNSEEN) for part in parts]).reshape(2, *shape) * units
        for sign in (-1, 1)
    )
    left_out = findings.probes.left_out()
    errors = 2 * typical(left_out).reshape(shape) * units
    of_runs = findings.probes_of_runs[-len(left_out) :]
    at_extremes = np.abs(left_out[[of_runs.argmin(axis=0), of_runs.argmax(axis=0)], outputs]).max(axis=0)
    at_extremes = at_extremes.reshape(shape) * units
    last = outputs.reshape(shape)[:, -1]
    drawn, weights = Decades(distribution, findings.probes.bends).graded(samples(distribution, 10_000, _UNSEEN))
    at_end = findings.probes(drawn, last).T * units
    means = np.average(at_end, 1, weights.prod(axis=1))
    sigmas = np.sqrt(np.average((at_end - means[:, None]) ** 2, 1, weights.prod(axis=1)))
    shares = _shares(distribution, lambda at: findings.probes(at, last), findings.probes.bends)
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
            curves |= {"mean": means[row], "sigma": sigmas[row], "error": errors[row]}
        error = curves.pop("error").max()
        if findings.plain and distribution.is_range.any():  # an extreme may lie where the surface errs most
            error = max(error, at_extremes[row].max())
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
