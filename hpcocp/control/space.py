"""All controls of a case as one distributed vector, with their bounds, costs and inner product."""

import copy
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np

from hpcocp.control.block import ControlBlock, within_ratings
from hpcocp.control.regularisation import Regularisation
from hpcocp.expr.arrays import Array, Operator
from hpcocp.expr.formula import ZERO, Formula
from hpcocp.physics.activation.clock import Numbers
from hpcocp.physics.term import Inputs
from hpcocp.runtime.team import Team


def at_knots(name: str) -> str:
    """Gives the name among the inputs of a control's values at its knots."""
    return f"{name}:knots"


class Controls:
    """A rank's vector holds its vertices of each control that varies in space; rank 0 also holds the others.

    The inputs have the values at the knots of those that are `read_at_knots`, beside their means over the steps.
    `value` is the sum of the objectives that are formulas in the numbers alone. It serves only for their curvature.
    """

    def __init__(
        self,
        team: Team,
        blocks: Sequence[ControlBlock],
        defaults: Numbers,
        moving: Collection[str] = (),
        read_at_knots: Collection[str] = (),
        value: Formula = ZERO,
    ) -> None:
        self.value = value
        self.read_at_knots = read_at_knots
        self.defaults = defaults
        of_knots = {name for block in blocks for name in block.timing.parameters}
        self.moving = sorted({*moving, *of_knots})  # the controls that move times
        self.rated = [block for block in blocks if block.ratings]
        self._numbers = {*self.moving, *(name for block in self.rated for name in block.ratings)}
        self.costless = any(block.costless for block in blocks)
        self.sparse = team.any([block.sparsity.any() for block in blocks])
        self.objective_size = 1.0  # see `scaled`
        self.team = team
        self.blocks = blocks
        self._ends = np.cumsum([0, *(block.shape[0] * block.shape[1] for block in self._held)])
        self.size = int(self._ends[-1])
        self.bounded = team.any([np.isfinite(bound).any() for b in blocks for bound in (b.lower, b.upper)])

    @property
    def _held(self) -> list[ControlBlock]:
        return [block for block in self.blocks if block.vertices or self.team.rank == 0]

    @property
    def regularisation(self) -> Regularisation:
        return Regularisation(self)

    def _with_blocks(self, changed: Callable[[ControlBlock], ControlBlock]) -> Self:
        controls = copy.copy(self)
        controls.blocks = [changed(block) for block in self.blocks]
        return controls

    def scaled(self, objective_size: float, typical: Mapping[str, float]) -> Self:
        """Gives the same controls, where a `typical` change of a costless one weighs as much as the whole objective."""
        controls = self._with_blocks(lambda block: block.scaled(objective_size, typical[block.name]))
        controls.objective_size = objective_size
        return controls

    def smoothed(self, smoothness: Mapping[str, float], jump_costs: Mapping[str, Sequence[float]]) -> Self:
        """Gives the same controls, where those that are named have this smoothness, or these costs of their jumps."""
        return self._with_blocks(lambda block: block.smoothed(smoothness.get(block.name), jump_costs.get(block.name)))

    def capped(self, name: str, least: float, most: float) -> Self:
        """Gives the same controls, where the named one has these bounds too, as far as its own allow."""
        controls = self._with_blocks(copy.copy)
        controls.rated = [block for block in controls.blocks if block.ratings]
        (block,) = (block for block in controls.blocks if block.name == name)
        block.lower, block.upper = (np.clip(bound, block.lower, block.upper) for bound in (least, most))
        return controls

    def unregularised(self) -> Self:
        """Gives the same controls, which add nothing to the objective."""
        return self._with_blocks(ControlBlock.unregularised)

    def each(self, *vectors: Array) -> Iterator[tuple[Any, ...]]:
        """Yields each block that this rank holds, with a view of it in each vector."""
        for block, start, end in zip(self._held, self._ends, self._ends[1:], strict=False):
            yield block, *(vector[start:end].reshape(block.shape) for vector in vectors)

    def starts(self) -> dict[str, int]:
        """Tells where each block that this rank holds begins."""
        return {block.name: int(start) for block, start in zip(self._held, self._ends, strict=False)}

    def flat(self, datum: Callable[[ControlBlock], Array | float]) -> Array:
        """Gives a datum of the blocks as a new vector."""
        vector = np.empty(self.size)
        for block, view in self.each(vector):
            view[:] = datum(block)
        return vector

    @property
    def weights(self) -> Array:
        return self.flat(lambda block: block.weights)

    @property
    def lower(self) -> Array:
        return self.flat(lambda block: block.lower)

    @property
    def upper(self) -> Array:
        return self.flat(lambda block: block.upper)

    @property
    def cost(self) -> Array:
        return self.flat(lambda block: block.cost)

    @property
    def reference(self) -> Array:
        return self.flat(lambda block: block.reference)

    def ones(self, name: str) -> Array:
        """Gives the vector that is 1 for this control, and 0 for the others."""
        return self.flat(lambda block: block.name == name)

    def unpack(self, u: Array) -> dict[str, Array]:
        """Gives every control on every rank."""
        inputs = {block.name: view for block, view in self.each(u)}
        if self.team.size > 1 and (shared := [block.name for block in self.blocks if not block.vertices]):
            inputs |= self.team.broadcast({name: inputs.get(name) for name in shared})
        return inputs

    def numbers(self, u: Array) -> Numbers:
        """Gives the values of the controls that move times or bounds, on every rank."""
        local = {block.name: float(view[0, 0]) for block, view in self.each(u) if block.name in self._numbers}
        return self.team.broadcast(local) if self._numbers else local

    def inputs(self, u: Array) -> dict[str, Array]:
        """Gives what the steps see: a control with knots acts by its mean over each."""
        return self._spread(self.unpack(self.loads(u)), self.numbers(u))

    def _spread(self, values: dict[str, Array], numbers: Numbers) -> dict[str, Array]:
        means = {b.name: b.timing.spread(numbers) @ values[b.name] for b in self.blocks if b.timing.has_knots}
        return values | means | {at_knots(name): values[name] for name in self.read_at_knots}

    def by_moving_knots(self, u: Array) -> Iterator[tuple[str, str, Array]]:
        """Yields a control, a parameter that moves its knots, and the derivative of its input by that."""
        if any(block.timing.moves_over_steps for block in self.blocks):
            values = self.unpack(u)
            numbers = self.numbers(u)
            for block in self.blocks:
                slopes = block.timing.by_parameter(values[block.name], numbers)
                yield from ((block.name, name, slope) for name, slope in slopes.items())

    def input_changes(self, u: Array, v: Array) -> dict[str, Array]:
        """Gives the derivative of `inputs` at u, along v."""
        changes = self._spread(self.unpack(v), self.numbers(u))
        for control, parameter, slope in self.by_moving_knots(u):
            changes[control] += changes[parameter][0, 0] * slope
        return changes

    def pack(self, inputs: Inputs) -> Array:
        return self.flat(lambda block: inputs[block.name])

    def dot(self, a: Array, b: Array, power: int = 0) -> float:
        """Gives the L2 inner product, weighted by this power of the metric."""
        total = 0.0
        for block, x, y in self.each(a, b):
            factor = block.metric**power if power else np.ones((1, 1))
            if factor.size == 1:
                total += factor[0, 0] * (block.time_weights @ np.einsum("ti,ti,i->t", x, y, block.space_weights))
            else:
                total += block.integral(x * y * factor)
        return float(self.team.sum(total))

    def norm(self, gradient: Array) -> float:
        """Gives a gradient's norm. Its square has the unit of the objective, whatever the units of the controls."""
        return float(np.sqrt(self.dot(gradient, gradient, power=-1)))

    def clip(self, u: Array) -> Array:
        """Projects onto the bounds, in place. Where a bound names a rating, the control gives way to that."""
        for block, view in self.each(u):
            np.clip(view, block.lower, block.upper, out=view)
        if self.rated:
            numbers = within_ratings(self.rated, self.numbers(u))
            own = {block.name: block.rated_at(numbers) for block in self.rated}
            for block, view in self.each(u):
                if block.ratings:
                    np.clip(view, own[block.name].lower, own[block.name].upper, out=view)
        return u

    def times_metric(self, v: Array, power: float = 1) -> Array:
        result = np.empty_like(v)
        for block, view, out in self.each(v, result):
            np.multiply(view, block.metric**power, out=out)
        return result

    def blocked(self, u: Array, gradient: Array) -> Array:
        """Tells where the gradient pushes against an active bound."""
        mask = np.empty(self.size, bool)
        for block, x, g, out in self.each(u, gradient, mask):
            out[:] = ((x <= block.lower) & (g >= 0)) | ((x >= block.upper) & (g <= 0))
        return mask

    def stationarity(self, u: Array, gradient: Array) -> float:
        """Gives the norm of the gradient, zeroed where it is blocked."""
        free = np.where(self.blocked(u, gradient), 0, gradient) if self.bounded else gradient
        for block, x, slope in self.each(u, free) if self.bounded and self.costless else ():
            if block.costless:  # a linear program's value may stay a hair off its bound, and can gain only that far
                np.clip(slope, block.metric * (x - block.upper), block.metric * (x - block.lower), out=slope)
        return self.norm(free)

    # The projection formula u = clip(q), for the methods that are built on it.

    def unclipped(self, u: Array, gradient: Array) -> Array:
        """Gives q = reference - (B'p + price) / cost."""
        q = self.times_metric(gradient, -1)
        return np.subtract(u, q, out=q)

    def admissible(self, q: Array) -> Array:
        """Gives the vector that stands for the control clip(q). It may overwrite `q`."""
        return self.clip(q)

    def loads(self, u: Array) -> Array:
        """Gives the nodal values that enter the state equation."""
        return u

    def load_slope(self, q: Array) -> Operator:
        """Gives the derivative of loads(admissible(q))."""
        inactive = self.clip(q.copy()) == q
        return lambda v: v * inactive

    def bregman(self, q: Array, moved: Array) -> float:
        """Tells how far the conjugate of the cost lies above its tangent at q."""
        old = self.clip(q.copy())
        new = self.clip(moved.copy())
        return self.dot(self.times_metric(new - old), moved - (old + new) / 2)


class Derivative:
    """What a sweep adds derivatives by the inputs to, at the control `u`."""

    def __init__(self, controls: Controls, u: Array) -> None:
        self._controls = controls
        self._u = u
        self._vector = np.zeros(controls.size)
        views = {block.name: view for block, view in controls.each(self._vector)}
        self._by_value = {b.name: views[b.name] if b.name in views else np.zeros(b.shape) for b in controls.blocks}
        self.by_input = self._by_value | {
            b.name: np.zeros((b.timing.steps, b.shape[1])) for b in controls.blocks if b.timing.has_knots
        }
        self.by_input |= {at_knots(name): np.zeros_like(self._by_value[name]) for name in controls.read_at_knots}

    def gradient(self) -> Array:
        """Gives the L2 gradient. Ask for it once."""
        controls = self._controls
        numbers = controls.numbers(self._u)
        for control, parameter, slope in controls.by_moving_knots(self._u):
            self._by_value[parameter] += np.vdot(slope, self.by_input[control])
        for block in controls.blocks:
            values = self._by_value[block.name]
            if block.timing.has_knots:
                values[:] = block.timing.spread(numbers).T @ self.by_input[block.name]
                values += self.by_input.get(at_knots(block.name), 0.0)
            if block.vertices:
                values /= block.space_weights
            else:
                values[:] = controls.team.sum(values)
            values /= block.time_weights[:, None]
        return self._vector
