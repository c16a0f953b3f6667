"""Where the pipes meet the solid.

The wall of each segment is divided into arcs: one for each zone that it touches, and several where heat reaches the
bore unevenly. An arc sees the mean r of the mesh's temperature on it, and the solid loses the arc's heat q there.
The wall is colder than r by what the mesh is too coarse to show:

    wall = r - C q / conductivity

C couples the arcs of a segment, and those of pipes that pass within a cell or two of each other.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from hpcocp.case.case import keyed
from hpcocp.case.concrete_tables import Pipe
from hpcocp.diagnostics import Code
from hpcocp.expr.arrays import Array
from hpcocp.expr.errors import InputError, Mistakes
from hpcocp.expr.formula import COORDINATES
from hpcocp.mesh.rows import find_rows, group_rows
from hpcocp.physics.pipes.arcs import Arcs, Batch, straight_runs
from hpcocp.physics.pipes.ground import Ground, Solid
from hpcocp.physics.pipes.route import Segments, cut_into_segments
from hpcocp.physics.setting import Setting
from hpcocp.runtime.router import Router


@dataclass(frozen=True)
class Bores:
    """All ranks know these. Arrays have a row for each arc, in the order of the segments."""

    ends: Array  # for each pipe, the number of segments up to its end
    segments: Array
    areas: Array
    phases: Array  # in which the arcs' cells arrive
    materials: Array
    normals: Array  # two for each arc
    chords: Array  # from the start of the arc's segment to its end
    on_axis: dict[str, Array]  # coordinates and fields at the middle of the segment
    in_solid: dict[str, Array]  # and in a cell of the arc
    means: sparse.csr_array  # this rank's columns of R, with r = R y
    resistances: list[sparse.csr_array]  # C, in each phase


def _all_arcs(ground: Ground, tables: list[Pipe], segments: Segments, pipes: Array) -> list[Arcs]:
    """The ranks take the batches in turn, and each is sent the cells that it needs."""
    team = ground.mesh.team
    batches = [Batch(segments, members) for members in straight_runs(segments, pipes)]
    arcs = []
    for start in range(0, len(batches), team.size):
        in_turn = batches[start : start + team.size]
        pairs = [batch.cut_cells(ground) for batch in in_turn]
        router = Router(team, np.repeat(np.arange(len(pairs)), [len(rows) for rows in pairs]))
        sections, cells = np.vstack(pairs).T
        solid = Solid(*map(router.send, ground.solid(cells)))
        sections = router.send(sections)
        order = np.lexsort((*solid.vertices.T, sections))  # the same on any number of ranks
        with team.together():
            if len(order):
                batch = in_turn[team.rank]
                arcs.append(batch.arcs(ground, tables[pipes[batch.members[0]]], solid.taken(order), sections[order]))
    gathered = [found for of_rank in team.comm.allgather(arcs) for found in of_rank if found]
    return sorted(gathered, key=lambda found: found.keys[0, 0])


def _resistances(batches: list[Arcs], keys: Array, phase: int) -> sparse.csr_array:
    """A neighbour's wall counts for all of its arcs in that zone."""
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
    return sparse.csr_array(sparse.csr_array((values[met], (rows[met], columns[met])), (count, len(targets))) @ to_arcs)


def _check_wetting(setting: Setting, lengths: Array, pipes: Array, wet: Array) -> None:
    mesh = setting.space.mesh
    mistakes = Mistakes()
    for index, (key, _) in enumerate(keyed("pipe", setting.tables.pipe)):
        dry = ~wet[pipes == index]
        if dry.all():
            mistakes.add(
                f"{key}.path: its bore's wall lies outside the mesh, which spans {mesh.extent()}. Move it inside."
            )
        elif dry.any():
            length = lengths[pipes == index][dry].sum()
            mesh.team.warn(
                Code.SUSPECT_DATA, f"{key}.path: {length:.3g} m of it lie outside the mesh, and exchange no heat."
            )
    mistakes.raise_any()


def lay_bores(setting: Setting) -> Bores:
    space = setting.space
    tables = dict(keyed("pipe", setting.tables.pipe))
    if space.mesh.dimension != 3:
        key = next(iter(tables))
        raise InputError(f"{key}: a pipe needs a 3D mesh. In a section, mesh its bore and give that a robin condition.")
    ground = Ground(setting)
    routes = []
    mistakes = Mistakes()
    for key, pipe in tables.items():
        with mistakes.catch():
            routes.append(cut_into_segments(ground, key, pipe))
    mistakes.raise_any()
    segments = Segments(*map(np.concatenate, zip(*routes, strict=True)))
    counts = [len(route.lengths) for route in routes]
    pipes = np.repeat(np.arange(len(routes)), counts)
    batches = _all_arcs(ground, list(tables.values()), segments, pipes)
    wet = np.zeros(len(pipes), bool)
    for batch in batches:
        wet[batch.keys[:, 0]] = True
    _check_wetting(setting, segments.lengths, pipes, wet)

    keys, areas, phases, materials, places = map(np.concatenate, zip(*(batch[:5] for batch in batches), strict=True))
    means = sparse.vstack(
        [
            sparse.csr_array((weights, (arcs, nodes)), (arcs.max() + 1, space.total))
            for arcs, nodes, weights in (batch.means for batch in batches)
        ],
        format="csr",
    )
    in_solid = dict(zip(ground.symbols, places.T, strict=True))
    return Bores(
        ends=np.cumsum(counts),
        segments=keys[:, 0],
        areas=areas,
        phases=phases,
        materials=materials,
        normals=segments.frames[keys[:, 0], :2],
        chords=(segments.lengths[:, None] * segments.frames[:, 2])[keys[:, 0]],
        on_axis=in_solid | dict(zip(COORDINATES, segments.middles[keys[:, 0]].T, strict=True)),
        in_solid=in_solid,
        means=sparse.csr_array(means[:, space.start : space.start + space.size]),
        resistances=[_resistances(batches, keys, phase) for phase in range(setting.presence.count)],
    )
