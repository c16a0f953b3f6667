"""Rules for the mean over a distribution: a few points with positive shares."""

import heapq
import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from hpcocp.case.uncertain import Distribution
from hpcocp.expr.arrays import Array
from hpcocp.studies.uncertain.bends import Bend, Decades, candidates
from hpcocp.studies.uncertain.sampling import samples, within_reach

_MOST_POINTS = 48  # each is a scenario that the optimiser holds


class MeanRule(NamedTuple):
    """The mean of f is about shares . f(points)."""

    points: Array
    shares: Array

    def of(self, function: Callable[[Array], Array]) -> float:
        return float(self.shares @ function(self.points))


def _gauss_in_logarithm(bend: Bend, order: int) -> tuple[Array, Array]:
    """Gives the rule for a uniform range that is exact for polynomials in its logarithm w.

    Its nodes are the eigenvalues of the product with w, among the polynomials that are orthonormal for dz = z' dw.
    """
    w, weights = np.polynomial.legendre.leggauss(2 * _MOST_POINTS)
    growth = np.log1p(2 / bend.gap) / 2
    polynomials = np.polynomial.legendre.legvander(w, order - 1)
    orthonormal = np.linalg.qr(np.sqrt(weights * np.exp(growth * w))[:, None] * polynomials)[0]
    nodes, vectors = np.linalg.eigh(orthonormal.T @ (w[:, None] * orthonormal))
    return bend.side * (bend.gap * np.expm1(growth * (nodes + 1)) - 1), vectors[0] ** 2


def _gauss(distribution: Distribution, orders: Array, bends: Sequence[Bend] = ()) -> MeanRule:
    """Gives the product of Gauss's rules with so many points along each coordinate."""
    legendre, hermite = np.polynomial.legendre.leggauss, np.polynomial.hermite_e.hermegauss
    rules = [(legendre if flat else hermite)(order) for flat, order in zip(distribution.is_range, orders, strict=True)]
    for bend in bends:
        rules[bend.axis] = _gauss_in_logarithm(bend, orders[bend.axis])
    points = np.array(list(itertools.product(*(nodes for nodes, _ in rules))))
    shares = np.prod(list(itertools.product(*(weights for _, weights in rules))), axis=1)
    return MeanRule(points, shares / shares.sum())


def first_rule(distribution: Distribution) -> MeanRule:
    """Gives Stroud's 2 d points (1957), which are exact for cubics and lie within the ranges; or Gauss's three."""
    dimension = len(distribution)
    if dimension == 1:
        return _gauss(distribution, np.array([3]))
    angles = np.outer(np.arange(2 * dimension), 2 * (np.arange(dimension) // 2) + 1) * np.pi / dimension
    points = np.where(np.arange(dimension) % 2, np.sin(angles), np.cos(angles))
    points /= np.sqrt(np.mean(points**2, axis=0) * np.where(distribution.is_range, 3, 1))
    return MeanRule(within_reach(distribution, points.round(14)), np.full(len(points), 1 / len(points)))


def _of_samples(distribution: Distribution, seed: int) -> MeanRule:
    """Gives samples and their mirror images, stretched to the right covariances, so they are near exact for cubics."""
    half = samples(distribution, max(_MOST_POINTS // 2, 2 * len(distribution)), seed)
    left, _, right = np.linalg.svd(half * np.where(distribution.is_range, np.sqrt(3), 1), full_matrices=False)
    half = np.sqrt(len(half)) * left @ right
    half = within_reach(distribution, np.where(distribution.is_range, np.clip(half / np.sqrt(3), -1, 1), half))
    return MeanRule(np.vstack([half, -half]), np.full(2 * len(half), 0.5 / len(half)))


def _products(
    distribution: Distribution, function: Callable[[Array], Array], bends: Sequence[Bend]
) -> Iterator[MeanRule]:
    """Yields products of ever more points, each along the coordinate that changes the mean most."""
    gauss = partial(_gauss, distribution, bends=bends)
    orders = np.ones(len(distribution), int)
    while np.prod(orders) <= _MOST_POINTS:
        rule = gauss(orders)
        yield MeanRule(within_reach(distribution, rule.points), rule.shares)
        trials = orders + np.eye(len(orders), dtype=int)
        # Two more points as well, since one more may change nothing by symmetry.
        means = [[gauss(orders + k * (trial - orders)).of(function) for k in (1, 2)] for trial in trials]
        orders = trials[np.argmax(np.abs(np.subtract(means, rule.of(function))).max(axis=1))]


def _finer_rules(distribution: Distribution, function: Callable[[Array], Array]) -> Iterator[MeanRule]:
    """Yields the products by their size, with those in the logarithms of wide ranges; and then samples."""
    bends = Decades(distribution, candidates(distribution)).bends
    families = [_products(distribution, function, each) for each in ([(), bends] if bends else [()])]
    yield from heapq.merge(*families, key=lambda rule: len(rule.shares))
    yield from (_of_samples(distribution, seed) for seed in range(50))


def rule_for(distribution: Distribution, function: Callable[[Array], Array], mean: float, error: float) -> MeanRule:
    """Gives the first rule that finds the `mean` of this function within the `error`, or else the nearest."""
    tried = []
    for rule in _finer_rules(distribution, function):
        tried.append((abs(rule.of(function) - mean), rule))
        if tried[-1][0] <= error:
            break
    return min(tried, key=lambda entry: entry[0])[1]
