"""Finer quadrature for data that are narrower than a cell, such as a beam, which would fall between the points.

Interval arithmetic finds the simplices in which a formula, or a step or peak within it, may vary by much of its size.
Those are halved, and their halves again, until what each could hide is a small share of the whole integral. A thin
layer lies in so many pieces that their errors add up. So two quadrature rules are compared on what is left, and it
goes on until they agree.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from hpcocp.errors import InputError
from hpcocp.expr.arrays import Array
from hpcocp.expr.formula import COMPARISONS, WRAPS, Formula, Variables
from hpcocp.expr.intervals import Interval, bounds
from hpcocp.expr.wraps import flip
from hpcocp.fem.element import quadrature
from hpcocp.fem.forms import chunks, data_degree
from hpcocp.fem.space import Space
from hpcocp.mesh import curves, geometry
from hpcocp.mesh.mesh import Patch

_SHARP = (*COMPARISONS, *WRAPS, "exp", "erf", "erfc", "tanh", "cosh", "/", "min", "max", "clip")
_ROUND_OFF = 1e-9  # of the bound
_INSET = 1e-7  # of a simplex, so that a jump along its facet is not inside it
_MOST_ROUNDS = 90
_MOST_PIECES = 300_000  # for one formula; a few seconds of work
_AT_ONCE = 4096


class Thresholds(NamedTuple):
    """These thresholds trade the work of a subdivision against what it may miss."""

    varies: float = 0.75  # of the size: the usual rule integrates less than this to a millionth
    stands_out: float = 0.02  # of the size: a fainter layer is not looked for
    guessed: tuple[float, float] = (1e5, 10)  # times what the points find: in 1D, and beyond
    hidden: float = 1e-4  # of the integral of the absolute value: the first limit for one piece,
    tighter: float = 4  # and the factor by which it falls
    accurate: float = 2e-3  # of that integral: the error that is aimed at,
    tolerated: float = 1e-2  # and the one that still counts as resolved
    seen: float = 0.05  # of the bound: where the points find less, something may lie between them
    shrunk: float = 0.8  # a bound that falls so with the pieces is an overestimate, and no peak


_USUAL = Thresholds()


class Subcells(NamedTuple):
    """Subcells are simplices within those of a patch.

    `corners` are barycentric in the `parents`, as (piece, corner, coordinate). The `distances` that take a search are
    known at the `_nodes`, as (piece, symbol, node).
    """

    parents: Array
    corners: Array
    measures: Array
    distances: Array

    def chunks(self) -> Iterator["Subcells"]:
        return (self.take(slice(first, first + _AT_ONCE)) for first in range(0, len(self.parents), _AT_ONCE))

    def take(self, which: Array | slice) -> "Subcells":
        return Subcells(*(part[which] for part in self))


def _joined(parts: Sequence[Subcells]) -> Subcells:
    return Subcells(*map(np.concatenate, zip(*parts, strict=True)))


@cache
def _nodes(count: int) -> Array:
    """Gives the corners of a simplex with so many, the middles of its edges and its centroid."""
    return np.unique(np.vstack([curves.lattice(count - 1, 2), np.full(count, 1 / count)]), axis=0)


def _between_nodes(points: Array) -> Array:
    """Gives the weights, as (point, node), that interpolate by a quadratic and a bubble."""
    nodes = _nodes(points.shape[1])
    at_points, at_nodes = (
        np.column_stack([at, curves.bubbles(at), at.prod(axis=1)])[:, : len(nodes)] for at in (points, nodes)
    )
    return np.asarray(at_points @ np.linalg.inv(at_nodes))


def sharp_parts(formula: Formula) -> list[Formula]:
    """Gives the parts of a formula that may draw a layer in space: its steps and peaks."""
    parts = (part for part in dict.fromkeys(formula.nodes()) if part.operation in _SHARP)
    return [part for part in parts if (part.args[1] if part.operation == "/" else part).space_symbols]


def jumps_in_space(formula: Formula) -> bool:
    return any(part.operation in (*COMPARISONS, "floor", "mod") for part in sharp_parts(formula))


def _size_and_spread(interval: Interval) -> tuple[Array, Array]:
    """Gives bounds on the absolute value, and on the change as a share of that. Without bounds they are inf and NaN."""
    low, high = interval
    size = np.maximum(-low, high)
    with np.errstate(invalid="ignore"):
        return size, np.where(size == 0, 0, (high - low) / size)


class Subdivision:
    """`cut` is the part of the patch that is subdivided, and `plain` the rest.

    A formula whose integral cannot be trusted in the end is refused.
    """

    def __init__(
        self, space: Space, formula: Formula, patch: Patch, variables: Variables, tuned: Thresholds = _USUAL
    ) -> None:
        self._tuned = tuned
        self._space = space
        self._formula = formula
        self._sharp_parts = [flip(part) if part.operation in WRAPS else part for part in sharp_parts(formula)]
        self._kind = patch.kind
        self._variables = variables
        self._count = space.element_of(patch.kind).dimension + 1  # of corners
        self._degree = data_degree(space) + space.mesh.axisymmetric
        self._settled = 0.0  # the integral of the bound on |formula|, over the pieces that vary little
        self._made = 0  # pieces, on all ranks
        self._height = np.inf  # the typical bound on |formula| in the others, when they were last judged
        self._searched = sorted(space.mesh.measured.searched(formula.space_symbols))
        self._done = [self._subcells(patch.members[:0], np.zeros((0, self._count, self._count)), np.zeros(0))]
        varying = [self._varying(self._whole(chunk), keep=False) for chunk in patch.chunks()]
        self._refine(*self._pooled(varying))
        self._pieces = _joined(self._done)
        self.cut = Patch(patch.kind, np.unique(self._pieces.parents))
        self.plain = Patch(patch.kind, patch.members[~np.isin(patch.members, self.cut.members)])

    def _whole(self, patch: Patch) -> Subcells:
        corners = np.broadcast_to(np.eye(self._count), (len(patch.members), self._count, self._count))
        return self._subcells(patch.members, corners, geometry.measures(self._space.mesh.corners(patch)))

    def _subcells(self, parents: Array, corners: Array, measures: Array) -> Subcells:
        return Subcells(parents, corners, measures, self._distances(self._searched, parents, corners))

    def _distances(self, names: Sequence[str], parents: Array, corners: Array) -> Array:
        """Measures at each piece's nodes alone. A search from every quadrature point would take minutes."""
        mesh, patch, nodes = self._space.mesh, Patch(self._kind, parents), _nodes(self._count)
        distances = np.zeros((len(parents), len(names), len(nodes)))
        for column, name in enumerate(names):
            rows = mesh.are_interpolated(frozenset([name]), patch)
            of_cells = mesh.variables_within(frozenset([name]), patch.take(rows), nodes @ corners[rows])
            places = mesh.positions(patch.take(~rows), nodes @ corners[~rows])
            distances[rows, column] = of_cells[name]
            distances[~rows, column] = mesh.measured.at_shared([name], places)[name]
        return distances

    def _at(self, pieces: Subcells, points: Array, more: frozenset[str] = frozenset()) -> dict[str, Array]:
        """Gives the formula's symbols of space, and `more`, at barycentric points of each piece, as (piece, point)."""
        mesh, names = self._space.mesh, self._formula.space_symbols | more
        searched = mesh.measured.searched(names)
        place = mesh.variables_within(names - searched, Patch(self._kind, pieces.parents), points @ pieces.corners)
        others = sorted(searched.difference(self._searched))
        at_nodes = np.hstack([pieces.distances, self._distances(others, pieces.parents, pieces.corners)])
        for column, name in enumerate([*self._searched, *others]):
            place[name] = np.maximum(at_nodes[:, column] @ _between_nodes(points).T, 0)
        return place

    def _stretches(self, pieces: Subcells, points: Array) -> Array:
        """Gives the Jacobian at points of each piece, over that of its straight parent."""
        mesh = self._space.mesh
        patch = Patch(self._kind, pieces.parents)
        stretches = np.ones((len(pieces.parents), len(points)))
        if (rows := mesh.are_curved(patch)).any():
            corners = mesh.corners(patch.take(rows))
            curved = curves.measures(corners, mesh.bulges(patch.take(rows)), points @ pieces.corners[rows])
            stretches[rows] = curved / geometry.measures(corners)[:, None]
        return stretches

    def _varying(self, pieces: Subcells, keep: bool) -> tuple[Subcells, Array]:
        """Gives the pieces in which the formula may vary much, each with a bound on the integral of |formula|."""
        boxes = {name: (value, value) for name, value in self._variables.items()}
        boxes |= self._space.mesh.boxes(self._formula.space_symbols, partial(self._at, pieces), self._count, _INSET)
        size, spread, _ = np.broadcast_arrays(*_size_and_spread(bounds(self._formula, boxes)), pieces.measures)
        is_bounded = np.isfinite(size)
        size = np.where(is_bounded, size, 0)  # nothing is known near a pole
        varies = spread > self._tuned.varies
        if (stands_out := ~varies & ~(spread <= self._tuned.stands_out)).any():
            for part in self._sharp_parts:
                varies |= stands_out & (_size_and_spread(bounds(part, boxes))[1] > self._tuned.varies)
        if (guessed := varies & ~is_bounded).any():
            size[guessed] = self._guessed_size(pieces.take(guessed))
        self._settled += float(size[~varies] @ pieces.measures[~varies])
        if keep:
            self._done.append(pieces.take(~varies))
        return pieces.take(varies), (size * pieces.measures)[varies]

    def _guessed_size(self, pieces: Subcells) -> Array:
        """Interval arithmetic finds no bound on 1 / (a g + b (1 - g)) where the step or peak g goes from 0 to 1."""
        points, _ = quadrature(self._count - 1, self._degree)
        values = self._formula.evaluate({**self._variables, **self._at(pieces, points)})
        greatest: Array = np.abs(np.nan_to_num(values, posinf=0, neginf=0)).max(axis=1)
        return self._tuned.guessed[self._count > 2] * greatest

    def _pooled(self, pools: list[tuple[Subcells, Array]]) -> tuple[Subcells, Array]:
        pieces, hidden = zip((self._done[0], np.zeros(0)), *pools, strict=True)
        return _joined(pieces), np.concatenate(hidden)

    def _halved(self, pieces: Subcells) -> Subcells:
        """Halves the pieces across their longest edges."""
        points = pieces.corners @ self._space.mesh.corners(Patch(self._kind, pieces.parents))
        edges = np.array(list(itertools.combinations(range(self._count), 2)))
        lengths = ((points[:, edges[:, 0]] - points[:, edges[:, 1]]) ** 2).sum(axis=2)
        ends = edges[np.argmax(lengths >= (1 - 1e-9) * lengths.max(axis=1, keepdims=True), axis=1)].T
        rows = np.arange(len(points))
        halves = []
        for end in ends:
            corners = pieces.corners.copy()
            corners[rows, end] = pieces.corners[rows, ends].mean(axis=0)
            halves.append(corners)
        return self._subcells(np.tile(pieces.parents, 2), np.concatenate(halves), np.tile(pieces.measures / 2, 2))

    def _split(self, pool: Subcells, hidden: Array, limit: float) -> tuple[Subcells, Array]:
        """Halves pieces until none can hide more than this share, or there are too many."""
        team = self._space.team
        for _ in range(_MOST_ROUNDS):
            split = hidden > limit * team.sum(self._settled + hidden.sum())
            count = team.sum(split.sum())
            self._made += 2 * count
            if not count or self._made > _MOST_PIECES:
                break
            halves = [self._varying(self._halved(pool.take(split)), keep=True)] if split.any() else []
            pool, hidden = self._pooled([(pool.take(~split), hidden[~split]), *halves])
        return pool, hidden

    def _integral(self, pool: Subcells, degree: int) -> float:
        """Gives this rank's part of the integral of |formula|."""
        points, weights = quadrature(self._count - 1, degree)
        total = 0.0
        for pieces in pool.chunks():
            values = self._formula.evaluate({**self._variables, **self._at(pieces, points)})
            total += pieces.measures @ (np.abs(np.nan_to_num(values, posinf=0, neginf=0)) @ weights)
        return total

    def _error(self, pool: Subcells, hidden: Array) -> float:
        """Gives an estimate, as a share of the integral of |formula|.

        Where the points may miss a peak, it is the bound.
        """
        team = self._space.team
        with np.errstate(over="ignore"):  # beside a pole the bound has no finite height
            settled, bound, squares = team.sum([self._settled, hidden.sum(), hidden @ (hidden / pool.measures)])
        if bound <= self._tuned.accurate * settled:
            return 0.0
        seen, by_other_rule = team.sum([self._integral(pool, degree) for degree in (self._degree, self._degree + 1)])
        height = squares / bound
        is_peak = height > self._tuned.shrunk * self._height or self._height == np.inf
        self._height = height
        if is_peak and seen < self._tuned.seen * bound:
            return float(bound / (settled + seen)) if settled + seen else np.inf
        return float(abs(seen - by_other_rule) / (settled + seen + _ROUND_OFF * bound))

    def _refine(self, pool: Subcells, hidden: Array) -> None:
        limit = self._tuned.hidden
        while True:
            made = self._made
            pool, hidden = self._split(pool, hidden, limit)
            if self._made > made or limit == self._tuned.hidden:
                error = self._error(pool, hidden)
            if error <= self._tuned.accurate or self._made > _MOST_PIECES:
                break
            limit /= self._tuned.tighter
        if error > self._tuned.tolerated:
            raise InputError(
                f"{self._formula.key}: varies too much within the mesh's cells to be integrated. Refine the mesh "
                "there, or give a thin layer as a condition on a boundary or as an [[interface]]."
            )
        self._done.append(pool.take(np.abs(np.linalg.det(pool.corners)) < 0.75))

    def _points(self, names: frozenset[str]) -> Iterator[tuple[Subcells, Array, Array, dict[str, Array]]]:
        """Gives, chunk by chunk, the rule's points, and its weights and these symbols of space as (piece, point)."""
        points, weights = quadrature(self._count - 1, self._degree)
        for pieces in self._pieces.chunks():
            place = self._at(pieces, points, names)
            turn = 2 * math.pi * place["x"] if self._space.mesh.axisymmetric else 1
            yield pieces, points, pieces.measures[:, None] * weights * turn * self._stretches(pieces, points), place

    def _samples(self, formula: Formula) -> Iterator[tuple[Subcells, Array, Array, Array]]:
        """Gives the same with the formula's values in place of the symbols."""
        for pieces, points, weights, place in self._points(formula.space_symbols):
            yield pieces, points, weights, formula.finite({**self._variables, **place})

    def points(self, names: frozenset[str]) -> Iterator[tuple[Patch, Array, Array, dict[str, Array]]]:
        """Gives, chunk by chunk, the parents, the basis as (piece, point, node), the weights, and these symbols."""
        element = self._space.element_of(self._kind)
        for pieces, points, weights, place in self._points(names):
            basis = element.values((points @ pieces.corners).reshape(-1, self._count))
            yield Patch(self._kind, pieces.parents), basis.reshape(*weights.shape, -1), weights, place

    def rules(self) -> Iterator[tuple[Patch, Array, Array]]:
        """Gives, chunk by chunk, the parents, the basis, and weights * formula."""
        for parents, basis, weights, place in self.points(self._formula.space_symbols):
            yield parents, basis, weights * self._formula.finite({**self._variables, **place})

    def peaks(self) -> Array:
        """Gives the barycentric point at which the formula's size is greatest, in each simplex that is `cut`."""
        peaks, sizes = np.zeros((len(self.cut.members), self._count)), np.zeros(len(self.cut.members))
        for pieces, points, weights, values in self._samples(self._formula):
            found = np.broadcast_to(np.abs(values), weights.shape)
            parents = self.cut.members.searchsorted(pieces.parents)
            np.maximum.at(sizes, parents, found.max(axis=1))
            best = found.max(axis=1) == sizes[parents]
            peaks[parents[best]] = np.einsum("pa,pab->pb", points[found[best].argmax(axis=1)], pieces.corners[best])
        return peaks

    def means(self, formula: Formula | None = None) -> Array:
        """Gives the mean in each simplex that is `cut`: of the formula, or of another."""
        integrals, measures = np.zeros((2, len(self.cut.members)))
        for pieces, _, weights, values in self._samples(self._formula if formula is None else formula):
            parents = self.cut.members.searchsorted(pieces.parents)
            np.add.at(integrals, parents, (weights * values).sum(axis=1))
            np.add.at(measures, parents, weights.sum(axis=1))
        return np.asarray(integrals / measures)


def means_of_several(
    space: Space, formulas: Sequence[Formula], guide: Formula, patch: Patch, variables: Variables
) -> tuple[Array, Array]:
    """Gives means as (formula, simplex), and the simplices' measures. All take the pieces that the `guide` needs."""
    subdivision = Subdivision(space, guide, patch, variables)
    table = np.zeros((len(formulas) + 1, len(patch.members)))
    order = np.argsort(space.mesh.are_curved(patch), kind="stable")  # in which the chunks come
    with space.team.together():
        for cells in chunks(space, patch, data_degree(space)):
            integrals = [(cells.weights * cells.evaluate(formula, variables)).sum(axis=1) for formula in formulas]
            places, order = np.split(order, [len(cells.nodes)])
            table[:, places] = [*integrals, cells.weights.sum(axis=1)]
        *integrals, measures = table
        means = np.divide(integrals, measures, out=np.zeros(np.shape(integrals)), where=measures > 0)
        means[:, patch.places_of(subdivision.cut)] = [subdivision.means(formula) for formula in formulas]
    return means, measures


def cell_means(space: Space, formula: Formula, patch: Patch, variables: Variables) -> tuple[Array, Array]:
    """Gives a formula's true mean in each simplex of a patch, and their measures."""
    means, measures = means_of_several(space, [formula], formula, patch, variables)
    return means[0], measures
