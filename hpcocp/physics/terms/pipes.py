"""Heat exchange with pipes, F = R' q: the solid loses on a ring about each segment what the water takes up there."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from hpcocp.case.case import keyed
from hpcocp.case.concrete_tables import Pipe
from hpcocp.case.rewriting import rewritten
from hpcocp.expr.arrays import Array
from hpcocp.expr.calculus import derivative
from hpcocp.expr.errors import InputError, Mistakes
from hpcocp.expr.formula import ONE, ZERO, Formula, Variables, apply, symbol
from hpcocp.expr.pointwise import T
from hpcocp.fem.separated import Course, changing_inputs, moment, tabulate
from hpcocp.fem.space import Space
from hpcocp.physics.materials import Layout
from hpcocp.physics.presence import Presence
from hpcocp.physics.rings import lay_pipe
from hpcocp.physics.setting import Setting
from hpcocp.physics.term import Affine, Inflow, Loads
from hpcocp.physics.water import Exchange, ExchangeSlope, Network
from hpcocp.runtime.matrix import Combination
from hpcocp.runtime.recent import Recent

_LENGTH = symbol("segment:length")
_RADIUS = symbol("segment:radius")
_PHASE = symbol("segment:phase")
_STANDING = 1e-30  # W/K: the capacity rate of water that does not flow, so that nothing is divided by 0
_KEPT = 3  # exchanges: a step may see two


def pipes(setting: Setting) -> Iterator[Affine | Inflow]:
    if setting.tables.pipe:
        yield Pipes(setting)
    yield from (Inflow(pipe.inlet - T) for pipe in setting.tables.pipe)


def _across(conductivity: Any) -> Formula:
    """Of a matrix, the geometric mean along the two normals."""
    if isinstance(conductivity, Formula):
        return conductivity

    def along(normal: int) -> Formula:
        n = [symbol(f"segment:{normal}{axis}") for axis in range(3)]
        return apply("+", *(conductivity[i][j] * n[i] * n[j] for i, j in np.ndindex(3, 3)))

    return apply("sqrt", along(0) * along(1))


class _Line:
    """One pipe. Its `formulas` give each segment's capacity rate and closing share; `data` is what they depend on."""

    def __init__(self, space: Space, key: str, pipe: Pipe, conductivities: Layout[Any], presence: Presence) -> None:
        self.pipe = pipe
        self.segments = segments = lay_pipe(space, key, pipe, presence.phases.of_cell)
        self._place = segments.place | {_LENGTH.value: segments.lengths, _RADIUS.value: segments.radii}
        self._place |= {f"segment:{n}{axis}": segments.frames[:, n, axis] for n, axis in np.ndindex(2, 3)}
        self.data = [pipe.transfer, pipe.flow, pipe.capacity]
        conductivity = ONE
        for index, (value, patch) in enumerate(conductivities):
            here = space.team.max(np.isin(segments.cells, patch.members) * (segments.lengths > 0) * 1.0)
            if here.any():
                self._place[f"segment:in{index}"] = here
                conductivity = apply("where", symbol(f"segment:in{index}"), _across(value), conductivity)
                self.data += [value] if isinstance(value, Formula) else [entry for row in value for entry in row]
        # For each length: through the pipe's wall, and by steady conduction from there to the ring.
        resistance = ONE / (pipe.transfer * (math.pi * pipe.diameter))
        resistance += apply("log", _RADIUS * (2 / pipe.diameter)) / (conductivity * (2 * math.pi))
        capacity_rate = apply("max", pipe.capacity * pipe.flow, _STANDING)
        # closing = 1 - exp(-2a) = 2 tanh a / (1 + tanh a), without cancellation
        tanh = apply("tanh", _LENGTH / (resistance * capacity_rate * 2))
        closing = apply("where", apply(">", _LENGTH, 0), tanh * 2 / (tanh + 1), 0)
        if presence.count > 1:  # the water passes unchanged through what is not there yet
            self._place[_PHASE.value] = segments.phases
            closing = closing * presence.factor(_PHASE)
            self.data += [presence.since(int(phase)) for phase in np.unique(segments.phases)]
        self.formulas = [capacity_rate.labelled(key), closing.labelled(key)]

    def evaluate(self, formulas: Sequence[Formula], variables: Variables) -> Array:
        """As (formula, segment)."""
        shape = self.segments.lengths.shape
        return np.array([np.broadcast_to(f.finite({**variables, **self._place}), shape) for f in formulas])


class Pipes:
    """An Affine, whose matrix is an `Exchange`."""

    assembled = False

    def __init__(self, setting: Setting) -> None:
        space = setting.space
        tables = setting.tables.pipe
        self.lines: list[_Line] = []
        mistakes = Mistakes()
        for key, pipe in keyed("pipe", tuple(tables)):
            with mistakes.catch():
                # The ring is small, so its conductivity is about that at the water's temperature.
                at_wall = partial(rewritten, rewrite=partial(setting.typical, temperature=pipe.inlet))
                self.lines.append(
                    _Line(space, key, pipe, setting.materials.conductivity.mapped(at_wall), setting.presence)
                )
        mistakes.raise_any()
        self.matrix_formulas = [formula for line in self.lines for formula in line.data]
        self.load_formulas = list(dict.fromkeys(pipe.inlet for pipe in tables))  # most pipes share one inlet
        self.ends = np.cumsum([len(line.segments.lengths) for line in self.lines])
        inlets = np.zeros((len(self.load_formulas), self.ends[-1]))
        inlets[[self.load_formulas.index(pipe.inlet) for pipe in tables], np.append(0, self.ends[:-1])] = 1
        means = sparse.csr_array(sparse.vstack([line.segments.means for line in self.lines]))
        self.network = Network(space.team, means, sparse.csr_array(means.T), 1 - inlets.sum(axis=0), inlets)
        self.exchanges: Recent[Exchange] = Recent(space.team, _KEPT)

    def at(self, variables: Variables) -> Exchange:
        for flow in (line.pipe.flow for line in self.lines):
            if flow.finite(variables) < 0:
                place = flow.place(variables, np.array(True))
                raise InputError(f"{flow.key}: is negative{place}. To turn the flow round, reverse the path.")
        return Exchange(self.network, *np.hstack([line.evaluate(line.formulas, variables) for line in self.lines]))

    def along(self, course: Course) -> "_Timeline":
        return _Timeline(self, course, self.load_formulas)

    def derivative(self, name: str) -> "_Slope | None":
        slope = _Slope(self, name)
        return slope if slope.matrix_formulas or slope.load_formulas else None

    def outlets(self, variables: Variables, y: Array) -> dict[str, float]:
        """The water's temperature as it leaves each pipe."""
        inlets = np.array([inlet.finite(variables) for inlet in self.load_formulas])
        leaving = self.at(variables).leaving(y, inlets)
        return {line.pipe.name: float(leaving[end - 1]) for line, end in zip(self.lines, self.ends, strict=True)}


class _Timeline:
    def __init__(self, pipes: Pipes, course: Course, inlets: Sequence[Formula]) -> None:
        self._pipes = pipes
        self._course = course
        self._signatures = changing_inputs(pipes.matrix_formulas, course)
        self.inlets = tabulate(inlets, course)
        self.matrix_separates = bool((self._signatures == self._signatures[:1]).all())

    def exchange(self, index: int) -> Exchange:
        key = self._signatures[index].tobytes()
        return self._pipes.exchanges.get(key, lambda: self._pipes.at(moment(self._course, index)))

    def matrix(self, index: int, scale: float) -> Combination:
        return [(scale, self.exchange(index))] if scale else []

    def load(self, index: int, scale: float) -> Loads:
        return list(zip((scale * self.inlets[index]).tolist(), self.exchange(index).inlet_loads, strict=True))

    def losses(self, index: int, y: Array) -> dict[str, float]:
        """The heat that each pipe takes from the solid."""
        taken = np.split(self.exchange(index).taken(y, self.inlets[index]), self._pipes.ends[:-1])
        return {line.pipe.name: float(own.sum()) for line, own in zip(self._pipes.lines, taken, strict=True)}

    def signature(self) -> Array:
        return self._signatures

    def load_pieces(self) -> Sequence[Array] | None:
        return self.exchange(0).inlet_loads if self.matrix_separates else None


class _Slope:
    """An Affine: the derivative of the pipes' term by a parameter."""

    assembled = False

    def __init__(self, pipes: Pipes, name: str) -> None:
        self.pipes = pipes
        self.of_lines = [[derivative(formula, name) for formula in line.formulas] for line in pipes.lines]
        self.of_inlets = [derivative(inlet, name) for inlet in pipes.load_formulas]
        self.matrix_formulas = [slope for slopes in self.of_lines for slope in slopes if slope != ZERO]
        self.load_formulas = [slope for slope in self.of_inlets if slope != ZERO]

    def along(self, course: Course) -> "_SlopeTimeline":
        return _SlopeTimeline(self, course)

    def derivative(self, name: str) -> None:
        raise NotImplementedError("Gauss-Newton needs no second derivatives")


class _SlopeTimeline(_Timeline):
    """By the product rule, the load is the inlets' slopes on the exchange, and the inlets on the exchange's slope."""

    def __init__(self, slope: _Slope, course: Course) -> None:
        super().__init__(slope.pipes, course, slope.of_inlets)
        self._slope = slope
        self._own_inlets = tabulate(slope.pipes.load_formulas, course)
        self._recent: Recent[ExchangeSlope] = Recent(slope.pipes.network.team, _KEPT)

    def _exchange_slope(self, index: int) -> ExchangeSlope:
        def make() -> ExchangeSlope:
            lines = zip(self._pipes.lines, self._slope.of_lines, strict=True)
            slopes = np.hstack([line.evaluate(formulas, moment(self._course, index)) for line, formulas in lines])
            return ExchangeSlope(self.exchange(index), *slopes)

        return self._recent.get(self._signatures[index].tobytes(), make)

    def matrix(self, index: int, scale: float) -> Combination:
        return [(scale, self._exchange_slope(index))] if scale and self._slope.matrix_formulas else []

    def load(self, index: int, scale: float) -> Loads:
        loads = list(super().load(index, scale)) if self._slope.load_formulas else []
        if self._slope.matrix_formulas:
            inlets = (scale * self._own_inlets[index]).tolist()
            loads += zip(inlets, self._exchange_slope(index).inlet_loads, strict=True)
        return loads
