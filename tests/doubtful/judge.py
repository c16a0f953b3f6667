"""Holds a result of hpcocp against fresh samples on the independent solver."""

from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtr, ndtri

from doubtful.draw import everywhere, grid, samples

TOLERANCE = 1e-4  # of a limit, as the manual has it
WINDOW = (-0.24, 0.41)  # in sigmas about the confidence: 92 to 98 % for 95 %
# What may lie between a reported figure and the true one.
ALLOWED = {
    "range": 3 * TOLERANCE,  # the excess anywhere in the ranges, as a share of the limit
    "chance": 0.02,
    "chance beyond its stated error": 0.005,  # which the samples here may be off by
    "mean": 0.05,  # this and the next three are in the probe's greatest sigma
    "sigma": 0.05,
    "extremes": 0.2,
    "band": 0.2,
    "shares": 0.05,
    "objective": 0.01,  # this and the next are shares of the true mean
    "optimum": 0.02,
}


@dataclass
class Finding:
    errors: dict[str, float] = field(default_factory=dict)  # the largest of each kind
    chances: list[tuple[float, float]] = field(default_factory=list)  # of limits that bind: confidence, and truth
    misses: list[str] = field(default_factory=list)

    def note(self, kind, error):
        self.errors[kind] = max(self.errors.get(kind, -np.inf), float(np.max(error)))

    @property
    def all_misses(self):
        return self.misses + [f"{kind} {error:.2g}" for kind, error in self.errors.items() if error > ALLOWED[kind]]


def control_of(slab, result):
    if not slab.segments:
        return np.array([result.summary["controls"]["q"]["value"]])
    return np.array(result.table("schedule")["q"][: slab.segments])


def _limits(slab, entries, T, T_everywhere, finding):
    for limit, entry in zip(slab.limits, entries, strict=True):
        excesses = slab.excess(limit, T_everywhere).max(axis=0)
        # The tolerance counts only for an excess that most samples share, as where the normal data do not reach.
        shared = np.diff(np.quantile(excesses, [0.25, 0.5]))[0] < TOLERANCE / 1000
        slack = TOLERANCE if shared else 0
        chance = np.mean(excesses <= slack)
        errors = [entry["chance"] - np.mean(slab.excess(limit, T) <= slack)]
        errors += [entry["chance_everywhere"] - chance] if slab.normals else []
        finding.note("chance", np.abs(errors))
        finding.note("chance beyond its stated error", np.abs(errors) - entry["chance_error"])
        if not slab.normals:
            finding.note("range", excesses)
            continue
        above = ndtri(chance) - ndtri(limit.confidence)
        # Where the whole window lies within a few tolerances of the limit, more safety costs nothing.
        least, most = np.quantile(excesses, ndtr(ndtri(limit.confidence) + np.array([0, WINDOW[1]])))
        binds = entry["price"] and most - least > 3 * TOLERANCE
        if binds:
            finding.chances.append((limit.confidence, chance))
        if above < WINDOW[0] or (binds and above > WINDOW[1]):
            finding.misses.append(f"the {limit.type} holds for {chance:.1%}, at a confidence of {limit.confidence:.0%}")


def _probes(slab, result, T, T_everywhere, T_of_ranges, finding):
    bands = result.table("bands")
    for name, node in (("back", 0), ("face", -1)):
        told, sigma = result.summary["uncertain"]["probes"][name], T[:, node].std(axis=1).max()
        finding.note("mean", abs(told["mean"] - T[-1, node].mean()) / sigma)
        finding.note("sigma", abs(told["sigma"] - T[-1, node].std()) / sigma)
        low, high = np.quantile(T_everywhere[:, node], [0.025, 0.975], axis=-1)
        finding.note("band", np.abs([bands[f"{name}.low"] - low.min(1), bands[f"{name}.high"] - high.max(1)]) / sigma)
        if slab.ranges:
            ends = T_of_ranges[-1, node]
            finding.note("extremes", np.abs([told["min"] - ends.min(), told["max"] - ends.max()]) / sigma)


def _shares(slab, u, told, finding, count=1024):
    """Sobol's total effects on the face at the end, by Jansen's formula."""
    first = np.hstack(samples(slab, count, 1))
    second = np.random.default_rng(2).permutation(first)
    rows = np.vstack([first, *(np.where(axis, second, first) for axis in np.eye(len(slab.widths), dtype=bool))])
    ends = slab.temperatures(u, slab.values(*np.split(rows, [len(slab.ranges)], axis=1)))[-1, -1].reshape(-1, count)
    effects = np.mean((ends[1:] - ends[0]) ** 2, axis=1)
    finding.note("shares", np.abs([told[name] for name in slab.ranges + slab.normals] - effects / effects.sum()))


def _gain(slab, u, margin=0.2):
    """Gives the share of the mean objective that SLSQP saves, on samples whose states are linearised in the control.

    Its limits hold for `margin` sigmas more than their confidence, which is as safe as the manual lets a result be.
    It gives None if SLSQP ends beyond them.
    """
    ranges, normals = samples(slab, 512, 3)
    for_limits = (ranges, normals) if slab.normals else (settings := grid(slab), settings[:, :0])
    trials = u + np.vstack([0 * u, 1e-2 * slab.upper * np.eye(len(u))])

    def linearised(coordinates):
        T = np.array([slab.temperatures(trial, slab.values(*coordinates)) for trial in trials])
        slopes = (T[1:] - T[0]) / 1e-2
        return lambda change: T[0] + np.tensordot(change, slopes, 1)

    of_mean = linearised((ranges, normals))
    of_limits = of_mean if slab.normals else linearised(for_limits)
    mean = lambda change: slab.objective(u + slab.upper * change, of_mean(change)).mean()
    levels = [ndtr(ndtri(limit.confidence) + margin) if slab.normals else 1 for limit in slab.limits]

    def margins(change):
        T = of_limits(change)
        return [-np.quantile(slab.excess(limit, T), level) for limit, level in zip(slab.limits, levels, strict=True)]

    ours, bounds = mean(0 * u), [(-value / slab.upper, 1 - value / slab.upper) for value in u]
    limits = {"type": "ineq", "fun": margins}
    options = {"maxiter": 15, "ftol": 1e-4}
    best = minimize(lambda change: mean(change) / ours, 0 * u, bounds=bounds, constraints=limits, options=options)
    return 1 - best.fun if min(margins(best.x)) > -1e-3 else None


def judge(slab, result, seed):
    summary, finding = result.summary, Finding()
    if summary["status"] != "converged":
        return Finding(misses=[f"{summary['status']}: {summary['reason']}"])
    u = control_of(slab, result)
    ranges, normals = samples(slab, 8192, seed)
    T = slab.temperatures(u, slab.values(ranges, normals))
    T_everywhere, T_of_ranges = T[:, :, None], None
    if slab.ranges:
        settings = np.vstack([grid(slab), ranges[:1000]])
        T_everywhere = T_of_ranges = everywhere(slab, u, settings, 0 * normals[:1])
        if slab.normals:
            T_everywhere = everywhere(slab, u, grid(slab), normals[:2048])
    _limits(slab, summary["constraints"], T, T_everywhere, finding)
    _probes(slab, result, T, T_everywhere, T_of_ranges, finding)
    _shares(slab, u, summary["uncertain"]["probes"]["face"]["shares"], finding)
    told = np.array([summary["objective"], summary["uncertain"]["objective"]["mean"]])
    finding.note("objective", np.abs(told / slab.objective(u, T).mean() - 1))
    if not (slab.ranges and slab.normals) and (gain := _gain(slab, u)) is not None:
        finding.note("optimum", gain)
    return finding
