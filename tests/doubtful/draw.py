"""Draws a slab with uncertain data from a seed. A plain schedule meets its limits, so that each has a solution."""

import itertools

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

from doubtful.slab import Limit, Slab

KINDS = ("normal", "ranges", "mixed", "fitted", "mixed and fitted")
MATERIALS = ((45, 3.6e6), (2, 2.2e6), (0.3, 1.6e6), (160, 2.4e6))  # steel, ceramic, resin, aluminium: k and c


def samples(slab, count, seed):
    """Gives the coordinates of ranges and normal parameters, from Sobol's sequence with a random scrambling."""
    uniform = qmc.Sobol(len(slab.widths), seed=seed).random(count).clip(1e-9, 1 - 1e-9)
    return 2 * uniform[:, : len(slab.ranges)] - 1, ndtri(uniform[:, len(slab.ranges) :])


def grid(slab):
    """Gives settings of the ranges, with all corners. The pulse's time and place may be worst anywhere within."""
    levels = {"shift": 7, "place": 5} if slab.normals else {"shift": 17, "place": 5}
    others = 3 if len(slab.ranges) < 3 else 2
    return np.array(list(itertools.product(*(np.linspace(-1, 1, levels.get(name, others)) for name in slab.ranges))))


def everywhere(slab, u, settings, normals):
    """Gives the temperatures as (time, node, setting, sample)."""
    values = slab.values(np.repeat(settings, len(normals), axis=0), np.tile(normals, (len(settings), 1)))
    T = slab.temperatures(u, values)
    return T.reshape(*T.shape[:2], len(settings), len(normals))


def _plant(random):
    k, c = MATERIALS[random.integers(len(MATERIALS))]
    h = 10 ** random.uniform(1, 2.3)
    L = float(np.clip(10 ** random.uniform(-1, 0.3) * k / h, 0.003, 0.2))
    end = random.uniform(1, 3) * c * L * (1 / h + L / k / 2)
    swing, is_linear = random.uniform(60, 400), random.random() < 0.5
    softening = 0.0 if is_linear or random.random() < 0.3 else random.uniform(-0.15, 0.5)
    emissivity = 0.0 if is_linear or (softening and random.random() < 0.4) else random.uniform(0.3, 0.9)
    data = {"h": h, "k": k, "c": c, "ambient": 20.0, "initial": 20.0, "efficiency": 0.9}
    data |= {"shift": random.uniform(0.3, 0.7) * end, "place": random.uniform(0.3, 0.7) * L}
    pulse = random.uniform(0.1, 0.7) * swing * h / L
    upper = 4 * swing * (h + 30 * emissivity)
    return Slab(L, end, swing, data, pulse, softening, emissivity, upper, int(random.choice([0, 2, 4, 4, 8])))


def _add_doubts(slab, kind, random):
    data = slab.data
    sigmas = {"h": 0.15 * data["h"], "k": 0.12 * data["k"], "c": 0.08 * data["c"], "efficiency": 0.05}
    sigmas |= {"ambient": 0.04 * slab.swing, "initial": 0.03 * slab.swing}
    sigmas |= {"shift": 0.1 * slab.end, "place": 0.12 * slab.thickness}
    count = random.integers({"normal": 1, "ranges": 1, "mixed and fitted": 3}.get(kind, 2), 7)
    names = random.choice(list(sigmas), count, replace=False).tolist()
    ranges = (
        count if kind == "ranges" else random.integers(1, min(count - ("fitted" in kind), 3)) if "mixed" in kind else 0
    )
    slab.ranges = names[:ranges]
    slab.widths = {name: sigmas[name] * random.uniform(0.3, 1) * (2 if name in slab.ranges else 1) for name in names}
    if "fitted" in kind:
        slab.fitted = slab.normals[:4]
        slab.correlations = np.corrcoef(random.normal(size=(len(slab.fitted), len(slab.fitted) + 3)))


def _add_limits(slab, random):
    types = random.choice(["maximum", "minimum", "difference", "rate", "spread"], random.integers(1, 4), replace=False)
    slab.limits = [Limit(str(kind), float(random.choice([0.95, 0.95, 0.95, 0.95, 0.8, 0.9, 0.99]))) for kind in types]
    # The plain schedule is too weak for the target, so that limits from above bind; or too strong, for a minimum.
    level = slab.upper / 4 * (random.uniform(1, 1.3) if types[0] == "minimum" else random.uniform(0.5, 0.9))
    plain = np.linspace(1.3, 0.8, slab.segments) * level if slab.segments else [level]
    T = everywhere(slab, plain, grid(slab), samples(slab, 512 if slab.normals else 1, 0)[1])
    for limit in slab.limits:
        value = np.quantile(slab.limited(limit, T).max(axis=0), ndtr(ndtri(limit.confidence) + 0.3))
        limit.limit = float(abs(value + 0.02 * abs(value)))


def draw(seed):
    random = np.random.default_rng(seed)
    slab = _plant(random)
    _add_doubts(slab, KINDS[seed % len(KINDS)], random)
    _add_limits(slab, random)
    return slab
