"""Where the pipes meet the solid.

The wall of each segment is divided into arcs: one for each zone that it touches, and several where heat reaches the
bore unevenly. An arc sees the mean r of the mesh's temperature on it, and the solid loses the arc's heat q there.
The wall is colder than r by what the mesh is too coarse to show:

    wall = r - C q / conductivity

C couples the arcs of a segment, and those of pipes that pass within a cell or two of each other.
"""

from collections import ChainMap
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hpcocp.case.case import keyed
from hpcocp.case.schema.pipes import Pipe
from hpcocp.diagnostics import Code
from hpcocp.errors import InputError, Mistakes
from hpcocp.expr.arrays import Array
from hpcocp.expr.formula import COORDINATES
from hpcocp.mesh.rows import find_rows, group_rows
from hpcocp.physics.pipes.arcs import Arcs, Batch, straight_runs
from hpcocp.physics.pipes.ground import CellMaterials, Ground
from hpcocp.physics.pipes.route import Segments, cut_into_segments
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


def _resistances(batches: list[Arcs], phase: int) -> Resistances:
    """Assembles C. A neighbour's wall counts for all of its arcs in that zone."""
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
    diagonal = matrix.diagonal()
    return Resistances(np.maximum(diagonal, 0), sparse.coo_array(matrix - sparse.diags_array(diagonal)))


def _check_wetting(setting: Setting, lengths: Array, pipes: Array, wet: Array) -> None:
    mesh = setting.space.mesh
    mistakes = Mistakes()
    for index, (key, _) in enumerate(keyed("pipe", setting.tables.pipe)):
        dry = ~wet[pipes == index]
        if dry.all():
            span = mesh.extent()
            mistakes.add(f"{key}.path: its bore's wall lies outside the mesh, which spans {span}. Move it inside.")
        elif dry.any():
            unit = mesh.team.units.length
            length = f"{unit(lengths[pipes == index][dry].sum()):.3g} {unit.symbol or 'm'}"
            mesh.team.warn(Code.SUSPECT_DATA, f"{key}.path: {length} of it lie outside the mesh, and exchange no heat.")
    mistakes.raise_any()


class Bores:
    """The arcs of all pipes, which all ranks know. Arrays have a row for each arc, segment by segment."""

    def __init__(self, setting: Setting) -> None:
        tables = dict(keyed("pipe", setting.tables.pipe))
        if setting.space.mesh.dimension != 3:
            advice = "In a section, mesh its bore and give that a robin condition."
            raise InputError(f"{next(iter(tables))}: a pipe needs a 3D mesh. {advice}")
        self.ground = ground = Ground(setting)
        routes = []
        mistakes = Mistakes()
        for key, pipe in tables.items():
            with mistakes.catch():
                routes.append(cut_into_segments(ground, key, pipe))
        mistakes.raise_any()
        segments = Segments(*map(np.concatenate, zip(*routes, strict=True)))
        counts = [len(route.lengths) for route in routes]
        self.ends = np.cumsum(counts)  # for each pipe, the number of segments up to its end
        pipes = np.repeat(np.arange(len(routes)), counts)
        runs = straight_runs(segments, pipes)
        degree = setting.space.degree
        tasks = [(Batch(segments, members, degree), setting.tables.pipe[pipes[members[0]]], 0) for members in runs]
        wetted = [(task, arcs) for task, arcs in zip(tasks, _all_arcs(ground, tasks), strict=True) if arcs]
        self._arcs = [arcs for _, arcs in wetted]
        self._crowded = {i: (*task[:2], arcs.sectors) for i, (task, arcs) in enumerate(wetted) if arcs.crowded}
        self.segments = np.concatenate([np.zeros(0, int), *(arcs.keys[:, 0] for arcs in self._arcs)])
        _check_wetting(setting, segments.lengths, pipes, np.isin(np.arange(len(pipes)), self.segments))
        self.areas = np.concatenate([arcs.areas for arcs in self._arcs])
        self.cells = CellMaterials(*map(np.concatenate, zip(*(arcs.cells for arcs in self._arcs), strict=True)))
        self.normals = segments.frames[self.segments, :2]
        self.chords = (segments.lengths[:, None] * segments.frames[:, 2])[self.segments]  # of the segments
        self.girths = 2 * np.pi * segments.radii[self.segments]
        self.sizes = (segments.radii.min(), segments.widths.max())  # the least radius, and the widest cell
        # These have the coordinates and fields in a cell of the arc, and at the middle of its segment.
        self.in_solid = dict(zip(ground.symbols, self.cells.places.T, strict=True))
        self.on_axis = self.in_solid | dict(zip(COORDINATES, segments.middles[self.segments].T, strict=True))
        means = sparse.vstack([arcs.means.tocsr() for arcs in self._arcs], format="csr")
        owned = slice(setting.space.start, setting.space.start + setting.space.size)
        self.means = sparse.csr_array(means[:, owned])  # this rank's columns of R, with r = R y
        self.resistances = [_resistances(self._arcs, phase) for phase in range(setting.activation.count)]

    def crowded_cells(self) -> Array:
        """Gives this rank's cells about the bores that are near a surface or another material."""
        cells = [batch.cut_cells(self.ground)[:, 1] for batch, _, _ in self._crowded.values()]
        return np.unique(np.concatenate([np.zeros(0, int), *cells]))

    def resistances_in(self, ground: Ground) -> list[Resistances]:
        """Gives C in each phase, for the same arcs among other data."""
        again = dict(zip(self._crowded, _all_arcs(ground, list(self._crowded.values())), strict=True))
        batches = [again.get(index) or arcs for index, arcs in enumerate(self._arcs)]
        return [_resistances(batches, phase) for phase in range(len(self.resistances))]
