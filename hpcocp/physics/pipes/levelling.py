"""Meshed walls among nonlinear pipes, whose films follow the water's temperature.

`NonlinearPipes` gives the heat R' q that the arcs lose. A wall also loses more where it is hotter than the arcs show:

    L T = H T - R' (films * R T).

That only levels its temperature, as its sum is 0. It is symmetric, and linear in the films.
"""

from functools import cached_property
from typing import cast

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.expr.pointwise import T
from hpcocp.physics.assembled import diagonal_matrix
from hpcocp.physics.pipes.data import PipeData
from hpcocp.physics.pipes.kirchhoff import NonlinearPipes, PipeJacobian
from hpcocp.physics.pipes.stream import Stream
from hpcocp.physics.pipes.walls import WallMatrices
from hpcocp.physics.pipes.water import TangentExchange
from hpcocp.physics.setting import Setting
from hpcocp.physics.term import Inputs, Point, Projector, row
from hpcocp.runtime.matrix import Matrix, summed


class LevelledPipes(NonlinearPipes):
    """The term of all pipes, of which some have a meshed wall."""

    def __init__(self, setting: Setting, data: PipeData) -> None:
        super().__init__(setting, data)
        self.matrices = WallMatrices(data.network.team, data.bores.walls)

    def unevenness(self, x: Array) -> list[Array]:
        y = self.part(x, T.value)
        return self.data.bores.walls.unevenness(y, self.network.arc_means(y))

    def value(self, at: Point) -> Array:
        if not (solution := self._solved(at.when | at.numbers(self.parameters), at.x)):
            return np.full(self.space.size, np.nan)
        levelled = self.data.bores.walls.losses(solution.exchange.coefficients.films, self.unevenness(at.x))
        return np.asarray(self.network.spread @ solution.exchange.taken(solution.water) + levelled)

    def linearised(self, at: Point) -> "_LevelledJacobian":
        return _LevelledJacobian(self, at)


class _LevelledJacobian(PipeJacobian):
    """It adds L(films) dT + L(the change of the films) T."""

    def __init__(self, term: LevelledPipes, at: Point) -> None:
        variables = at.when | at.numbers(term.parameters)
        super().__init__(term, at.step, variables, term._solved(variables, at.x))
        self._walls = term.data.bores.walls
        self._matrices = term.matrices
        self._unevenness = term.unevenness
        self._uneven = term.unevenness(at.x)

    @property
    def _films(self) -> Array:
        return self._exchange.coefficients.films

    def _films_of(self, change: Stream) -> Array:
        return self._term.data.coefficients(self._variables["t"], change, np.zeros(len(self._films))).films

    @cached_property
    def _films_by_bulk(self) -> Array:
        return self._films_of(self._by_bulk)

    @cached_property
    def _films_by_parameter(self) -> dict[str, Array]:
        segments = self._network.bores.segments
        changes = self._by_parameter.items()
        return {
            name: self._films_of(of) + self._films_by_bulk * water.bulk[segments] for name, (_, water, of) in changes
        }

    def jvp(self, dx: Array | None, du: Inputs | None) -> Array:
        network = self._network
        total = super().jvp(dx, du)
        films = np.zeros(len(self._films))
        if dx is not None:
            total += self._walls.losses(self._films, self._unevenness(dx))
        if dx is not None and self.solution and self._films_by_bulk.any():
            seen = [slope * network.arc_means(self._term.part(dx, name)) for name, slope in self._by_field.items()]
            films += self._films_by_bulk * self._exchange.solved(np.sum(seen, axis=0)).bulk[network.bores.segments]
        for name, slope in self._films_by_parameter.items() if du else ():
            films += slope * row(cast(Inputs, du)[name], self._step)[0]
        return np.asarray(total + self._walls.losses(films, self._uneven))

    def vjp(self, seed: Array, bar: Array, gradient: Inputs | None) -> None:
        network = self._network
        super().vjp(seed, bar, gradient)
        of_seed = self._unevenness(seed)
        self._term.part(bar, T.value)[:] += self._walls.losses(self._films, of_seed)
        if not isinstance(self._exchange, TangentExchange):
            return
        on_films = self._walls.by_films(of_seed, self._uneven, len(self._films))
        if self._films_by_bulk.any():
            on_bulk = network.by_segment(network.team.sum(on_films) * self._films_by_bulk)
            of_seen = self._exchange.pulled_back(np.zeros(len(on_films)), on_bulk=on_bulk)
            for name, slope in self._by_field.items():
                self._term.part(bar, name)[:] += network.spread @ (slope * of_seen)
        for name, slope in self._films_by_parameter.items() if gradient else ():
            row(cast(Inputs, gradient)[name], self._step)[0] += slope @ on_films

    def assembled(self, response: Array, symmetric: bool) -> Matrix:
        """A wall has its whole H in place of the diagonal."""
        diagonal = self._exchange.diagonal * self._by_field[T.value]
        others = diagonal_matrix(
            self._term.space, np.abs(self._network.spread @ (diagonal - self._walls.own(diagonal)))
        )
        total = summed([*self._matrices.terms(1.0, self._films), (1.0, others)])
        self._network.team.release(others)
        return total

    def projected(self, projector: Projector) -> Array:
        """It leaves out how the films of L follow the water."""
        levelled = [self._walls.losses(self._films, self._unevenness(vector)) for vector in projector.basis]
        return np.asarray(super().projected(projector) + projector.basis @ np.transpose(levelled))
