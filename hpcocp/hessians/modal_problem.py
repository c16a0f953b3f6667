"""The bound-constrained problem on the slow modes, by the semismooth Newton method on its dual.

The model's Hessian is cost + U' T U + F: U gives a control's coefficients, T is the modes' response, and F the
ringing. Only a few products with U have the controls' full size: the Newton systems are solved among the
coefficients, with U' D U estimated on a sample of the vertices.
"""

import copy
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from hpcocp.control.space import Controls
from hpcocp.expr.arrays import Array, Operator
from hpcocp.hessians.modes import Modes
from hpcocp.hessians.tiles import Channel, Tile
from hpcocp.qp.dual_system import DualSystem

_LARGE = 200_000  # control values, from which on single precision and thinning pay


class ModalTuning(NamedTuple):
    """These change the work alone. They were tuned on jobs/distributed.toml, at the costs 1e-4 and 1e-6."""

    good_descent: float = 0.45  # of the slope: at its least, a quadratic has descended by half of that
    shortening: float = 0.6  # of Newton's step
    shortest: float = 1e-4
    samples_per_mode: int = 6  # free vertices: more make Newton's systems more exact, and dearer
    cg_tolerance: float = 3e-2  # with a sample, which is no more exact than that
    cg_steps: int = 100
    control_error: float = 3.0  # without a sample: CG's tolerance times the gain
    exact_cg_steps: int = 1000
    newton_steps: int = 30
    single_gain: float = 3e4  # up to this, single precision is exact enough
    easy_gain: float = 30.0  # the path of falling costs starts where the slowest mode has this gain,
    cost_ratio: float = 4.0  # falls by this factor,
    roughly: float = 0.03  # and is followed this closely
    first_accuracy: float = 3e-4  # of the model's first minimum, relative to the current optimality
    share: float = 0.4  # the later ones need only be a little better than the last step was,
    accuracy: tuple[float, float] = (0.02, 0.2)  # within these limits


_TUNING = ModalTuning()


class ModalProblem:
    """The problem for these controls."""

    def __init__(self, controls: Controls, modes: Modes, tuning: ModalTuning = _TUNING) -> None:
        self.tuning = tuning
        self.team = controls.team
        self.modes = modes
        self.shape = (modes.system.steps + 1, modes.size)
        self.size = controls.size
        self._total = self.team.sum(controls.size)
        starts = controls.starts()
        self._channels = [Channel(modes, block, starts.get(block.name)) for block in controls.blocks]
        self._gain = max(self._largest_gain(), 1.0)
        # Single precision halves the time. Its error is a share of the step, which the gain magnifies.
        self.real = np.float32 if self._total > _LARGE and self._gain < tuning.single_gain else np.float64
        for channel in self._channels:
            channel.lay_tiles(self.real)
            modes.inputs[channel.block.name] = channel.inputs  # so that they are held once
        self.tiles = [tile for channel in self._channels for tile in channel.tiles]

    def _thinned(self, per_mode: int = 8, least_stride: int = 4) -> "_Thinned | None":
        """Gives the problem on `per_mode` vertices for each mode; None if that saves less than `least_stride`."""
        vertices = self.team.sum(max(len(channel.weights) for channel in self._channels))
        stride = int(vertices // (per_mode * self.modes.size))
        if self._total <= _LARGE or stride < least_stride:
            return None
        thin = copy.copy(self)
        thin._channels = []
        thin.size = 0
        links = []
        for channel in self._channels:
            part, chosen, groups = channel.thinned(stride, thin.size)
            thin._channels.append(part)
            thin.size += channel.block.shape[0] * len(chosen)
            links.append((channel, part, chosen, groups))
        thin.tiles = [tile for channel in thin._channels for tile in channel.tiles]
        return _Thinned(self.size, thin, links)

    def _sample(self, free: Array) -> list[Tile]:
        wanted = self.tuning.samples_per_mode * max(self.modes.size, 100)
        return [tile for channel in self._channels for tile in channel.sample(free, wanted)]

    def _largest_gain(self, power_steps: int = 6) -> float:
        """Estimates the largest gain of the slow part over the cost, by the power method."""
        inverses = [(tile, lambda b, cost=tile.cost: b / cost) for tile in self._sample(np.ones(self.size, bool))]
        coefficients = np.random.default_rng(0).normal(size=self.shape)
        for _ in range(power_steps):
            response = self.modes.response(coefficients / (np.linalg.norm(coefficients) or 1))
            coefficients = self._coupled(inverses, response)
        return float(self.team.max(np.linalg.norm(coefficients)))

    def _coupled(self, inverses: Sequence[tuple[Tile, Operator]], response: Array) -> Array:
        total = np.zeros(self.shape)
        for sample, inverse in inverses:
            sample.add_coefficients(inverse(sample.gradient(response)), total)
        return np.asarray(self.team.sum(total))

    def newton_system(self, free: Array, damping: float, right: Array) -> tuple[Array, Array]:
        """Solves a + U (cost + F)^-1 U' T a = right. Gives a and T a."""
        inverses = [(tile, tile.inverse(tile.of(free), damping)) for tile in self._sample(free)]
        tolerance = self.tuning.cg_tolerance
        most = self.tuning.cg_steps
        # The gain magnifies what is left of the residual in the control. With a sample, its own error would remain.
        if not self.team.any([tile.stands_for > 1 for tile, _ in inverses]):
            tolerance = min(tolerance, self.tuning.control_error * damping / self._gain)
            most = self.tuning.exact_cg_steps
        system = DualSystem(
            partial(self._coupled, inverses), self.modes.response, lambda a, b: self.team.max(np.vdot(a, b))
        )
        return system.solve(right, self.modes.response(right), tolerance, most)

    def minimum(
        self, centre: Array, gradient: Array, previous: Array, free: Array, goal: float, damping: float = 1.0
    ) -> Array:
        """Minimises the model that has this gradient at `centre`, to the stationarity `goal`.

        The first step keeps what is not `free` at `previous`; `free` then follows the iterates.
        """
        return _Dual(self, centre, gradient, previous, free, damping).solved(goal).control()

    def first_minimum(self, centre: Array, gradient: Array, u: Array, free: Array, goal: float, size: float) -> Array:
        """Finds the `minimum` while the active bounds are unknown, from a `u` whose stationarity is `size`."""
        if not (thin := self._thinned()):
            u = self._along_falling_costs(centre, gradient, u, free, size)
            return self.minimum(centre, gradient, u, free, goal)
        thin_centre, thin_gradient, u, thin_free = map(thin.restricted, (centre, gradient, u, free))
        u = thin.problem._along_falling_costs(thin_centre, thin_gradient, u, thin_free, size)
        guess = _Dual(thin.problem, thin_centre, thin_gradient, u, thin_free, 1.0).solved(goal)
        dual = _Dual(self, centre, gradient, None, free, 1.0)
        dual.start_at(guess.slow, thin.prolonged(guess.fast))
        return dual.solved(goal).control()

    def _along_falling_costs(self, centre: Array, gradient: Array, u: Array, free: Array, size: float) -> Array:
        """Lowers the cost step by step, which finds the active bounds far sooner if it is tiny."""
        damping = self._gain / self.tuning.easy_gain
        while damping > self.tuning.cost_ratio**0.5:
            u = _Dual(self, centre, gradient, u, free, damping).solved(self.tuning.roughly * size).control()
            damping /= self.tuning.cost_ratio
        return u


class _Thinned(NamedTuple):
    """A problem on some of the vertices. Its active bounds are a good first guess of the whole problem's."""

    size: int  # of the whole problem
    problem: ModalProblem
    links: list[tuple[Channel, Channel, Array, Array]]

    def restricted(self, vector: Array) -> Array:
        thin = np.empty(self.problem.size, vector.dtype)
        for whole, part, chosen, _ in self.links:
            part.of(thin)[:] = whole.of(vector)[:, chosen]
        return thin

    def prolonged(self, thin: Array) -> Array:
        vector = np.empty(self.size, thin.dtype)
        for whole, part, _, groups in self.links:
            whole.of(vector)[:] = part.of(thin)[:, groups]
        return vector


class _Dual:
    """The unknowns are `slow` coefficients and a `fast` control. At the minimum, both are those of u - centre.

    With them goes the unclipped control q = centre - (gradient + U' T slow + F fast) / cost.
    `damping` multiplies the cost's curvature.
    """

    def __init__(
        self, problem: ModalProblem, centre: Array, gradient: Array, previous: Array | None, free: Array, damping: float
    ) -> None:
        self._problem = problem
        self._tiles = problem.tiles
        self._team = problem.team
        self._centre = centre
        self._free = free
        self._damping = damping
        self._previous = previous
        self.slow = np.zeros(problem.shape)
        self._q = np.zeros(len(centre))
        self.fast, self._q_change, self._fast_change = (np.zeros(len(centre), problem.real) for _ in range(3))
        moved = np.zeros(problem.shape)
        for tile in self._tiles:
            tile.of(self._q)[:] = tile.of(centre) - tile.of(gradient) / (damping * tile.cost)
            tile.add_coefficients(self._u(tile) - tile.of(centre), moved)
        self._slow_gap = -self._team.sum(moved)

    def start_at(self, slow: Array, fast: Array) -> None:
        response = self._problem.modes.response(slow)
        for tile in self._tiles:
            pull = tile.gradient(response) + tile.ring(tile.of(fast))
            tile.of(self._q_change)[:] = pull / (-self._damping * tile.cost)
        self._fast_change = fast
        self._move(1.0, slow)

    def solved(self, goal: float) -> Self:
        for count in range(self._problem.tuning.newton_steps):
            if self.stationarity() <= goal and count:
                break
            slow_change, slope, curvature = self._direction()
            self._move(self._step_length(slope, curvature) if self._previous is None else 1.0, slow_change)
        return self

    def _u(self, tile: Tile) -> Array:
        q = tile.of(self._q)
        return tile.clipped(q) if self._previous is None else np.where(tile.of(self._free), q, tile.of(self._previous))

    def _fast_gap(self, tile: Tile, u: Array) -> Array:
        gap = np.subtract(tile.of(self._centre), u, out=np.empty(u.shape, tile.real), casting="same_kind")
        return np.asarray(np.add(gap, tile.of(self.fast), out=gap))

    def stationarity(self) -> float:
        """Gives the model's stationarity. It leaves the ringing of the gap in `_fast_change`, for the next step."""
        response = self._problem.modes.response(self._slow_gap)
        squares = 0.0
        for tile in self._tiles:
            u = self._u(tile)
            ringing = tile.of(self._fast_change)[:] = tile.ring(self._fast_gap(tile, u))
            of_cost = self._damping * tile.cost * (u - tile.of(self._q))
            squares += tile.free_squares(u, of_cost - tile.gradient(response) - ringing)
        return float(self._team.sum(squares) ** 0.5)

    def _move(self, length: float, slow_change: Array) -> None:
        self.slow += length * slow_change
        self._previous = None
        moved = np.zeros_like(self.slow)
        for tile in self._tiles:
            tile.of(self.fast)[:] += length * tile.of(self._fast_change)
            tile.of(self._q)[:] += length * tile.of(self._q_change)
            u = self._u(tile)
            tile.of(self._free)[:] = u == tile.of(self._q)
            tile.add_coefficients(u - tile.of(self._centre), moved)
        self._slow_gap = self.slow - self._team.sum(moved)

    def _step_length(self, slope: float, curvature: float) -> float:
        """Gives a length near the least of the dual function along the step, which is convex there."""

        def change(length: float) -> float:
            bregman = sum(t.bregman(t.of(self._q), t.of(self._q) + length * t.of(self._q_change)) for t in self._tiles)
            return float(length * slope + length**2 / 2 * curvature + self._damping * self._team.sum(bregman))

        tuning = self._problem.tuning
        length = 1.0
        least = change(1.0)
        while least > tuning.good_descent * length * slope and length > tuning.shortest:
            if (shorter := change(tuning.shortening * length)) >= least:
                break
            length *= tuning.shortening
            least = shorter
        return length

    def _direction(self) -> tuple[Array, float, float]:
        """Sets the changes of `fast` and q. Gives that of `slow`, and the dual function's slope and curvature."""
        right = np.zeros_like(self.slow)
        inverses = [tile.inverse(tile.of(self._free), self._damping) for tile in self._tiles]
        for tile, inverse in zip(self._tiles, inverses, strict=True):
            tile.add_coefficients(inverse(tile.of(self._fast_change)), right)
        slow, response = self._problem.newton_system(self._free, self._damping, self._team.sum(right) - self._slow_gap)
        sums = np.zeros(2)
        for tile, inverse in zip(self._tiles, inverses, strict=True):
            slow_gradient = tile.gradient(response)
            gap = self._fast_gap(tile, self._u(tile))
            change = tile.of(self._fast_change)
            change[:] = inverse(change - slow_gradient) - gap
            ringing = tile.ring(change)
            sums += (tile.dot(gap, ringing), tile.dot(change, ringing))
            tile.of(self._q_change)[:] = (slow_gradient + ringing) / (-self._damping * tile.cost)
        slope, curvature = self._team.sum(sums) + np.array([np.vdot(self._slow_gap, response), np.vdot(slow, response)])
        return slow, *self._team.broadcast((float(slope), float(curvature)))

    def control(self) -> Array:
        for tile in self._tiles:
            tile.of(self._q)[:] = self._u(tile)
        return self._q
