"""The integral of a formula f(s, p) over s, as a piecewise polynomial that follows f to ten digits.

The axis is first cut wherever f may jump, bend or peak, so that no peak lies between the samples.
Then each piece is halved until its polynomial fits f at other points too, its ends among them.
Each set of values p has a row of pieces, and all rows are worked on at once.
"""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.expr.calculus import derivative, is_affine
from hpcocp.expr.formula import COMPARISONS, Formula, apply
from hpcocp.expr.intervals import bounds
from hpcocp.expr.series import Series
from hpcocp.expr.wraps import periods

_DEGREE = 9
_NODES = -np.cos(np.pi * (np.arange(_DEGREE + 1) + 0.5) / (_DEGREE + 1))  # Chebyshev's, in (-1, 1)
_TO_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True))
_CHECKS = np.array([-1, -0.57, 0, 0.31, 1])
_ROUND_OFF = 1e-14
_NOTHING = 1e-40  # an error that ends the halving in the tails of a peak
_BESIDE = 4e-12  # of |s| + 1: at this distance from a cut, a point is surely on one side of it
_SCAN = np.linspace(0, 1, 129)  # of a piece: points between which a switch is looked for
_HALVINGS = 60
_MOST_ROUGH = 20_000  # pieces of a block; only endless oscillation gets there
_BLOCKS = 4.0 ** np.arange(21)  # distances from the anchor at which the axis is always cut
_ROWS_AT_ONCE = 1024
_ZERO_ALONE = np.zeros(1)
_WHOLE_NUMBERS = np.arange(-1e4, 1e4)  # the jumps of a floor beyond these are found by halving


class Switch(NamedTuple):
    """Where `formula` passes one of the rising `levels`, the integrand may jump, bend or peak."""

    formula: Formula
    levels: Array
    is_affine: bool


class Panels(NamedTuple):
    """Holds intervals of the axis, each in one row."""

    rows: Array
    lows: Array
    highs: Array

    def take(self, which: Array) -> "Panels":
        return Panels(*(part[which] for part in self))


def _tests(node: Formula) -> Iterator[Formula]:
    """Gives what is zero at the node's jumps and kinks, or in the middle of its peak."""
    if node.operation in (*COMPARISONS, "min", "max", "clip"):
        yield from (a - b for a, b in itertools.combinations(node.args, 2))
    elif node.operation not in ("+", "where"):
        yield from node.args


def switches(formula: Formula, name: str) -> list[Switch]:
    """Lists a formula's switches, inner ones first: abs(s - 5) < 0.01 is found from the kink at 5."""
    listed: dict[tuple[Formula, int], Switch] = {}

    def add(test: Formula, levels: Array) -> None:
        low, high = bounds(test, {})
        if name in test.symbols and low < levels[-1] and high > levels[0]:
            listed.setdefault((test, id(levels)), Switch(test, levels, is_affine(test, {name})))

    for node in sorted(dict.fromkeys(formula.nodes()), key=lambda node: node.depth):
        if node.operation in ("floor", "mod"):
            add(periods(node), _WHOLE_NUMBERS)
        for test in _tests(node):
            if node.operation != "*" and not is_affine(test, {name}):
                add(derivative(test, name), _ZERO_ALONE)  # its extrema
            add(test, node.value.times if isinstance(node.value, Series) else _ZERO_ALONE)
    return list(listed.values())


def _without_cancellation(formula: Formula) -> Formula:
    """Gives the size of a formula's terms, which its round-off is proportional to."""
    if formula.operation == "+":
        return apply("+", *map(_without_cancellation, formula.args))
    if formula.operation == "*":
        sizes = [apply("abs", arg) for arg in formula.args]
        factors = enumerate(map(_without_cancellation, formula.args))
        return apply("+", *(apply("*", *sizes[:i], factor, *sizes[i + 1 :]) for i, factor in factors))
    if formula.operation == "/":
        return _without_cancellation(formula.args[0]) / apply("abs", formula.args[1])
    if formula.operation == "^" and formula.args[1].is_number and formula.args[1].value > 1:
        return _without_cancellation(formula.args[0]) * apply("abs", formula.args[0]) ** (formula.args[1] - 1)
    return apply("abs", formula)


def _beside(points: Array) -> Array:
    return _BESIDE * (np.abs(points) + 1)


class TabulatedIntegrand:
    """Prepares the formula f in the symbol `name` for a table; or its derivative by a `moved` symbol p.

    A jump of f at the place c(p) adds (f(c-) - f(c+)) dc/dp to the derivative's integral (Leibniz).
    """

    def __init__(self, formula: Formula, name: str, moved: str | None = None) -> None:
        self.name = name
        self.jumping = formula
        self.is_derivative = bool(moved)
        self.formula = derivative(formula, moved) if moved else formula
        self.size = _without_cancellation(self.formula)
        self.switches = switches(formula, name)
        self.speeds: dict[Formula, Formula] = {}  # dc/dp, for each part of f that jumps
        for node in formula.nodes():
            if moved and {name, moved} <= node.symbols and (test := _jumps_with(node)):
                self.speeds[node] = -derivative(test, moved) / derivative(test, name)


def _jumps_with(node: Formula) -> Formula | None:
    """Gives what has a fixed value at each jump of the node, if it has jumps of its own."""
    if node.operation in COMPARISONS:
        return node.args[0] - node.args[1]
    return node.args[0] if isinstance(node.value, Series) and node.value.jumps else None


class IntegralTable:
    """Tabulates the integrals from `anchor`, for each row of the values of the `others` symbols.

    It grows by whole blocks as it is used, and no piece depends on another. So all ranks and all
    runs get the same values. Beyond a place where f has no value, the integral has none.
    """

    def __init__(
        self, integrand: TabulatedIntegrand, anchor: float, others: Mapping[str, Array], tolerance: float = 1e-10
    ) -> None:
        self._tolerance = tolerance  # of f's size in a piece; a smaller one takes more pieces
        self._integrand = integrand
        self._anchor = anchor
        self._others = others
        self._row_count = max(map(len, others.values()), default=1)
        self._reach = (0, 0)  # the blocks below the anchor, and those above it
        self._covered = (np.inf, -np.inf)

    def __call__(self, points: Array, rows: Array | int = 0) -> Any:
        if not points.size:
            return points
        if not (self._covered[0] <= points.min() and points.max() < self._covered[1]):
            self._cover(points[np.isfinite(points)] - self._anchor)
        if self._row_count == 1:
            piece = self._lows[1:].searchsorted(points, side="right")
        else:  # complex numbers are ordered by their real parts first
            within = np.clip(np.nan_to_num(points), *self._covered)
            piece = self._keys.searchsorted(rows + 1j * within, side="right") - 1
        offset = points - self._middles.take(piece)
        return horner(self._powers.take(piece, axis=1), offset) + self._values.take(piece)

    def _at(self, formula: Formula, rows: Array, points: Array) -> Array:
        """Evaluates a formula at points that are given as (piece, point)."""
        variables = {name: values[rows, None] for name, values in self._others.items()}
        return np.broadcast_to(formula.evaluate(variables | {self._integrand.name: points}), points.shape)

    def _cover(self, offsets: Array) -> None:
        extents = (-offsets.min(initial=0), offsets.max(initial=0))
        needed = np.minimum(_BLOCKS.searchsorted(extents, side="right") + 1, len(_BLOCKS))
        below, above = np.maximum(needed, self._reach).tolist()
        if (below, above) == self._reach:
            return
        edges = self._anchor + np.concatenate([-_BLOCKS[:below][::-1], [0], _BLOCKS[:above]])
        batches = np.split(np.arange(self._row_count), range(_ROWS_AT_ONCE, self._row_count, _ROWS_AT_ONCE))
        with np.errstate(all="ignore"):
            parts = [self._tabulated(rows, edges) for rows in batches]
        rows, self._lows, self._middles, self._values, powers = map(np.hstack, zip(*parts, strict=True))
        degree = np.flatnonzero(powers.any(axis=1)).max(initial=0)
        self._powers = powers[: degree + 1]
        self._keys = rows + 1j * self._lows
        self._reach = (below, above)
        self._covered = (edges[0], edges[-1])

    def _tabulated(self, rows: Array, edges: Array) -> tuple[Array, ...]:
        """Gives each piece's row, lower end and middle; the integral there; and its powers about there."""
        pieces = Panels(np.repeat(rows, len(edges) - 1), *np.tile([edges[:-1], edges[1:]], len(rows)))
        for switch in self._integrand.switches:
            pieces = self._cut(pieces, switch)
        pieces, coefficients = self._fitted(pieces, edges)
        radii = (pieces.highs - pieces.lows) / 2
        orders = np.arange(_DEGREE + 1)[:, None]
        integrated = coefficients.T / (orders + 1)
        lower_half = -radii * horner(integrated, -1.0)
        upper_half = radii * horner(integrated, 1.0)
        jumps = self._jumps(pieces)
        whole = jumps + lower_half + upper_half
        is_above = pieces.lows >= self._anchor
        values = np.empty(len(whole))
        upwards = np.flatnonzero(is_above)
        downwards = np.flatnonzero(~is_above)[::-1]
        values[upwards] = _sums_before(whole[upwards], pieces.rows[upwards]) + (jumps + lower_half)[upwards]
        values[downwards] = -_sums_before(whole[downwards], pieces.rows[downwards]) - upper_half[downwards]
        return pieces.rows, pieces.lows, pieces.lows + radii, values, integrated / radii**orders

    def _cut(self, pieces: Panels, switch: Switch) -> Panels:
        """Cuts the pieces where the switch passes one of its levels, and keeps their order."""
        shares = _SCAN[[0, -1]] if switch.is_affine else _SCAN
        points = pieces.lows[:, None] * (1 - shares) + pieces.highs[:, None] * shares
        values = self._at(switch.formula, pieces.rows, points)
        passed = switch.levels.searchsorted(values)
        counts = np.abs(np.diff(passed, axis=1))
        piece, gap = (np.repeat(index, counts[counts > 0]) for index in np.nonzero(counts))
        if not len(piece):
            return pieces
        first = np.minimum(passed[piece, gap], passed[piece, gap + 1])
        levels = switch.levels[first + _places_in_runs(piece * len(shares) + gap)]
        low, high = points[piece, gap], points[piece, gap + 1]
        at_low, at_high = values[piece, gap], values[piece, gap + 1]
        if switch.is_affine:
            roots = low + (high - low) * ((levels - at_low) / (at_high - at_low))
        else:
            for _ in range(_HALVINGS):
                roots = (low + high) / 2
                at_middle = self._at(switch.formula, pieces.rows[piece], roots[:, None])[:, 0]
                before = (at_middle <= levels) == (at_low <= levels)
                low = np.where(before, roots, low)
                high = np.where(before, high, roots)
        inside = np.minimum(roots - pieces.lows[piece], pieces.highs[piece] - roots) > _beside(roots) / 2
        parents = np.append(np.arange(len(points)), piece[inside])
        lows = np.append(pieces.lows, roots[inside])
        order = np.lexsort((lows, parents))
        parents, lows = parents[order], lows[order]
        highs = np.where(np.diff(parents, append=-1) == 0, np.roll(lows, -1), pieces.highs[parents])
        return Panels(pieces.rows[parents], lows, highs).take(highs > lows)

    def _fitted(self, pieces: Panels, edges: Array) -> tuple[Panels, Array]:
        """Halves the pieces until f is a polynomial in each, and gives those in a coordinate from -1 to 1."""
        done = []
        for halving in range(_HALVINGS + 1):
            coefficients, rough = self._fit(pieces)
            blocks = (pieces.rows - pieces.rows[0]) * len(edges) + edges.searchsorted(pieces.lows, side="right")
            hopeless = rough & (np.bincount(blocks - blocks.min(), rough)[blocks - blocks.min()] > _MOST_ROUGH)
            coefficients[hopeless] = np.nan
            rough &= ~hopeless & (halving < _HALVINGS)
            done.append((*pieces.take(~rough), coefficients[~rough]))
            if not rough.any():
                break
            rows, lows, highs = pieces.take(rough)
            middles = (lows + highs) / 2
            pieces = Panels(np.tile(rows, 2), np.append(lows, middles), np.append(middles, highs))
        rows, lows, highs, coefficients = map(np.concatenate, zip(*done, strict=True))
        order = np.lexsort((lows, rows))
        return Panels(rows, lows, highs).take(order), coefficients[order]

    def _fit(self, pieces: Panels) -> tuple[Array, Array]:
        """Gives the interpolant's coefficients in each piece, and whether it misses f."""
        radii = (pieces.highs - pieces.lows)[:, None] / 2
        middles = pieces.lows[:, None] + radii
        # f may jump at the ends, so it is checked just inside them.
        checked = _CHECKS * (1 - np.minimum(_beside(np.abs(middles) + radii) / radii, 1))
        values = self._at(self._integrand.formula, pieces.rows, middles + radii * _NODES)
        checks = self._at(self._integrand.formula, pieces.rows, middles + radii * checked)
        if self._integrand.is_derivative:  # far from a peak, that of 1/cosh is 0 times an overflow
            values, checks = (np.nan_to_num(part, posinf=0, neginf=0) for part in (values, checks))
        sizes = np.abs(values).max(axis=1)
        coefficients = np.einsum("pn,cn->pc", values - values[:, :1], _TO_POWERS)
        coefficients[:, 0] += values[:, 0]
        # Without their round-off, the straight lines of a table are quicker to evaluate.
        is_straight = np.abs(coefficients[:, 2:]).sum(axis=1) <= self._tolerance / 100 * sizes
        coefficients[is_straight, 2:] = 0
        fitted = coefficients[:, :1] + horner(coefficients.T[1:, :, None], checked)
        errors = np.abs(fitted - checks).max(axis=1)
        terms = self._at(self._integrand.size, pieces.rows, middles)[:, 0]
        resolution = _ROUND_OFF * np.abs(middles[:, 0]) / radii[:, 0]  # of s itself, within the piece
        noise = _ROUND_OFF * np.nan_to_num(terms, posinf=0) + resolution * np.ptp(values, axis=1)
        is_close = errors <= self._tolerance * sizes + noise + _NOTHING
        can_be_halved = (resolution < 1) & np.isfinite(values).any(axis=1)
        return coefficients, ~is_close & can_be_halved

    def _jumps(self, pieces: Panels) -> Array:
        """Gives Leibniz's terms at the pieces' lower ends."""
        integrand = self._integrand
        speeds = np.zeros(len(pieces.rows))
        sides = pieces.lows[:, None] + _beside(pieces.lows)[:, None] * [-1, 1]
        for node, speed in integrand.speeds.items():
            flips = np.abs(np.diff(self._at(node, pieces.rows, sides)))[:, 0] > 0
            speeds[flips] = self._at(speed, pieces.rows[flips], pieces.lows[flips, None])[:, 0]
        moving = np.flatnonzero(speeds)
        speeds[moving] *= -np.diff(self._at(integrand.jumping, pieces.rows[moving], sides[moving]))[:, 0]
        return speeds


def _places_in_runs(labels: Array) -> Array:
    """Counts for each entry the equal ones that come straight before it."""
    places = np.arange(len(labels))
    return places - np.maximum.accumulate(np.where(np.diff(labels, prepend=-1) != 0, places, 0))


def _sums_before(values: Array, rows: Array) -> Array:
    """Sums for each entry the earlier ones in its row. A row's entries lie together."""
    columns = _places_in_runs(rows)
    rows = rows - rows.min()
    table = np.zeros((rows.max() + 1, columns.max() + 2))
    table[rows, columns + 1] = values
    return np.asarray(table.cumsum(axis=1)[rows, columns])


def horner(powers: Any, x: Any) -> Any:
    """Evaluates powers[0] x + powers[1] x^2 + ..."""
    total = powers[-1] * x
    for power in powers[-2::-1]:
        total += power
        total *= x
    return total
