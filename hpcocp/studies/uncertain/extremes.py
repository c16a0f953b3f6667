"""The probes' extremes over the ranges, their bands, and the runs that would show whether those are right."""

import itertools
from functools import partial

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.studies.uncertain.findings import Findings
from hpcocp.studies.uncertain.sampling import Region, samples
from hpcocp.studies.uncertain.surface import Surface

BAND = 0.95  # the share of the normal distributions that lies within a band
_SIGMAS = 1.96  # out to which that reaches
_NOTICED = 0.003  # of a probe's spread: a setting of the ranges that gains less is not worth its samples


def _extremes(findings: Findings, outputs: Array, sign: int) -> tuple[Array, Array]:
    """Gives the settings of the ranges at which some outputs times the sign are greatest, and those values.

    From the best of some corners and runs, each output tries all levels of one range after the other, and then ever
    shorter steps. Each setting costs samples of the normal coordinates, so a smooth surface is left with few.
    """
    distribution, surface = findings.distribution, findings.probes
    is_range, decades = distribution.is_range, Region(distribution, 0).decades
    corners = np.sign(np.vstack([sign * surface.slopes[:, outputs].T, samples(distribution, 64, 0)]))
    settings, best = np.zeros((len(outputs), len(distribution))), np.full(len(outputs), -np.inf)

    def take(trials: Array, values: Array, least_gain: float) -> None:
        gains = values > best + least_gain
        settings[gains], best[gains] = trials[gains], values[gains]

    noticed = 1e-9 if is_range.all() else _NOTICED
    for starts, least_gain in ((corners, 0), (findings.points, noticed)):
        starts = np.unique(starts * is_range, axis=0)
        values = sign * surface(starts, outputs)
        take(starts[values.argmax(axis=0)], values.max(axis=0), least_gain)
    axes = np.eye(len(distribution), dtype=bool)[is_range]
    for axis in axes:
        for level in np.unique(decades.both(np.outer(np.linspace(-1, 1, 17), axis))[:, axis]):
            trials = np.where(axis, level, settings)
            take(trials, sign * surface.each(trials, outputs), 1e-9)
    for step in np.outer(0.5 ** np.arange(4, 9), [1, -1]).ravel():
        for axis in axes:
            trials = np.clip(settings + step * axis, -1, 1)
            take(trials, sign * surface.each(trials, outputs), noticed)
    return settings, best


def _quantiles(findings: Findings, outputs: Array, sign: int, settings: Array, seed: int) -> Array:
    """Gives the outputs' upper quantiles over the normal coordinates, each at its own setting of the ranges."""
    distribution = findings.distribution
    drawn = samples(distribution, 4000, seed)
    quantiles = np.zeros(len(outputs))
    settings, setting_of = np.unique(settings * distribution.is_range, axis=0, return_inverse=True)
    for index, setting in enumerate(settings):
        there = setting_of.ravel() == index
        values = sign * findings.probes(np.where(distribution.is_range, setting, drawn), outputs[there])
        quantiles[there] = np.quantile(values, (1 + BAND) / 2, axis=0)
    return quantiles


def band(findings: Findings, outputs: Array, sign: int, seed: int) -> tuple[Array, Array]:
    """Gives some outputs' extremes over the ranges, which are never inside of a run's, and that side of their band."""
    distribution, points = findings.distribution, findings.points
    settings, extremes = _extremes(findings, outputs, sign)
    of_runs = sign * findings.probes_of_runs[:, outputs]
    extremes = np.maximum(extremes, of_runs[Region(distribution, 0).holds(points)].max(axis=0))
    if distribution.is_range.all():
        return sign * extremes, sign * extremes
    quantiles = _quantiles(findings, outputs, sign, settings, seed)
    if distribution.is_range.any():  # the worst setting may depend on the normal coordinates
        region = Region(distribution, _SIGMAS)
        trials = np.vstack([region.nearest(points), region.points(150)])
        values = sign * findings.probes(trials, outputs)
        others = trials[values.argmax(axis=0)] * distribution.is_range
        beyond = (values.max(axis=0) > quantiles + _NOTICED) & (others != settings).any(axis=1)
        quantiles[beyond] = np.maximum(
            quantiles[beyond], _quantiles(findings, outputs[beyond], sign, others[beyond], seed)
        )
    return sign * extremes, sign * quantiles


def _feared(surface: Surface, output: int, sign: int, at: Array) -> Array:
    return np.asarray(sign * surface.output(output, at) + 2 * surface.amplitudes[output] * surface.doubt(at))


def _outputs(findings: Findings, most: int = 2000) -> Array:
    count = len(findings.probes.amplitudes)
    return np.arange(count)[:: -(-count // most)]


def halvings(findings: Findings, allowed: float) -> Array:
    """Gives points halfway from an extreme within a range to the next run, where it falls by more than is `allowed`.

    A surface rounds off a cusp that lies between two runs, and its doubt does not tell of that.
    """
    distribution, surface, outputs = findings.distribution, findings.probes, _outputs(findings)
    is_range, region = distribution.is_range, Region(distribution, _SIGMAS)
    known = region.nearest(findings.points)
    found: list[Array] = []
    for sign in (-1, 1):
        values = sign * surface(known, outputs)
        for axis, side in itertools.product(np.flatnonzero(is_range), (-1, 1)):
            tops = known[values.argmax(axis=0)]
            distinct, top_of = np.unique(tops, axis=0, return_inverse=True)
            offsets = (known - distinct[:, None]) * is_range
            distances = np.where(side * offsets[..., axis] > 1e-4, np.linalg.norm(offsets, axis=2), np.inf).min(axis=1)
            is_within = np.abs(distinct[:, axis]) < 1
            lengths = np.where(is_within & (distances > 1e-3) & (distances < np.inf), distances, 0)
            steps = np.outer(side * lengths[top_of.ravel()], np.arange(len(distribution)) == axis)
            falls = values.max(axis=0) - sign * surface.each(region.nearest(tops + steps), outputs)
            if falls[index := np.argmax(falls)] > allowed:
                found.append(region.nearest(tops[index] + steps[index] / 2))
    return np.unique(np.reshape(found, (len(found), len(distribution))), axis=0)


def suspects(findings: Findings, allowed: float) -> Array:
    """Gives points where a probe may pass the extreme that its surface has, by more than `allowed` of its spread.

    That is so of the extreme itself too, if the surface is in doubt there. A smooth one gives no points.
    """
    distribution, surface, known = findings.distribution, findings.probes, findings.points
    outputs = _outputs(findings)
    found: list[Array] = []
    for radius in (0.0,) if distribution.is_range.all() else (_SIGMAS, 0.0):  # that of the bands, and of min and max
        region = Region(distribution, radius)
        outwards = np.where(distribution.is_range, known, 100 * known)
        trials = np.vstack([region.points(), region.nearest(known), region.nearest(outwards)])
        predicted, doubts = surface(trials, outputs), 2 * np.outer(surface.doubt(trials), surface.amplitudes[outputs])
        for sign in (-1, 1):
            feared, extremes = sign * predicted + doubts, np.max(sign * predicted, axis=0)
            gaps = feared.max(axis=0) - extremes
            if gaps[index := np.argmax(gaps)] > allowed / 3:
                height = partial(_feared, surface, outputs[index], sign)
                top = region.climbed(height, trials[np.argmax(feared[:, index])], allowed / 100)
                is_new = region.decades.apart(np.vstack([known, *found]), top).max(axis=1).min() > 1e-3
                if is_new and height(top[None])[0] > extremes[index] + allowed:
                    found.append(top)
    return np.reshape(found, (len(found), len(distribution)))
