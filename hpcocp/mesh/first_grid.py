"""The first mesh of a box without cells: coarse, but with all that the case's formulas draw.

Each axis gets lines on the formulas' thresholds. Between those, the cells follow a size h(x) that grows steadily with
the distance from each thin layer, spot and heated skin.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hpcocp.case import limits
from hpcocp.case.case import Case, formulas
from hpcocp.case.schema.controls import Control
from hpcocp.case.schema.equation import Boundary, Layers
from hpcocp.case.schema.thermal import Enclosure
from hpcocp.errors import InputError
from hpcocp.expr.arrays import Array
from hpcocp.expr.formula import COORDINATES, DISTANCE, ONE, Formula, number, symbol, symbols_of
from hpcocp.expr.intervals import Interval, bounds
from hpcocp.expr.pointwise import T
from hpcocp.expr.thresholds import Thresholds, peaks, switches, thresholds
from hpcocp.mesh.sources.box import Box

_SAMPLES = np.append(0, np.geomspace(1e-10, 0.5, 300))  # from either end of a stretch, to integrate 1 / h


@dataclass(frozen=True)
class Coarseness:
    """How coarse the first grid is. Finer ones cost more, and coarser ones take more rounds."""

    cells: tuple[int, ...] = (16, 64, 125)  # grid cells of a cube in 1, 2 and 3 dimensions
    slender: float = 4  # a plate or a bar may have so many times more, to bring its cells' sides within this ratio
    graded: float = 16  # a graded grid may have so many times more,
    growths: tuple[float, ...] = (2, 3, 5, 10, 100)  # and takes the first of these ratios of neighbours that allows it
    beside_layers: float = 1 / 16  # the least size beside a thin layer, as a share of the plain one
    across: tuple[int, ...] = (4, 8, 16, 32, 64, 128)  # cells across a disc or a peak; more while a set is empty
    same_place: float = 1e-8  # thresholds closer than this share of the box are one
    at_the_face: float = 1e-4  # in mesh.boundaries, "x < 1e-6" means the face, and no strip beside it


class _Fine(NamedTuple):
    """Cells are to have this `size` from `start` to `end`."""

    start: float
    end: float
    size: float


def first_grid(case: Case, fields: Sequence[Array] = (), by: Coarseness = Coarseness()) -> Box:  # noqa: B008
    """It is laid out in the scaled coordinates, which the formulas use. `fields` has the vertices of their files."""
    table = case.tables.mesh
    assert table.box
    low, high = np.array(table.box) * table.scale
    dimension = len(low)
    ranges = _ranges(case, low, high)
    size = table.size or _plain_size(high - low, by)
    allowance = by.graded * by.cells[dimension - 1]
    of_fields, spacing = _of_fields(fields, high - low, allowance)
    size = min(size, spacing)
    sizes = np.minimum(size, (high - low) / (1 if table.size else 2))
    plain = float(np.prod(np.ceil((high - low) / sizes)))
    if plain > limits.UNKNOWNS:
        raise InputError(f"mesh.size: gives more unknowns than the limit of {limits.UNKNOWNS:,}. Use a larger one.")
    most = plain + allowance
    tolerance = by.same_place * (high - low).max()
    drawn = [_drawn(case, COORDINATES[axis], of_fields[axis], ranges, tolerance, by) for axis in range(dimension)]
    skins = [list(_skins(case, axis, drawn[axis].marks, ranges, sizes[axis])) for axis in range(dimension)]
    for axis, along in enumerate(skins):
        along += _under_spots(case, axis, ranges, sizes[axis], by.across[0])

    def grid(across: int) -> list[Array]:
        for growth in by.growths:
            lines = [_lines(*along, across, growth, by) for along in zip(drawn, skins, sizes, strict=True)]
            if math.prod(len(line) - 1 for line in lines) <= most:
                break
        return lines

    for across in by.across:
        lines = grid(across)
        if _fills_sets(case, lines) or math.prod(map(len, lines)) > by.graded * most:
            break
    marks = ((a, *(line[1:-1] / table.scale).tolist(), b) for a, b, line in zip(*table.box, lines, strict=True))
    return Box(tuple(marks), tuple((1,) * (len(line) - 1) for line in lines))


def on_thresholds(box: Box, case: Case, near: float = 0.25, by: Coarseness = Coarseness()) -> Box:  # noqa: B008
    """Gives a given grid lines on the formulas' thresholds, unless there are more of those than it has lines.

    A line that is within the share `near` of a cell moves there, as a new one would leave a sliver.
    """
    scale = case.tables.mesh.scale
    lines = [line * scale for line in box.lines]
    low, high = np.array([line[[0, -1]] for line in lines]).T
    tolerance = by.same_place * (high - low).max()
    is_changed = False
    for axis, line in enumerate(lines):
        marks = _drawn(case, COORDINATES[axis], np.zeros(0), _ranges(case, low, high), tolerance, by).marks
        places = np.interp(marks, line, np.arange(len(line)))
        nearest = np.rint(places).astype(int)
        if len(marks) <= 2 * len(line) and np.abs(line[nearest] - marks).max() > tolerance:
            lines[axis] = np.union1d(np.delete(line, nearest[np.abs(places - nearest) < near]), marks)
            is_changed = True
    marked = tuple(tuple((line / scale).tolist()) for line in lines)
    return Box(marked, tuple((1,) * (len(line) - 1) for line in lines)) if is_changed else box


def _ranges(case: Case, low: Array, high: Array) -> dict[str, Interval]:
    ranges: dict[str, Interval] = dict.fromkeys(COORDINATES, (0.0, 0.0))
    ranges |= {name: (a, b) for name, a, b in zip(COORDINATES, low, high, strict=False)}
    return ranges | {name: (value, value) for name, value in case.numbers.items()}


def _size_for(cells: float, extent: Array) -> float:
    """A box has at least two cells along each axis, so a thin one shares out the rest among its long axes."""
    longest = np.sort(extent)[::-1]
    counts = range(1, len(extent) + 1)
    return float(max((longest[:n].prod() * 2 ** (len(extent) - n) / cells) ** (1 / n) for n in counts))


def _plain_size(extent: Array, by: Coarseness) -> float:
    cells = by.cells[len(extent) - 1]
    finest, coarsest = _size_for(by.slender * cells, extent), _size_for(cells, extent)
    return float(np.clip(by.slender * extent.min() / 2, finest, coarsest))


def _of_fields(fields: Sequence[Array], extent: Array, most: float) -> tuple[list[Array], float]:
    """Gives the lines of the fields that lie on tensor grids, and a size for the others, for the `most` cells each."""
    marks = [np.zeros(0)] * len(extent)
    size = math.inf
    for points in fields:
        lines = [np.unique(along) for along in points.T[: len(extent)]]
        if math.prod(map(len, lines)) == len(points) <= most:
            marks = list(map(np.union1d, marks, lines))
        else:
            size = min(size, _size_for(min(len(points), most), extent))
    return marks, size


def _drawn(
    case: Case, name: str, given: Array, ranges: dict[str, Interval], tolerance: float, by: Coarseness
) -> Thresholds:
    """Gives the marks along one axis, with its ends and the `given` ones, and the spans of what no grid can follow."""
    low, high = ranges[name]
    tables = case.tables
    data = formulas(tuple(table for key, table in tables if key not in ("mesh", "exact", "parameters")))
    data = _in_coordinates([*data, *case.starts.values(), *tables.mesh.regions.values()], case, ranges)
    boundaries = _in_coordinates(tables.mesh.boundaries.values(), case, ranges)
    marks, spans = [given[(given > low + tolerance) & (given < high - tolerance)]], [np.zeros((0, 2))]
    for group, margin in ((data, tolerance), (boundaries, by.at_the_face * (high - low))):
        for test in _along(name, map(switches, group)):
            found = thresholds(test, name, ranges)
            marks.append(found.marks[(found.marks > low + margin) & (found.marks < high - margin)])
            spans.append(found.spans)
    spans += _peak_spans(data, name, ranges)
    inner = np.unique(np.concatenate(marks))
    all_spans = np.concatenate(spans)
    return Thresholds(
        np.concatenate([[low], inner[np.diff(inner, prepend=-np.inf) > tolerance], [high]]),
        all_spans[(np.diff(all_spans)[:, 0] > tolerance) & (np.diff(all_spans)[:, 0] < high - low)],
    )


def _in_coordinates(data: Iterable[Formula], case: Case, ranges: dict[str, Interval]) -> list[Formula]:
    """Puts for each distance that from the faces on which its boundary lies. A part of a face counts as all of it."""
    table = case.tables.mesh
    assert table.box
    data = list(data)
    distances = {}
    for name in (name for name in symbols_of(data) if name.startswith(DISTANCE)):
        depths = [
            symbol(axis) - place if place == ranges[axis][0] else number(place) - symbol(axis)
            for index, axis in enumerate(COORDINATES[: len(table.box[0])])
            for place in _faces(case, [name.removeprefix(DISTANCE)], index, ranges)
        ]
        if depths:
            distances[name] = depths
    # With one face at a time, a depth below the whole boundary is a layer under each face.
    for name, depths in sorted(distances.items()):
        data = [each for f in data for each in dict.fromkeys(f.substitute({name: depth}) for depth in depths)]
    return data


def _peak_spans(data: Iterable[Formula], name: str, ranges: dict[str, Interval]) -> Iterator[Array]:
    """Gives the starts and ends of each peak along one axis."""
    low, high = ranges[name]
    for test in _along(name, map(peaks, data)):
        ends = np.concatenate([[low], thresholds(test, name, ranges).marks, [high]])
        middles = (ends[:-1] + ends[1:]) / 2
        is_within = np.broadcast_to(bounds(test, ranges | {name: (middles, middles)})[1] > 0, middles.shape)
        yield np.column_stack([ends[:-1], ends[1:]])[is_within]


def _along(name: str, tests: Iterator[Iterator[Formula]]) -> list[Formula]:
    return [test for test in dict.fromkeys(itertools.chain.from_iterable(tests)) if name in test.symbols]


def _skins(case: Case, axis: int, marks: Array, ranges: dict[str, Interval], size: float) -> Iterator[_Fine]:
    """Gives cells of half the depth that heat reaches, at the faces that it crosses and where data jump."""
    depth = _depth(case, axis, ranges)
    if not depth < size:
        return
    tables = case.tables
    heating: tuple[Boundary | Control | Enclosure, ...] = (*tables.boundary, *tables.control, *tables.enclosure)
    walls = [name for pipe in tables.pipe for name in pipe.wall or ()]
    faces = _faces(case, [*(on for table in heating for on in table.on), *walls], axis, ranges)
    yield from (_Fine(place, place, depth / 2) for place in (*marks[1:-1], *faces))


def _under_spots(case: Case, axis: int, ranges: dict[str, Interval], size: float, across: int) -> Iterator[_Fine]:
    """Gives cells as deep as they are wide under a peak on a face. Bisection would keep them as slender as they are."""
    tables = case.tables
    assert tables.mesh.box
    others = [name for name in COORDINATES[: len(tables.mesh.box[0])] if name != COORDINATES[axis]]
    heating: tuple[Boundary | Control, ...] = (*tables.boundary, *tables.control)
    for table in heating:
        spans = [span for name in others for span in _peak_spans(formulas((table,)), name, ranges)]
        widths = [b - a for span in spans for a, b in span]
        if (width := min(widths, default=math.inf)) < size:
            yield from (_Fine(place, place, width / across) for place in _faces(case, table.on, axis, ranges))


def _faces(case: Case, names: Iterable[str], axis: int, ranges: dict[str, Interval]) -> Iterator[float]:
    """Gives the places of this axis' faces on which some of the named sets lie."""
    tables = case.tables
    name = COORDINATES[axis]
    sets = {on.removeprefix("boundary:") for on in names}
    drawn = [formula for key, formula in tables.mesh.boundaries.items() if key in sets]
    for end, place in zip(("min", "max"), map(float, ranges[name]), strict=True):
        is_axis = tables.mesh.axisymmetric and axis == 0 and place == 0
        is_named = name + end in sets or "boundary" in sets
        if not is_axis and (is_named or any(_covers_face(formula, name, place, ranges) for formula in drawn)):
            yield place


def _covers_face(formula: Formula, name: str, place: float, ranges: dict[str, Interval], inset: float = 1e-3) -> bool:
    """Tells whether a boundary may lie on the face where the coordinate `name` has this place, and not on its rim."""
    inner = {key: (a + inset * (b - a), b - inset * (b - a)) for key, (a, b) in ranges.items()}
    return any(bounds(formula, inner | {name: (place, place)}))


def _depth(case: Case, axis: int, ranges: dict[str, Interval]) -> float:
    """Gives sqrt(diffusivity * end) for the slowest material at the initial temperature; infinity if it is unknown."""
    equation = case.tables.equation
    if not case.tables.time or equation.type != "heat":
        return math.inf
    lattice = np.meshgrid(*(np.linspace(*ranges[name], 11)[1::2] for name in COORDINATES))
    known: dict[str, Any] = {"t": 0.0, **case.numbers, **dict(zip(COORDINATES, lattice, strict=True))}

    def values(datum: Any, region: str | None = None) -> Array:
        """Gives a datum's values in a region, or all that it has. Those that need a field are left out."""
        entries = datum if isinstance(datum, dict) else {region: datum}
        chosen = [entries[region]] if region in entries else entries.values()
        chosen = [f.across if isinstance(f, Layers) else f for f in chosen]
        diagonal = [f[min(axis, len(f) - 1)][min(axis, len(f) - 1)] if isinstance(f, tuple) else f for f in chosen]
        found = np.concatenate([[], *(f.evaluate(known).ravel() for f in diagonal if f.symbols <= known.keys())])
        return np.asarray(found[np.isfinite(found)])

    def typical(datum: Any, region: str | None) -> float:
        found = values(datum, region)
        return float(np.median(found[found > 0])) if (found > 0).any() else math.nan

    initial = values(equation.initial)
    known[T.value] = initial.mean() if len(initial) else 20.0
    factors = (equation.density, equation.specific_heat) if equation.density is not None else (equation.capacity, ONE)
    regions = [name for datum in (equation.conductivity, *factors) if isinstance(datum, dict) for name in datum]
    diffusivities = [
        typical(equation.conductivity, region) / math.prod(typical(factor, region) for factor in factors)
        for region in regions or ["domain"]
    ]
    duration = typical(case.end, None) * case.seconds_per_unit
    return min((math.sqrt(a * duration) for a in diffusivities if a * duration > 0), default=math.inf)


def _lines(drawn: Thresholds, skins: list[_Fine], size: float, across: int, growth: float, by: Coarseness) -> Array:
    """Shares out the integral of 1 / h evenly between each two marks. Neighbours differ by about `growth`."""
    marks = drawn.marks
    slope = math.log(growth)
    first = slope / (growth - 1)  # h at a place, over the size of the cell that starts there
    in_spans = [_Fine(a, b, (b - a) / across) for a, b in drawn.spans]
    in_skins = [_Fine(a, b, max(first * own, 1e-7 * size)) for a, b, own in skins]
    fine = np.array([_Fine(marks[0], marks[-1], size), *in_spans, *in_skins])
    stretches = list(itertools.pairwise(marks))
    layers = [_Fine(a, b, first * growth * max(b - a, by.beside_layers * size)) for a, b in stretches]
    lines = [marks[:1]]
    for index, (start, end) in enumerate(stretches):
        beside = layers[max(index - 1, 0) : index] + layers[index + 1 : index + 2]
        thin = [layer for layer in beside if growth * (layer.end - layer.start) < size]
        cuts = np.unique(np.clip([start, end, *drawn.spans.ravel()], start, end))
        offsets = np.diff(cuts)[:, None] * _SAMPLES
        x = np.unique([cuts[:-1, None] + offsets, cuts[1:, None] - offsets])
        starts, ends, sizes = np.vstack([fine, *thin]).T[:, :, None]
        h = (sizes + slope * np.abs(x - np.clip(x, starts, ends))).min(axis=0)
        cells = np.append(0, np.cumsum(np.diff(x) * 2 / (h[1:] + h[:-1])))
        count = max(1, math.ceil(cells[-1] - 0.01))
        lines += [np.interp(np.arange(1, count) / count * cells[-1], cells, x), np.array([end])]
    return np.concatenate(lines)


def _fills_sets(case: Case, lines: list[Array]) -> bool:
    """Tells whether each set by formula is true at some centroid of the grid's simplices."""
    table = case.tables.mesh
    faces = [
        [*lines[:axis], end, *lines[axis + 1 :]] for axis, line in enumerate(lines) for end in (line[:1], line[-1:])
    ]
    return all(
        any(formula.evaluate(centroids).any() for grid in grids for centroids in _centroids(grid))
        for sets, grids in ((table.regions, [lines]), (table.boundaries, faces))
        for formula in sets.values()
        if formula.symbols <= set(COORDINATES)
    )


def _centroids(lines: list[Array]) -> Iterator[dict[str, Any]]:
    """Gives those of one simplex in each grid cell at a time. A face has a single line along one axis."""
    axes = [axis for axis, line in enumerate(lines) if len(line) > 1]
    for steps in itertools.permutations(range(1, len(axes) + 1)):
        places = list(lines)
        for axis, step in zip(axes, steps, strict=True):
            places[axis] = lines[axis][:-1] + np.diff(lines[axis]) * step / (len(axes) + 1)
        yield dict.fromkeys(COORDINATES, 0.0) | dict(zip(COORDINATES, np.ix_(*places), strict=False))
