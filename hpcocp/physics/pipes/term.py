"""Heat exchange with pipes, F = R' q: the solid loses on each arc of a bore what the water takes up there."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.expr.calculus import derivative
from hpcocp.expr.formula import ZERO, Formula
from hpcocp.expr.pointwise import T, fields_in
from hpcocp.fem.separated import Course, changing_inputs, moment, tabulate
from hpcocp.physics.pipes.data import PipeData
from hpcocp.physics.pipes.kirchhoff import NonlinearPipes
from hpcocp.physics.pipes.levelling import LevelledPipes
from hpcocp.physics.pipes.wall_films import WallFilms
from hpcocp.physics.pipes.water import Coefficients, Water, WaterExchange
from hpcocp.physics.setting import Setting
from hpcocp.physics.term import Affine, Inflow, Loads, Term
from hpcocp.runtime.matrix import Combination
from hpcocp.runtime.recent import Recent

_KEPT = 3  # exchanges: a step may see two


def pipes(setting: Setting) -> Iterator[Affine | Term | Inflow]:
    if setting.tables.pipe:
        data = PipeData(setting)
        if data.streams.has_fluid or any(map(fields_in, data.entries)):
            yield (LevelledPipes if data.bores.walls.count else NonlinearPipes)(setting, data)
        else:
            yield Pipes(data)
            if transfers := [f for pipe in setting.tables.pipe if pipe.wall for f in (pipe.transfer, pipe.resistance)]:
                arrivals = [setting.activation.since(phase) for phase in range(1, setting.activation.count)]
                yield WallFilms(data, [*transfers, *arrivals])
    yield from (Inflow(pipe.inlet - T) for pipe in setting.tables.pipe)


class _AffineExchange(WaterExchange):
    """An exchange with its loads. `fed` is (inlet, pipe), and 1 where a pipe has that inlet temperature.

    It leaves out the part films * r of a meshed wall's heat, for which `WallFilms` stands.
    """

    def __init__(self, exchange: WaterExchange, fed: Array) -> None:
        super().__init__(exchange.network, exchange.coefficients, exchange.resistances)
        self.fed = fed
        self._assembled = self.network.bores.walls.own(self.coefficients.films)

    @cached_property
    def diagonal(self) -> Array:
        return np.where(self._assembled, 0, super().diagonal)

    def core(self, means: Array, transposed: bool = False) -> Array:
        return np.asarray(super().core(means, transposed) - (means.T * self._assembled).T)

    @cached_property
    def inlet_loads(self) -> list[Array]:
        """What the solid gains for each degree of each inlet temperature."""
        return [-(self.spread @ self.taken(self.solved(0.0, unit))) for unit in self.fed]


class _ExchangeDerivative:
    """The derivative of an exchange by a parameter, given that of its coefficients."""

    def __init__(self, base: _AffineExchange, change: Coefficients) -> None:
        self._base = base
        self._change = change
        self._lags = base.lags_change(change)

    def _loss(self, water: Water) -> Array:
        return np.asarray(self._base.spread @ self._base.changes(water, self._change, self._lags)[0])

    def __matmul__(self, y: Array) -> Array:
        network = self._base.network
        means = network.arc_means(y)
        assembled = network.bores.walls.own(self._change.films) * means
        return np.asarray(self._loss(self._base.solved(means)) - network.spread @ assembled)

    def transposed(self, y: Array) -> Array:
        raise NotImplementedError("a derivative by a parameter is only ever applied to the state")

    @cached_property
    def inlet_loads(self) -> list[Array]:
        return [-self._loss(self._base.solved(0.0, unit)) for unit in self._base.fed]


class Pipes:
    """The affine term of all pipes, whose matrix is a `WaterExchange`."""

    assembled = False

    def __init__(self, data: PipeData) -> None:
        self.data = data
        self.network = data.network
        self.matrix_formulas: Sequence[Formula] = data.formulas
        self.load_formulas: Sequence[Formula] = list(dict.fromkeys(data.inlets))  # most pipes share one inlet
        self.fed = np.array([[inlet == of_pipe for of_pipe in data.inlets] for inlet in self.load_formulas], float)
        self.exchanges: Recent[_AffineExchange] = Recent(self.network.team, _KEPT)

    def along(self, course: Course) -> "_PipeTimeline":
        return _PipeTimeline(self, course, self.load_formulas)

    def derivative(self, name: str) -> "_PipesDerivative | None":
        slope = _PipesDerivative(self, name)
        return slope if slope.matrix_formulas or slope.load_formulas else None


class _PipeTimeline:
    """The pipes' term at the moments of a course."""

    def __init__(self, pipes: Pipes, course: Course, inlets: Sequence[Formula]) -> None:
        self._pipes = pipes
        self._course = course
        self._signatures = changing_inputs(pipes.matrix_formulas, course)
        self.inlets = tabulate(inlets, course)
        self.matrix_separates = bool((self._signatures == self._signatures[:1]).all())

    def exchange(self, index: int) -> _AffineExchange:
        def make() -> _AffineExchange:
            return _AffineExchange(self._pipes.data.exchange(moment(self._course, index)), self._pipes.fed)

        return self._pipes.exchanges.get(self._signatures[index].tobytes(), make)

    def matrix(self, index: int, scale: float) -> Combination:
        return [(scale, self.exchange(index))] if scale else []

    def load(self, index: int, scale: float) -> Loads:
        return list(zip((scale * self.inlets[index]).tolist(), self.exchange(index).inlet_loads, strict=True))

    def losses(self, index: int, y: Array) -> dict[str, float]:
        """Gives the heat that each pipe takes from the solid."""
        network = self._pipes.network
        exchange = self.exchange(index)
        water = exchange.solved(network.arc_means(y), self.inlets[index] @ self._pipes.fed)
        return self._pipes.data.named(network.by_pipe(exchange.taken(water)))

    def signature(self) -> Array:
        return self._signatures

    def load_pieces(self) -> Sequence[Array] | None:
        return self.exchange(0).inlet_loads if self.matrix_separates else None


class _PipesDerivative:
    """The derivative of the pipes' affine term by a parameter."""

    assembled = False

    def __init__(self, pipes: Pipes, name: str) -> None:
        self.pipes = pipes
        self.name = name
        self.of_inlets = [derivative(inlet, name) for inlet in pipes.load_formulas]
        slopes = (derivative(formula, name) for formula in pipes.matrix_formulas)
        self.matrix_formulas: Sequence[Formula] = [slope for slope in slopes if slope != ZERO]
        self.load_formulas: Sequence[Formula] = [slope for slope in self.of_inlets if slope != ZERO]

    def along(self, course: Course) -> "_DerivativeTimeline":
        return _DerivativeTimeline(self, course)

    def derivative(self, name: str) -> None:
        raise NotImplementedError("Gauss-Newton needs no second derivatives")


class _DerivativeTimeline(_PipeTimeline):
    """By the product rule, the load is the inlets' slopes on the exchange, and the inlets on the exchange's slope."""

    def __init__(self, slope: _PipesDerivative, course: Course) -> None:
        super().__init__(slope.pipes, course, slope.of_inlets)
        self._slope = slope
        self._base_inlets = tabulate(slope.pipes.load_formulas, course)
        self._changes = np.hstack([self._signatures, changing_inputs(slope.matrix_formulas, course)])
        self._recent: Recent[_ExchangeDerivative] = Recent(slope.pipes.network.team, _KEPT)

    def _exchange_derivative(self, index: int) -> _ExchangeDerivative:
        def make() -> _ExchangeDerivative:
            change = self._pipes.data.slopes(self._slope.name, moment(self._course, index))
            return _ExchangeDerivative(self.exchange(index), change)

        return self._recent.get(self._changes[index].tobytes(), make)

    def matrix(self, index: int, scale: float) -> Combination:
        return [(scale, self._exchange_derivative(index))] if scale and self._slope.matrix_formulas else []

    def load(self, index: int, scale: float) -> Loads:
        loads = list(super().load(index, scale)) if self._slope.load_formulas else []
        if self._slope.matrix_formulas:
            inlets = (scale * self._base_inlets[index]).tolist()
            loads += zip(inlets, self._exchange_derivative(index).inlet_loads, strict=True)
        return loads
