"""Where the pipes meet the solid.

The wall of each segment is divided into arcs: one for each zone that it touches, and several where heat reaches the
bore unevenly. An arc sees the mean r of the mesh's temperature on it, and the solid loses the arc's heat q there.
The wall is colder than r by what the mesh is too coarse to show:

    wall = r - C q / conductivity

C couples the arcs of a segment, and those of pipes that pass within a cell or two of each other. A wall that is
meshed has C = 0.
"""

from collections import ChainMap
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hpcocp.case.case import keyed
from hpcocp.case.schema.pipes import Pipe
from hpcocp.diagnostics import Code
from hpcocp.errors import Mistakes
from hpcocp.expr.arrays import Array
from hpcocp.expr.formula import COORDINATES
from hpcocp.mesh.rows import find_rows, group_rows
from hpcocp.physics.pipes.arcs import Arcs, Batch, straight_runs
from hpcocp.physics.pipes.ground import CellMaterials, Ground
from hpcocp.physics.pipes.route import Segments, cut_into_segments
from hpcocp.physics.pipes.walls import Wall, Walls
from hpcocp.physics.setting import Setting
from hpcocp.runtime.router import Router


class Resistances(NamedTuple):
    """The matrix C between the arcs, in two parts."""

    diagonal: Array
    mutual: sparse.coo_array


def _all_arcs(ground: Ground, tasks: list[tuple[Batch, Pipe, int]]) -> list[Arcs | None]:
    """Finds the arcs of each batch. The ranks take the batches in turn, and each is sent the cells that it needs."""
    team = ground.mesh.team
    arcs = {}
    for start in range(0, len(tasks), team.size):
        in_turn = tasks[start : start + team.size]
        pairs = [batch.cut_cells(ground) for batch, _, _ in in_turn]
        router = Router(team, np.repeat(np.arange(len(pairs)), [len(rows) for rows in pairs]))
        sections, cells = np.vstack(pairs).T
        solid = CellMaterials(*map(router.send, ground.solid(cells)))
        sections = router.send(sections)
        order = np.lexsort((*solid.vertices.T, sections))  # the same on any number of ranks
        with team.together():
            if len(order):
                batch, pipe, sectors = in_turn[team.rank]
                arcs[start + team.rank] = batch.arcs(ground, pipe, solid.taken(order), sections[order], sectors)
    gathered = ChainMap(*team.comm.allgather(arcs))
    return [gathered.get(index) for index in range(len(tasks))]


def _resistances(batches: list[Arcs], phase: int, total: int) -> Resistances:
    """Assembles C for a `total` of arcs. A neighbour's wall counts for all of its arcs in that zone."""
    if not batches:
        return Resistances(np.zeros(total), sparse.coo_array((total, total)))
    keys = np.concatenate([batch.keys for batch in batches])
    count = len(keys)
    first, wall = group_rows(keys[:, :2])
    targets = np.vstack([keys, np.column_stack([keys[first, :2], np.full(len(first), -1)])])
    to_arcs = sparse.vstack([sparse.eye_array(count), sparse.csr_array((np.ones(count), (wall, np.arange(count))))])
    parts = [(np.zeros(0, int), np.zeros((0, 3), int), np.zeros(0))]
    for batch, start in zip(batches, np.cumsum([0, *(len(batch.keys) for batch in batches)]), strict=False):
        if begun := [since for since in batch.resistances if since <= phase]:
            rows, of_columns, values = batch.resistances[max(begun)]
            parts.append((start + rows, of_columns, values))
    rows, of_columns, values = map(np.concatenate, zip(*parts, strict=True))
    columns = find_rows(of_columns + 1, targets + 1)
    met = columns >= 0
    matrix = sparse.csr_array((values[met], (rows[met], columns[met])), (count, len(targets))) @ to_arcs
    matrix.resize((total, total))
    diagonal = matrix.diagonal()
    return Resistances(np.maximum(diagonal, 0), sparse.coo_array(matrix - sparse.diags_array(diagonal)))


def _check_wetting(setting: Setting, lengths: Array, pipes: Array, wet: Array) -> None:
    mesh = setting.space.mesh
    mistakes = Mistakes()
    for index, (key, pipe) in enumerate(keyed("pipe", setting.tables.pipe)):
        dry = ~wet[pipes == index]
        if pipe.wall:
            continue
        if dry.all():
            fault = f"its bore's wall lies outside the mesh, which spans {mesh.extent()}."
            if pipe.diameter > np.take(mesh.high - mesh.low, mesh.part.axes).min():
                mistakes.add(f'{key}.diameter: is {pipe.diameter:g} m, so {fault} Give it its unit, as in "8 mm".')
            else:
                mistakes.add(f"{key}.path: {fault} Move it inside.")
        elif dry.any():
            unit = mesh.team.units.length
            length = f"{float(unit.number(lengths[pipes == index][dry].sum(), '.3g')):g} {unit.symbol or 'm'}"
            mesh.team.warn(Code.SUSPECT_DATA, f"{key}.path: {length} of it lie outside the mesh, and exchange no heat.")
    mistakes.raise_any()


class _Rows(NamedTuple):
    """Arrays with a row for each of some arcs."""

    segments: Array  # counted along the arc's own pipe
    pipes: Array
    areas: Array
    materials: Array  # -1 on a meshed wall, which needs no conductivity
    phases: Array
    places: Array  # the values of `Ground.symbols` in one of its cells
    normals: Array
    middles: Array  # of its segment
    chords: Array


def _rows_of_wall(wall: Wall, pipe: int, symbols: int) -> _Rows:
    count = len(wall.areas)
    unused = np.zeros((count, symbols)), np.zeros((count, 2, 3))
    pipes, materials = np.full(count, pipe), np.full(count, -1)
    return _Rows(wall.segments, pipes, wall.areas, materials, wall.phases, *unused, wall.middles, wall.chords)


class Bores:
    """The arcs of all pipes, which all ranks know. Arrays have a row for each arc; those of meshed `walls` are last.

    `lengths` has a row for each segment, one pipe after the other.
    """

    def __init__(self, setting: Setting) -> None:
        tables = setting.tables.pipe
        self.ground = ground = Ground(setting)
        routes = {}
        mistakes = Mistakes()
        with mistakes.catch():
            self.walls = Walls(setting)
        for index, (key, pipe) in enumerate(keyed("pipe", tables)):
            if not pipe.wall:
                with mistakes.catch():
                    routes[index] = cut_into_segments(ground, key, pipe)
        mistakes.raise_any()
        walls = self.walls.of_pipe
        lengths = [(routes | walls)[index].lengths for index in range(len(tables))]
        self.lengths = np.concatenate(lengths)
        self.ends = np.cumsum([len(of_pipe) for of_pipe in lengths])  # for each pipe, the segments up to its end
        self._arcs: list[Arcs] = []
        self._crowded: dict[int, tuple[Batch, Pipe, int]] = {}
        self.sizes = (np.inf, 0.0)  # the least radius, and the widest cell
        parts = [self._unmeshed(setting, routes)] if routes else []
        parts += [_rows_of_wall(wall, index, len(ground.symbols)) for index, wall in walls.items()]
        rows = _Rows(*map(np.concatenate, zip(*parts, strict=True)))
        self.segments = np.append(0, self.ends)[rows.pipes] + rows.segments
        self.areas, self.materials, self.phases = rows.areas, rows.materials, rows.phases
        self.normals, self.chords = rows.normals, rows.chords
        self.girths = np.pi * np.array([pipe.diameter for pipe in tables])[rows.pipes]
        # These have the coordinates and fields in a cell of the arc, and at the middle of its segment.
        self.in_solid = dict(zip(ground.symbols, rows.places.T, strict=True))
        self.on_axis = self.in_solid | dict(zip(COORDINATES, rows.middles.T, strict=True))
        owned = slice(setting.space.start, setting.space.start + setting.space.size)
        means = [sparse.vstack([arcs.means.tocsr() for arcs in self._arcs], format="csr")[:, owned]] if routes else []
        means += [wall.means for wall in walls.values()]
        self.means = sparse.csr_array(sparse.vstack(means))  # this rank's columns of R, with r = R y
        phases = range(setting.activation.count)
        self.resistances = [_resistances(self._arcs, phase, len(self.areas)) for phase in phases]

    def _unmeshed(self, setting: Setting, routes: dict[int, Segments]) -> _Rows:
        """Finds the arcs of the pipes with these indices."""
        segments = Segments(*map(np.concatenate, zip(*routes.values(), strict=True)))
        pipes = np.repeat(list(routes), [len(route.lengths) for route in routes.values()])
        runs = straight_runs(segments, pipes)
        degree = setting.space.degree
        tasks = [(Batch(segments, members, degree), setting.tables.pipe[pipes[members[0]]], 0) for members in runs]
        wetted = [(task, arcs) for task, arcs in zip(tasks, _all_arcs(self.ground, tasks), strict=True) if arcs]
        self._arcs = [arcs for _, arcs in wetted]
        self._crowded = {i: (*task[:2], arcs.sectors) for i, (task, arcs) in enumerate(wetted) if arcs.crowded}
        self.sizes = (segments.radii.min(), segments.widths.max())
        of_arcs = np.concatenate([np.zeros(0, int), *(arcs.keys[:, 0] for arcs in self._arcs)])
        _check_wetting(setting, segments.lengths, pipes, np.isin(np.arange(len(pipes)), of_arcs))
        cells = CellMaterials(*map(np.concatenate, zip(*(arcs.cells for arcs in self._arcs), strict=True)))
        return _Rows(
            of_arcs - pipes.searchsorted(pipes[of_arcs]),
            pipes[of_arcs],
            np.concatenate([arcs.areas for arcs in self._arcs]),
            cells.materials,
            cells.phases,
            cells.places,
            segments.frames[of_arcs, :2],
            segments.middles[of_arcs],
            (segments.lengths[:, None] * segments.frames[:, 2])[of_arcs],
        )

    def crowded_cells(self) -> Array:
        """Gives this rank's cells about the bores that are near a surface or another material."""
        cells = [batch.cut_cells(self.ground)[:, 1] for batch, _, _ in self._crowded.values()]
        return np.unique(np.concatenate([np.zeros(0, int), *cells]))

    def resistances_in(self, ground: Ground) -> list[Resistances]:
        """Gives C in each phase, for the same arcs among other data."""
        again = dict(zip(self._crowded, _all_arcs(ground, list(self._crowded.values())), strict=True))
        batches = [again.get(index) or arcs for index, arcs in enumerate(self._arcs)]
        return [_resistances(batches, phase, len(self.areas)) for phase in range(len(self.resistances))]
