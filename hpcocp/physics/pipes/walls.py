"""A bore that is meshed. Each point of its wall loses transfer * (T - w) to the water beside it.

The path is cut into pieces, on which w is a straight line in the distance s from the inlet. So the water sees no more
of a piece than the line that fits T on it, and that is known by its values r at s = mean -+ deviation. Those are two
arcs, each with half of the piece's area and a segment of its own in the water's balance. The solid loses

    H T - R' (films * w),        r = R T,

where H is the matrix of a Robin condition. Its sum is what the water gains, as H and R have the same points. With one
value for a piece, a strong film would level the wall's temperature along it.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hpcocp.case.case import keyed
from hpcocp.case.schema.pipes import Pipe
from hpcocp.errors import InputError, Mistakes
from hpcocp.expr.arrays import Array
from hpcocp.expr.formula import COORDINATES
from hpcocp.fem.assembly import LocalSum
from hpcocp.fem.element import quadrature
from hpcocp.fem.forms import data_degree
from hpcocp.fem.space import Space
from hpcocp.mesh.mesh import Patch
from hpcocp.physics.pipes.channel import Channel
from hpcocp.physics.setting import Setting
from hpcocp.runtime.matrix import Matrix
from hpcocp.runtime.recent import Recent
from hpcocp.runtime.router import Router
from hpcocp.runtime.team import Team

_KEPT = 8  # matrices of each wall and phase: the stages of a step may see several, and so may their derivatives


class _Rule(NamedTuple):
    """A quadrature rule on this rank's facets of a wall."""

    nodes: Array  # (facet, node)
    basis: Array  # (point, node)
    weights: Array  # (facet, point)
    pairs: Array  # (facet, point): the pair of arcs to which it belongs


def _points(space: Space) -> tuple[Array, Array]:
    """Linear elements take their corners. H is then diagonal, so that no film makes the wall ripple."""
    corners = space.mesh.dimension
    if space.degree == 1:
        return np.eye(corners), np.full(corners, 1 / corners)
    return quadrature(corners - 1, data_degree(space))


def _owned_columns(space: Space, rows: Array, nodes: Array, values: Array, count: int) -> sparse.csr_array:
    """Sums all ranks' entries at their local `nodes`, and gives each rank the columns of those that it owns."""
    starts = np.array(space.team.comm.allgather(space.start))
    columns = space.global_index[nodes]
    router = Router(space.team, starts.searchsorted(columns, "right") - 1)
    rows, columns, values = map(router.send, (rows, columns, values))
    return sparse.csr_array((values, (rows, columns - space.start)), (count, space.size))


class Wall:
    """The arcs of one meshed bore, which all ranks know. Each piece has a pair for each phase in which it arrives."""

    def __init__(self, setting: Setting, channel: Channel) -> None:
        self.channel = channel
        self._space = space = setting.space
        team, facets, path = space.team, channel.facets, channel.path
        points, shares = _points(space)
        weights = space.mesh.weights(facets, points, shares) * channel.gains[:, None]
        along = path.feet(facets, points).along
        piece, count = channel.pieces(along, channel.spacing / space.degree)
        phases = setting.activation.count
        codes = piece * phases + setting.activation.phases.spans(facets)[0][:, None]
        present = np.flatnonzero(team.sum(np.bincount(codes.ravel(), minlength=count * phases)))
        pairs = present.searchsorted(codes)
        self._rule = rule = _Rule(space.nodes_of(facets), space.element_of("boundary").values(points), weights, pairs)

        def integrals(values: Array | float) -> Array:
            return np.asarray(team.sum(np.bincount(pairs.ravel(), (weights * values).ravel(), len(present)) * 1.0))

        areas = integrals(1.0)
        middles = integrals(along) / areas
        offsets = along - middles[pairs]
        deviations = np.sqrt(integrals(offsets**2) / areas)
        length = path.length / count
        offsets /= np.where(deviations > 1e-5 * length, deviations, np.inf)[pairs]  # one ring of nodes has no slope

        self._offsets = offsets
        sides = np.array([-1, 1])[:, None, None]
        entries = (weights / areas[pairs] * (1 + sides * offsets))[..., None] * rule.basis
        arcs = 2 * pairs + (sides > 0)
        rows, nodes, entries = np.broadcast_arrays(arcs[..., None], rule.nodes[:, None], entries)
        used = entries != 0
        self.means = _owned_columns(space, rows[used], nodes[used], entries[used], 2 * len(present))

        pieces, self.phases = np.divmod(np.repeat(present, 2), phases)
        pieces = np.unique(pieces, return_inverse=True)[1]  # some have no points
        self.areas = np.repeat(areas / 2, 2)
        # A piece stands for that stretch of the path which has its area. The arcs of a pair share their film.
        edges = channel.reached(np.append(0, np.cumsum(np.bincount(pieces, self.areas))) / areas.sum())
        starts, ends = path.at(edges[pieces]), path.at(edges[pieces + 1])
        self.middles, self.chords = (starts + ends) / 2, ends - starts
        before, after = ([dry] if dry > 1e-9 * length else [] for dry in (edges[0], path.length - edges[-1]))
        self.lengths = np.concatenate([before, np.repeat(np.diff(edges) / 2, 2), after])  # of the segments
        self.segments = len(before) + 2 * pieces + np.tile([0, 1], len(present))

    def unevenness(self, local: Array, means: Array) -> Array:
        """Gives at each point how far the `local` nodal values lie above the lines through the arcs' `means`."""
        return np.asarray(local[self._rule.nodes] @ self._rule.basis.T - self.at_points(means))

    def at_points(self, of_arcs: Array) -> Array:
        """Gives at each point the line through the values of its pair of arcs."""
        first, second = of_arcs[2 * self._rule.pairs], of_arcs[2 * self._rule.pairs + 1]
        return np.asarray((first + second + self._offsets * (second - first)) / 2)

    def add_losses(self, local: Array, transfers: Array, unevenness: Array) -> None:
        nodes, basis, weights, pairs = self._rule
        local += np.bincount(nodes.ravel(), ((weights * transfers[pairs] * unevenness) @ basis).ravel(), len(local))

    def by_films(self, products: Array) -> Array:
        """Gives this rank's part of the derivative of the integral of transfer * `products` by each arc's film."""
        by_pair = np.bincount(self._rule.pairs.ravel(), (self._rule.weights * products).ravel(), len(self.areas) // 2)
        return np.asarray(np.repeat(by_pair, 2) / (2 * self.areas))

    def matrix(self, transfers: Array) -> Matrix:
        """Gives H for these transfers of the pairs."""
        nodes, basis, weights, pairs = self._rule
        total = LocalSum(self._space, symmetric=True)
        total.add(nodes, nodes, np.einsum("fq,qa,qb->fab", weights * transfers[pairs], basis, basis))
        return total.matrix()


def _refuse_uneven_transfer(setting: Setting, key: str, pipe: Pipe, channel: Channel, most: float = 0.02) -> None:
    mesh = setting.space.mesh
    names = pipe.transfer.space_symbols
    if not names:
        return
    fault = f"{key}.transfer: is taken on the axis, so it can change along a wall but not round it."
    if not names <= {*COORDINATES}:
        raise InputError(f"{fault} Write it in x, y and z.")
    middle = mesh.centroid("boundary")
    on_axis = channel.path.at(channel.path.feet(channel.facets, middle).along[:, 0])
    places = mesh.variables(names, channel.facets, middle), dict(zip(COORDINATES, on_axis.T[..., None], strict=True))
    for t in np.linspace(setting.nodes[0], setting.nodes[-1], 5):
        there, taken = (pipe.transfer.evaluate({**setting.at_start, "t": t, **place}) for place in places)
        missed, size = mesh.team.sum(np.array([np.abs(there - taken).sum(), np.abs(there).sum()]))
        if missed > most * size:
            raise InputError(fault)


class Walls:
    """The meshed walls, by the index of their pipe. Their arcs come last among all, in this order."""

    def __init__(self, setting: Setting) -> None:
        mesh = setting.space.mesh
        self._space = setting.space
        self.of_pipe: dict[int, Wall] = {}
        others = mesh.part.exterior
        for patch in setting.walls.values():
            others = np.setdiff1d(others, patch.members)
        mistakes = Mistakes()
        for index, (key, pipe) in enumerate(keyed("pipe", setting.tables.pipe)):
            if pipe.wall:
                with mistakes.catch():
                    channel = Channel(mesh, key, pipe, setting.walls[key], Patch("boundary", others))
                    _refuse_uneven_transfer(setting, key, pipe, channel)
                    self.of_pipe[index] = Wall(setting, channel)
        mistakes.raise_any()
        self.count = sum(len(wall.areas) for wall in self.of_pipe.values())  # of the arcs

    def _split(self, of_arcs: Array) -> Iterator[tuple[Wall, Array]]:
        """Gives each wall with its part of the values of all arcs."""
        start = len(of_arcs) - self.count
        for wall in self.of_pipe.values():
            yield wall, of_arcs[start:][: len(wall.areas)]
            start += len(wall.areas)

    def transfers(self, films: Array) -> Iterator[tuple[Wall, Array]]:
        """Gives each wall with the mean transfers of its pairs."""
        return ((wall, (own / wall.areas).reshape(-1, 2).mean(axis=1)) for wall, own in self._split(films))

    def unevenness(self, y: Array, means: Array) -> list[Array]:
        local = self._space.with_ghosts(y)
        return [wall.unevenness(local, own) for wall, own in self._split(means)]

    def ranges(self, wetted: Array, shares: Array, unevenness: list[Array]) -> dict[int, Array]:
        """Gives for each pipe the least and the greatest temperature that its water touches, round the whole bore.

        `wetted` has its mean on each arc, or NaN before the arc is there. These `shares` of the unevenness reach it.
        """
        ranges = {}
        parts = zip(self.of_pipe, self._split(wetted), self._split(shares), unevenness, strict=True)
        for index, (wall, means), (_, reaching), uneven in parts:
            touched = wall.at_points(means) + wall.at_points(reaching) * uneven
            greatest = [np.nanmax(sign * touched, initial=-np.inf) for sign in (-1, 1)]
            ranges[index] = self._space.team.max(np.array(greatest)) * [-1, 1]
        return ranges

    def losses(self, films: Array, unevenness: list[Array]) -> Array:
        """Gives L y of `levelling.py`, from the `unevenness` of y."""
        local = np.zeros(self._space.local_size)
        for (wall, transfers), of_wall in zip(self.transfers(films), unevenness, strict=True):
            wall.add_losses(local, transfers, of_wall)
        return self._space.accumulate(local)

    def by_films(self, left: list[Array], right: list[Array], count: int) -> Array:
        """Gives this rank's part of the derivative of x' L y by all `count` films, from the unevenness of x and y."""
        slopes = [wall.by_films(a * b) for wall, a, b in zip(self.of_pipe.values(), left, right, strict=True)]
        return np.concatenate([np.zeros(count - self.count), *slopes])

    def own(self, of_arcs: Array) -> Array:
        """Gives the values of the walls' arcs, and 0 on the others."""
        return np.asarray(of_arcs * (np.arange(len(of_arcs)) >= len(of_arcs) - self.count))


class WallMatrices:
    """Keeps the latest matrices H. They end with their model, whereas the walls serve all time grids."""

    def __init__(self, team: Team, walls: Walls) -> None:
        self._walls = walls
        self._recent: Recent[Matrix] = Recent(team, _KEPT * sum(len(set(w.phases)) for w in walls.of_pipe.values()))

    def terms(self, scale: float, films: Array) -> list[tuple[float, Matrix]]:
        """Gives scale * H. A film that is the same all along a wall only scales a matrix."""
        terms = []
        for wall, transfers in self._walls.transfers(films):
            for phase in np.unique(wall.phases):
                arrived = transfers * (wall.phases[::2] == phase)
                if scale and (size := np.abs(arrived).max()):
                    shape = np.round(arrived / size, 14)
                    matrix = self._recent.get((wall, shape.tobytes()), partial(wall.matrix, shape))
                    terms.append((scale * size, matrix))
        return terms
