"""One control, with its bounds and costs."""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np

from hpcocp.case.schema.controls import Control
from hpcocp.control.timing import Timing
from hpcocp.errors import InputError
from hpcocp.expr.arrays import Array
from hpcocp.expr.formula import ONE, Formula, number
from hpcocp.expr.intervals import Interval, bounds
from hpcocp.fem.vertices import VertexSet
from hpcocp.physics.activation.clock import Numbers
from hpcocp.physics.invariants import control_range
from hpcocp.runtime.machine import require_memory
from hpcocp.runtime.team import Team

_BEYOND = 0.01  # of an enclosure, so that the rating's own row binds first and takes the multiplier


class ControlBlock:
    """One control's data. Its values are an array of (time, place), to which the data broadcast.

    The `metric` weighs its gradient against the others'. It is the cost, or a stand-in where that is 0. In a
    `linear` program, as minimax and spread make it, a cost only picks among equals, and counts as none here.

    Where a bound names ratings, `lower` and `upper` enclose it for all `ranges` of those, and `rated_at` gives its own.
    """

    def __init__(
        self,
        team: Team,
        control: Control,
        timing: Timing,
        vertices: VertexSet | None = None,
        linear: bool = False,
        ranges: Mapping[str, Interval] | None = None,
    ) -> None:
        self._ranges = ranges or {}
        self.ratings = control.ratings
        self.team = team
        self.table = control
        self.name = control.name
        self.timing = timing
        self.vertices = vertices
        self.times = timing.times
        self.time_weights = timing.nominal_weights
        self.space_weights = vertices.weights if vertices else np.ones(1)
        self.shape = (len(self.times), len(self.space_weights))
        if control.varies == "space-time":  # its start is made, packed and clipped
            remedy = "Use fewer time.steps, a coarser mesh or more nodes"
            require_memory(team, 3 * 8.0 * math.prod(self.shape), f"control.{self.name} in space and time", remedy)
        self.lower, self.upper = self.bounds_at(self.times)
        self.cost, self.reference, self.price = map(self.evaluate, (control.cost, control.reference, control.price))
        self.sparsity = self.evaluate(control.sparsity)
        self.smoothness = 0.0 if isinstance(control.smoothness, str) else control.smoothness
        self.jump_costs: Array | None = None  # of each jump's square, if the schedule has alternated
        self._check(control.cost, self.cost < 0, "must not be negative")
        self._check(control.sparsity, self.sparsity < 0, "must not be negative")
        if control.lower and control.upper:
            both = (control.lower + control.upper).substitute(dict.fromkeys(self.ratings, ONE))
            both = both.labelled(control.lower.key)
            self._check(both, self.lower > self.upper, "lower is above upper")
        for row, value, word in ((0, control.first, "first"), (-1, control.last, "last")):
            if value is not None:
                self._fix(row, value, word)
        self.costless = linear or team.any(self.cost == 0)
        self.metric = self.cost + self.costless
        self.typical = 1.0  # the size of a change that matters, if it is costless
        self.stride: float | None = None  # the change that bends the model, for a place: its value tells nothing

    def scaled(self, objective_size: float, typical: float) -> Self:
        block = copy.copy(self)
        block.typical = typical
        if self.costless:
            block.metric = self.cost + objective_size / (typical**2 * self.measure())
        return block

    def smoothed(self, smoothness: float | None, jump_costs: Sequence[float] | None) -> Self:
        block = copy.copy(self)
        block.smoothness = self.smoothness if smoothness is None else smoothness
        block.jump_costs = None if jump_costs is None else np.array(jump_costs)
        return block

    def rated_at(self, numbers: Numbers) -> Self:
        """Gives the same control with the bounds of these ratings. A fixed bound or end that conflicts prevails."""
        if not self.ratings:
            return self
        block = copy.copy(self)
        block.table = self.table.rated_at(numbers)
        block.ratings = []
        block.lower, block.upper = (np.clip(bound, self.lower, self.upper) for bound in block.bounds_at(self.times))
        return block

    def unregularised(self) -> Self:
        block = self.smoothed(0.0, None)
        block.cost = block.price = block.sparsity = np.zeros((1, 1))
        return block

    def _fix(self, row: int, value: float, word: str) -> None:
        self.lower, self.upper = (np.broadcast_to(bound, self.shape).copy() for bound in (self.lower, self.upper))
        if self.team.any((value < self.lower[row]) | (value > self.upper[row])):
            raise InputError(f"control.{self.name}.{word}: {value:g} conflicts with its bounds, or its other end.")
        self.lower[row] = self.upper[row] = value

    def _variables(self, formula: Formula, times: Array) -> dict[str, Array]:
        place = self.vertices.space.variables_at(self.vertices.nodes, formula.symbols) if self.vertices else {}
        return {"t": times[:, None]} | {name: values[None, :] for name, values in place.items()}

    def evaluate(self, formula: Formula, times: Array | None = None) -> Array:
        variables = self._variables(formula, self.times if times is None else times)
        with self.team.together():
            return np.atleast_2d(formula.finite(variables))

    def unchecked(self, formula: Formula) -> Array:
        """Gives a formula at each of its values, be it infinite or no number."""
        return np.broadcast_to(formula.evaluate(self._variables(formula, self.times)), self.shape)

    def bounds_at(self, times: Array) -> tuple[Array, Array]:
        sides = []
        for end, (formula, default) in enumerate(((self.table.lower, -np.inf), (self.table.upper, np.inf))):
            formula = formula or number(default)
            variables = self._variables(formula, times)
            if formula.symbols.isdisjoint(self.ratings):
                side = np.atleast_2d(formula.evaluate(variables))
                self._check(formula, np.isnan(side) | (side == -default), "is no number that u can meet", times)
            else:
                points = {name: (values, values) for name, values in variables.items()}
                side = np.atleast_2d(bounds(formula, {**self._ranges, **points})[end])
                side = side * (1 + _BEYOND * np.sign(side) * np.sign(default))
            sides.append(side)
        return sides[0], sides[1]

    def _check(self, formula: Formula, wrong: Array, complaint: str, times: Array | None = None) -> None:
        variables = self._variables(formula, self.times if times is None else times)
        with self.team.together():
            if wrong.any():
                raise InputError(f"{formula.key}: {complaint}{formula.place(variables, wrong)}.")

    def integral(self, values: Array) -> float:
        """Gives this rank's part of the integral over time and place."""
        return float(self.time_weights @ (np.broadcast_to(values, self.shape) @ self.space_weights))

    def measure(self) -> float:
        """Gives the integral of 1, over all ranks."""
        return float(self.time_weights.sum() * (self.team.sum(self.space_weights.sum()) if self.vertices else 1))

    @property
    def weights(self) -> Array:
        return np.outer(self.time_weights, self.space_weights)


def ranges_of(numbers: Sequence[Control]) -> dict[str, Interval]:
    """Encloses the controls that are one number, which may bound each other."""
    ranges: dict[str, Interval] = {}
    for _ in range(1 + sum(bool(control.ratings) for control in numbers)):
        ranges = {control.name: control_range(control, ranges) for control in numbers}
    return ranges


def within_ratings(blocks: Sequence[ControlBlock], numbers: Numbers) -> Numbers:
    """Clips the `numbers` that others bound. Each pass settles one more link of a chain."""
    clipped = dict(numbers)
    rated = [block for block in blocks if block.ratings and block.name in numbers]
    for block in rated * len(rated):
        own = block.rated_at(clipped)
        clipped[block.name] = float(np.clip(clipped[block.name], own.lower, own.upper)[0, 0])
    return clipped
