"""The bound-constrained problem on the slow modes, by the semismooth Newton method on its dual.

The model's Hessian is cost + U' T U + F: U gives a control's coefficients, T is the modes' response, and F the
ringing. Only a few products with U have the controls' full size: the Newton systems are solved among the
coefficients, with U' D U estimated on a sample of the vertices.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hpcocp.case.formula import Array
from hpcocp.control.modes import Modes
from hpcocp.control.reduced import Reduced
from hpcocp.control.ringing import Ringing
from hpcocp.control.space import Block

Operator = Callable[[Array], Array]

_SAMPLES_PER_MODE = 12
_FAST_RATE = 0.6  # the share of the modes that are slower than the lumped one
_ARMIJO = 1e-2
_CG_TOLERANCE, _MOST_CG_STEPS = 3e-2, 100
_MOST_NEWTON_STEPS = 30


@dataclass(frozen=True)
class _Channel:
    """How one control, or a sample of its vertices, meets the model. A sampled vertex stands for `scale` of them."""

    block: Block
    inputs: Array
    weights: Array
    cost: Array
    ringing: Ringing | None
    columns: Array | slice
    scale: float
    step_weights: Array

    def add_coefficients(self, values: Array, total: Array) -> None:
        own, steps = self.scale * (values @ self.inputs.T), len(self.step_weights)
        if self.block.table.type == "initial":
            total[0] += own[0]
        else:
            total[1:] += self.step_weights[:, None] * own[:steps]

    def gradient(self, response: Array) -> Array:
        if self.block.table.type == "initial":
            rows = response[:1]
        elif self.block.table.in_time:
            rows = np.pad(response[1:], ((0, self.block.shape[0] - len(self.step_weights)), (0, 0)))
        else:
            rows = (self.step_weights @ response[1:])[None]
        result: Array = rows @ self.inputs
        result /= self.weights
        return result

    def inverse(self, free: Array, damping: float) -> Operator:
        free, cost = free[:, self.columns], damping * self.cost
        return self.ringing.inverse(cost, free) if self.ringing else lambda b: b * free / cost

    def sampled(self, share: float) -> "_Channel":
        count = len(self.weights)
        if share >= 1 or count < 50:
            return self
        columns = np.sort(np.random.default_rng(0).choice(count, max(int(share * count), 50), replace=False))
        cost = self.cost[:, columns] if self.cost.shape[1] > 1 else self.cost
        ringing = self.ringing and self.ringing.restricted(columns)
        return _Channel(
            self.block,
            np.ascontiguousarray(self.inputs[:, columns]),
            self.weights[columns],
            cost,
            ringing,
            columns,
            count / len(columns),
            self.step_weights,
        )


class ModalProblem:
    def __init__(self, reduced: Reduced, modes: Modes) -> None:
        self._reduced, self._controls, self._team, self._modes = reduced, reduced.controls, reduced.team, modes
        heat, self._channels, self._samples = modes.heat, list[_Channel](), list[_Channel]()
        rate = modes.rates[int(_FAST_RATE * modes.size)]
        totals = {b.name: self._team.sum(b.shape[1]) for b in self._controls.blocks}
        rings = {
            b.name: Ringing(modes, b, rate)
            for b in self._controls.blocks
            if (b.table.type, b.table.varies, heat.body.space.degree) == ("source", "space-time", 1)
            and modes.size < 0.9 * totals[b.name]
        }
        for (block,) in self._controls.each():
            own = _Channel(
                block,
                modes.inputs[block.name],
                block.space_weights,
                block.cost,
                rings.get(block.name),
                slice(None),
                1.0,
                heat.scheme.weights[: heat.steps],
            )
            self._channels.append(own)
            self._samples.append(own.sampled(_SAMPLES_PER_MODE * max(modes.size, 100) / totals[block.name]))
        self._shape = (heat.steps + 1, modes.size)
        self._damping = 1.0
        self.free = np.ones(self._controls.size, bool)

    def _views(self, *vectors: Array) -> list[tuple[_Channel, list[Array]]]:
        return [
            (channel, views) for channel, (_, *views) in zip(self._channels, self._controls.each(*vectors), strict=True)
        ]

    def _mapped(self, v: Array, function: Callable[[int, _Channel, Array], Array | float]) -> Array:
        result = np.empty_like(v)
        for index, (channel, (values, out)) in enumerate(self._views(v, result)):
            out[:] = function(index, channel, values)
        return result

    def _coefficients(self, v: Array) -> Array:
        total = np.zeros(self._shape)
        for channel, (values,) in self._views(v):
            channel.add_coefficients(values, total)
        return np.asarray(self._team.sum(total))

    def _gradient(self, response: Array) -> Array:
        return self._mapped(np.empty(self._controls.size), lambda _, channel, __: channel.gradient(response))

    def _ring(self, v: Array) -> Array:
        return self._mapped(v, lambda _, channel, values: channel.ringing.product(values) if channel.ringing else 0.0)

    def largest_gain(self) -> float:
        """Of the slow part over the cost, roughly, by the power method."""
        coupling, coefficients = (
            self._coupling(np.ones_like(self.free), ringing=False),
            np.random.default_rng(0).normal(size=self._shape),
        )
        for _ in range(6):
            coefficients = coupling(self._modes.response(coefficients / (np.linalg.norm(coefficients) or 1)))
        return float(self._team.max(np.linalg.norm(coefficients)))

    def _coupling(self, free: Array, ringing: bool = True) -> Operator:
        """U (cost + F)^-1 U' on the free entries, from the sample."""
        inverses = [
            sample.inverse(mask, self._damping) if ringing else (lambda b, cost=sample.cost: b / cost)
            for sample, (_, (mask,)) in zip(self._samples, self._views(free), strict=True)
        ]

        def apply(response: Array) -> Array:
            total = np.zeros(self._shape)
            for sample, inverse in zip(self._samples, inverses, strict=True):
                sample.add_coefficients(inverse(sample.gradient(response)), total)
            return np.asarray(self._team.sum(total))

        return apply

    def _conjugate_gradients(self, coupling: Operator, right: Array) -> tuple[Array, Array]:
        """Solves a + coupling(T a) = right in the product of T. Gives a and T a."""
        rest = np.array([right, self._modes.response(right)])
        solution, direction = np.zeros_like(rest), rest.copy()
        size = first = np.vdot(*rest)
        for _ in range(_MOST_CG_STEPS):
            if self._team.any(size <= _CG_TOLERANCE**2 * first):
                break
            coupled = coupling(direction[1])
            mapped = direction + np.array([coupled, self._modes.response(coupled)])
            length = size / np.vdot(mapped[0], direction[1])
            solution, rest = solution + length * direction, rest - length * mapped
            before, size = size, np.vdot(*rest)
            direction = rest + size / before * direction
        return solution[0], solution[1]

    def _newton_step(self, slow_gap: Array, fast_gap: Array, of_gap: Array) -> tuple[Array, Array, Array, float, float]:
        """The changes of the coefficients and of the ringing control; that of the gradient; its slope and its bend."""
        controls = self._controls
        inverses = [channel.inverse(mask, self._damping) for channel, (mask,) in self._views(self.free)]
        fast = self._mapped(of_gap, lambda index, _, values: inverses[index](values))
        slow, response = self._conjugate_gradients(self._coupling(self.free), self._coefficients(fast) - slow_gap)
        turn = self._gradient(response)
        fast -= self._mapped(turn, lambda index, _, values: inverses[index](values))
        fast -= fast_gap
        inverses.clear()
        ringing = self._ring(fast)
        slope = np.vdot(slow_gap, response) + controls.dot(fast_gap, ringing)
        bend = np.vdot(slow, response) + controls.dot(fast, ringing)
        turn += ringing
        return (
            slow,
            fast,
            controls.times_cost(turn, -1) / self._damping,
            *self._team.broadcast((float(slope), float(bend))),
        )

    def _stationarity(self, u: Array, q: Array, slow_gap: Array, ringing: Array) -> float:
        gradient = self._damping * self._controls.times_cost(u - q)
        gradient -= self._gradient(self._modes.response(slow_gap))
        gradient -= ringing
        return self._controls.stationarity(u, gradient)

    def minimum(self, centre: Array, gradient: Array, previous: Array, goal: float, damping: float = 1.0) -> Array:
        """Of the model that has this gradient at `centre`. The first step keeps the last free set, at `previous`.

        `goal` is the stationarity to reach, and `damping` multiplies the cost's curvature.
        """
        self._damping = damping
        controls, reduced = self._controls, self._reduced
        q = centre - controls.times_cost(gradient, -1) / damping
        slow, fast = np.zeros(self._shape), np.zeros_like(q)
        u = np.where(self.free, q, previous)
        for count in range(_MOST_NEWTON_STEPS):
            step = u - centre
            slow_gap, fast_gap = slow - self._coefficients(step), fast - step
            ringing = self._ring(fast_gap)
            if count and self._stationarity(u, q, slow_gap, ringing) <= goal:
                break
            d_slow, d_fast, shift, slope, bend = self._newton_step(slow_gap, fast_gap, ringing)
            length = 1.0
            while (
                count
                and length > 1e-4
                and length * slope + length**2 / 2 * bend + damping * reduced.bregman(q, q - length * shift)
                > _ARMIJO * length * slope
            ):
                length /= 2
            slow += length * d_slow
            fast += length * d_fast
            q -= length * shift
            u = controls.clip(q.copy())
            self.free = u == q
        return u
