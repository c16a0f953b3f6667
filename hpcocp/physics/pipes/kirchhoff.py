"""Pipes whose water's properties follow its temperature, or whose solid's conductivity depends on a field.

Between the mesh's mean r on an arc and the wall, conduction is steady, and so linear in the conductivity's integral:

    Theta(r) - Theta(wall) = C q

Linearised about a wall temperature, that is the exchange of `water.py` with the conductivity k at the wall, and with

    wall + (Theta(r) - Theta(wall)) / k

in place of r. Newton's method repeats it, each time with the water's properties at its latest temperature.
"""

from collections import deque
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from hpcocp.errors import InputError
from hpcocp.expr.arrays import Array
from hpcocp.expr.calculus import derivative
from hpcocp.expr.formula import Variables, symbols_of
from hpcocp.expr.pointwise import T, fields_in
from hpcocp.physics.assembled import diagonal_matrix
from hpcocp.physics.pipes.data import PipeData
from hpcocp.physics.pipes.stream import Given, Stream
from hpcocp.physics.pipes.water import PipeNetwork, TangentExchange, Water, WaterExchange
from hpcocp.physics.setting import Setting
from hpcocp.physics.term import Account, Inputs, Point, Projector, row
from hpcocp.runtime.matrix import Matrix

_TOLERANCE = 1e-11  # of the temperatures, for Newton's last step
_MOST_STEPS = 80
_KEPT = 6  # moments: the stages of a step ask again for those before them

Figures: TypeAlias = dict[str, Array]  # the numbers of each pipe, by quantity


class _Walls(NamedTuple):
    """The walls' temperatures that Newton's method has found, with all that belongs to them."""

    variables: Variables
    means: dict[str, Array]  # of each field, on the arcs
    given: Given
    resistivities: Array  # at a typical temperature
    stream: Stream
    typical: WaterExchange  # it gives the lags
    exchange: WaterExchange
    water: Water
    walls: Array
    conductivities: Array  # there
    jacobians: dict[int, "PipeJacobian"]  # by step, once they have been asked for


def _with(typical: WaterExchange, conductivities: Array) -> WaterExchange:
    coefficients = typical.coefficients._replace(resistivities=1 / conductivities)
    return WaterExchange(typical.network, coefficients, typical.resistances, typical.lags)


def _figures(network: PipeNetwork, taken: Array, water: Water, stream: Stream) -> Figures:
    """They are linear in all three, so changes give changes."""
    shares = {"transfer": stream.transfer, "reynolds": stream.reynolds, "pressure_drop": stream.pressure_drop}
    figures = {name: np.add.reduceat(values, network.firsts) for name, values in shares.items()}
    return figures | {"outlet": (water.entering + water.rises)[network.bores.ends - 1], "heat": network.by_pipe(taken)}


class NonlinearPipes:
    """The term of all pipes. Only what each node loses to the water beside it is assembled."""

    complete = False
    account: Account | None = None  # `losses` has each pipe's

    def __init__(self, setting: Setting, data: PipeData) -> None:
        self.data = data
        self.network = data.network
        self.space = setting.space
        for entry in data.entries:
            if not fields_in(entry) <= {*setting.fields}:
                raise InputError(f"{entry.key}: cannot depend on a controller's output where a pipe passes.")
        used = symbols_of(data.entries)
        self.fields = {name: index for index, name in enumerate(setting.fields) if name in used or not index}
        self.integrals = [setting.integral(k) for k in data.conductivities]
        formulas = (*data.formulas, *data.entries, *data.inlets)
        changing = {name for formula in formulas for name in formula.changing_symbols}
        self.parameters: Sequence[str] = sorted(changing - {"t", *setting.fields})
        self._follows_fields = any(map(fields_in, data.entries))  # the conductivity
        self._recent: deque[_Walls] = deque(maxlen=_KEPT)  # one for each of the latest times
        self._exchange: WaterExchange | None = None

    def part(self, x: Array, name: str) -> Array:
        """Gives a view of one field of the unknowns."""
        return x[self.fields[name] * self.space.size :][: self.space.size]

    def _near(self, wanted: WaterExchange, off: float = 0.01) -> WaterExchange:
        """Gives an exchange whose coefficients are `off` by a share at most. It is kept, as its factor is dear."""
        latest = self._exchange
        if latest and latest.resistances is wanted.resistances:
            kept, new = np.concatenate(latest.coefficients), np.concatenate(wanted.coefficients)
            if (np.abs(kept - new) <= off * new).all():
                return latest
        self._exchange = wanted
        return wanted

    def _solved(self, variables: Variables, x: Array) -> _Walls | None:
        """Gives a kept solution if it is for these very data, and else starts from the one that is nearest in time."""
        means = {name: self.network.arc_means(self.part(x, name)) for name in self.fields}
        same_time = [index for index, known in enumerate(self._recent) if known.variables["t"] == variables["t"]]
        start = self._recent[-1] if self._recent else None
        for index in same_time:
            start = self._recent[index]
            del self._recent[index]
        if start and start.variables == variables and all((start.means[name] == means[name]).all() for name in means):
            solution: _Walls | None = start
        else:
            solution = self._iterated(variables, means, start)
        if solution:
            self._recent.append(solution)
        else:
            self._recent.clear()
        return solution

    def _iterated(
        self, variables: Variables, means: dict[str, Array], start: _Walls | None, full_steps: int = 12
    ) -> _Walls | None:
        """Gives None if the conductivity is not positive on the way, or the state is not finite.

        After the `full_steps` the walls take halves, as a jump in the conductivity can make them cycle.
        """
        data, network, t = self.data, self.network, variables["t"]
        walls = seen = means[T.value]
        same_data = start and start.variables == variables
        if start and same_data:
            given, resistivities, stream, typical = start.given, start.resistivities, start.stream, start.typical
            resistances = typical.resistances
        else:
            (given, resistivities), resistances = data.given(variables), data.resistances(t)
        if start:
            walls, water = start.walls, start.water
        else:
            water = Water(np.zeros(len(walls)), np.zeros(network.count), given.inlets[network.pipe_of_segment])
        if self._follows_fields:
            at_means = data.in_solid(self.integrals, variables, means)
        conductivities = 1 / resistivities
        tolerance = _TOLERANCE * max(np.abs(seen).max(), np.abs(given.inlets).max(), 1)
        for step in range(_MOST_STEPS):
            if data.streams.has_fluid if step else not same_data:
                stream = data.streams.at(given, water.bulk)
                typical = WaterExchange(network, data.coefficients(t, stream, resistivities), resistances)
            if self._follows_fields:
                at_walls = means | {T.value: walls}
                conductivities = data.in_solid(data.conductivities, variables, at_walls)
                drops = at_means - data.in_solid(self.integrals, variables, at_walls)
                if not (conductivities > 0).all():
                    break
                near = self._near(_with(typical, conductivities))
                exchange = _with(typical, 1 / near.coefficients.resistivities)
                seen = walls + drops * exchange.coefficients.resistivities
            else:
                near, exchange = self._near(typical), typical
            correction = near.solved(*exchange.defects(water, seen, given.inlets))
            water = water.plus(correction)
            change = exchange.walls(water) - walls
            size = np.abs(np.concatenate([change, *correction])).max()
            if not np.isfinite(size):
                break
            # The first step may have had the properties of the start, which would else be handed on for ever.
            if size <= tolerance and (step or not same_data):
                found = (stream, typical, exchange, water, walls, conductivities)
                return _Walls(variables, means, given, resistivities, *found, {})
            walls = walls + change * (1 if step < full_steps else 0.5)
        return None

    def _taken(self, at: Point) -> Array:
        solution = self._solved(at.when | at.numbers(self.parameters), at.x)
        return solution.exchange.taken(solution.water) if solution else np.full(len(self.data.bores.areas), np.nan)

    def value(self, at: Point) -> Array:
        return np.asarray(self.network.spread @ self._taken(at))

    def losses(self, at: Point) -> dict[str, float]:
        """Gives the heat that each pipe takes from the solid."""
        return self.data.named(self.network.by_pipe(self._taken(at)))

    def linearised(self, at: Point) -> "PipeJacobian":
        variables = at.when | at.numbers(self.parameters)
        solution = self._solved(variables, at.x)
        jacobian = PipeJacobian(self, at.step, variables, solution)
        return solution.jacobians.setdefault(at.step, jacobian) if solution else jacobian


class PipeJacobian:
    """The derivative dq = K (the change of what the arcs see) + (the change with the parameters).

    Without a `solution`, Newton's method is far off, and any matrix leads it back.
    """

    def __init__(self, term: NonlinearPipes, step: int, variables: Variables, solution: _Walls | None) -> None:
        self._term = term
        self._network = term.network
        self._step = step
        self._variables = variables
        self.solution = solution

    @cached_property
    def figures(self) -> Figures:
        if not (solution := self.solution):
            return {}
        return _figures(self._network, solution.exchange.taken(solution.water), solution.water, solution.stream)

    @cached_property
    def _by_bulk(self) -> Stream:
        assert self.solution
        return self._term.data.streams.change(self.solution.given, self.solution.water.bulk, None, 1)

    @cached_property
    def _at_walls(self) -> tuple[WaterExchange, Water]:
        """The exchange that has the very conductivities of the walls, and its gaps."""
        solution = self.solution
        assert solution
        exchange = _with(solution.typical, solution.conductivities)
        taken = solution.exchange.taken(solution.water)
        gaps = np.divide(taken, exchange.conductances, out=np.zeros(len(taken)), where=exchange.conductances > 0)
        return exchange, solution.water._replace(gaps=gaps)

    @cached_property
    def _exchange(self) -> WaterExchange:
        data = self._term.data
        if not self.solution:
            return data.exchange(self._variables)
        by_bulk = data.coefficients(self._variables["t"], self._by_bulk, np.zeros(len(data.bores.areas)))
        return TangentExchange(*self._at_walls, by_bulk, self.solution.typical.lags_change(by_bulk))

    @cached_property
    def _by_field(self) -> dict[str, Any]:
        """The slopes of what the arcs see."""
        if not (solution := self.solution):
            return {T.value: 1.0}
        term = self._term
        at_means = term.data.in_solid(term.data.conductivities, solution.variables, solution.means)
        others = {name: self._seen_slope(solution, name) for name in term.fields if name != T.value}
        return others | {T.value: at_means / solution.conductivities}

    def _seen_slope(self, solution: _Walls, name: str) -> Array:
        slopes = [derivative(integral, name) for integral in self._term.integrals]
        at_means = self._term.data.in_solid(slopes, solution.variables, solution.means)
        at_walls = self._term.data.in_solid(slopes, solution.variables, solution.means | {T.value: solution.walls})
        return np.asarray((at_means - at_walls) / solution.conductivities)

    def _changes(self, solution: _Walls, name: str) -> tuple[Array, Water, Stream]:
        """Gives the derivatives of q, the water and the stream by a parameter. The last is at a fixed bulk."""
        data, exchange = self._term.data, self._exchange
        of_given, resistivities = data.given_slopes(name, solution.variables)
        stream = data.streams.change(solution.given, solution.water.bulk, of_given, 0)
        change = data.coefficients(solution.variables["t"], stream, resistivities)
        lags = solution.typical.lags_change(change)
        taken, moved = exchange.changes(self._at_walls[1], change._replace(resistivities=0 * resistivities), lags)
        driven = exchange.solved(self._seen_slope(solution, name), of_given.inlets)
        return taken + exchange.taken(driven), moved.plus(driven), stream

    @cached_property
    def _by_parameter(self) -> dict[str, tuple[Array, Water, Stream]]:
        solution = self.solution
        return {name: self._changes(solution, name) for name in self._term.parameters} if solution else {}

    @cached_property
    def figures_by_parameter(self) -> dict[str, Figures]:
        slopes = {}
        for name, (taken, water, stream) in self._by_parameter.items():
            shares = (fixed + slope * water.bulk for fixed, slope in zip(stream[2:], self._by_bulk[2:], strict=True))
            slopes[name] = _figures(self._network, taken, water, Stream(*stream[:2], *shares))
        return slopes

    def figure_by_means(self, quantity: str, pipe: int) -> dict[str, Array]:
        """Gives the derivatives of one figure by each field's means on the arcs."""
        network, exchange = self._network, self._exchange
        if not isinstance(exchange, TangentExchange):
            return {}
        in_pipe = network.pipe_of_segment == pipe
        on_taken = (network.pipe_of_arc == pipe) * float(quantity == "heat")
        on_bulk = in_pipe * self._by_bulk._asdict().get(quantity, 0.0)
        of_seen = exchange.pulled_back(on_taken, in_pipe * float(quantity == "outlet"), on_bulk)
        return {name: slope * of_seen for name, slope in self._by_field.items()}

    def jvp(self, dx: Array | None, du: Inputs | None) -> Array:
        taken = np.zeros(len(self._exchange.conductances))
        if dx is not None:
            means = self._network.arc_means
            seen = [slope * means(self._term.part(dx, name)) for name, slope in self._by_field.items()]
            taken += self._exchange.core(np.sum(seen, axis=0))
        if du:
            for name, (slope, _, _) in self._by_parameter.items():
                taken += slope * row(du[name], self._step)[0]
        return np.asarray(self._network.spread @ taken)

    def vjp(self, seed: Array, bar: Array, gradient: Inputs | None) -> None:
        network = self._network
        of_seen = self._exchange.core(network.arc_means(seed), transposed=True)
        for name, slope in self._by_field.items():
            self._term.part(bar, name)[:] += network.spread @ (slope * of_seen)
        if gradient:
            for name, (slope, _, _) in self._by_parameter.items():
                row(gradient[name], self._step)[0] += slope @ (network.means @ seed)

    @cached_property
    def _lumped(self) -> Array:
        return np.asarray(np.abs(self._network.spread @ (self._exchange.diagonal * self._by_field[T.value])))

    def assembled(self, response: Array, symmetric: bool) -> Matrix:
        return diagonal_matrix(self._term.space, self._lumped)

    def add_weights(self, response: Array, scale: float, total: Array) -> None:
        total += scale * self._lumped

    def projected(self, projector: Projector) -> Array:
        """Each rank has its part of the test functions' means, and all of the trial functions'."""
        tests = self._network.means @ projector.basis.T
        seen = (self._network.team.sum(tests).T * self._by_field[T.value]).T
        return np.asarray(tests.T @ self._exchange.core(seen))
