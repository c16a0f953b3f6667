"""How far each actuator's rating could fall, with all controls optimised again, before the objective has risen by 1 %.

With the rating as one more bound, the optimum's quadratic program gives the loss f, and the bound's multipliers give
its slope. A limit that fails adds its violation at a high price. Then f is convex in the fall d, so the d at which it
reaches 1 % lies beyond that of a chord and before that of a tangent. Between those, f is taken for a power of d.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpcocp.control.block import ControlBlock
from hpcocp.expr.arrays import Array
from hpcocp.functional.reduced import ReducedFunctional, is_constrained
from hpcocp.goals.state_constraints import TOLERANCE
from hpcocp.hessians.krylov_newton import KRYLOV
from hpcocp.hessians.prices import Work
from hpcocp.hessians.tangents import Plan
from hpcocp.optimize.nearby import Answer, Nearby

RISE = 0.01  # of the objective's size


def is_rated(block: ControlBlock) -> bool:
    return block.table.type in ("source", "flux")


def peak_of(values: Array) -> float:
    """Gives the greatest value of a heater, and the least of a cooler."""
    return float(values.max() if values.max() >= -values.min() else values.min())


class Budget:
    """The seconds that the ratings may take: those that are `free`, and a `share` of the run's `iterations` and sweeps.

    They are predicted from sizes, as in `hessians/prices.py`, so a run can be repeated and its ranks agree.
    """

    def __init__(self, reduced: ReducedFunctional, iterations: int, free: float = 1.0, share: float = 0.1) -> None:
        self._reduced = reduced
        self._work = Work(reduced, 1.0)
        self.sweep = (4 if reduced.nonlinearity else 1) / self._work.in_sweeps(1.0)
        self.programs = share * 2 * iterations  # the run's own
        self.seconds = free + share * reduced.team.sweeps * self.sweep

    def spend(self, seconds: float) -> bool:
        """Tells whether so much was left."""
        is_left = seconds <= self.seconds
        self.seconds -= seconds * is_left
        return is_left

    def buys_a_model(self) -> bool:
        reduced = self._reduced
        return self.spend(
            self.sweep * (Plan.of(reduced).sweeps if KRYLOV.objection(reduced) else self._work.krylov().begin)
        )


class _Point(NamedTuple):
    """The loss at a fall, as a share of the rise, with its slope."""

    fall: float
    loss: float
    slope: float


@dataclass
class Derating:
    """Finds the least ratings."""

    near: Nearby
    budget: Budget
    close: float = 0.01  # of the rating, and
    of_fall: float = 0.05  # of its fall: a figure is known so well,
    least: float = 1e-3  # or to this share of the peak
    near_enough: float = 1.5  # from a loss within this factor of the rise, a power of the fall leads to the root
    first_fall: float = 0.1  # of the peak
    dear: float = 1e3  # the price of a violation, in units of the objective and of the limits' worth
    small_move: float = 0.05  # of a control's peak, in the mean square: a nonlinear model is trusted so far
    most_programs: int = 10  # for one root
    most_checks: int = 3  # of one figure by the full model

    def __post_init__(self) -> None:
        near = self.near
        self._rise = RISE * near.size
        self._price = self.dear * (near.size + near.worth)
        self._found = near.gathered.gather(near.optimum.u)

    def least_ratings(self, peaks: Mapping[ControlBlock, float]) -> dict[ControlBlock, float | None]:
        """Takes the largest first, as the budget may not last for all."""
        self.budget.seconds += self.budget.programs * self.near.seconds()
        in_order = sorted(peaks, key=lambda block: -abs(peaks[block]))
        return {block: self._least_rating(block, peaks[block]) for block in in_order}

    def _least_rating(self, block: ControlBlock, peak: float) -> float | None:
        """Gives the peak that would do, or None if the model cannot tell."""
        near = self.near
        places = near.gathered.places(block).ravel()
        # The other bound, or a fixed end, leaves it no more room than this.
        room = abs(peak) - max((near.lower if peak > 0 else -near.upper)[places].max(), 0)
        if room <= self.least * abs(peak):
            return peak
        if self.budget.seconds < 2 * near.seconds():  # a root seldom takes fewer
            return None
        near.move_to(near.optimum)
        fall = self.first_fall * abs(peak)
        for _ in range(self.most_checks):
            if not (root := self._root(places, peak, room, fall)):
                return None
            fall, point, answer = root
            if self._is_trusted(answer):
                return peak - math.copysign(fall, peak)
            if not (self.budget.spend(self.budget.sweep) and (tried := near.tried(answer))):
                return None
            state, loss = tried
            loss = (loss + near.worth * max(state.violation, 0)) / self._rise
            if self._agrees(peak, point, answer, loss, state.violation):
                return peak - math.copysign(fall, peak)
            if not self.budget.spend(self.budget.sweep):
                return None
            near.move_to(near.differentiated(state, answer))
        return None

    def _tolerance(self, peak: float, fall: float) -> float:
        return max(min(self.close * (abs(peak) - fall), self.of_fall * fall), self.least * abs(peak))

    def _at(self, places: Array, peak: float, fall: float) -> tuple[_Point, Answer]:
        near = self.near
        lower, upper = near.lower.copy(), near.upper.copy()
        sign = math.copysign(1, peak)
        rating = peak - sign * fall
        bound = upper if peak > 0 else lower
        capped = places[sign * bound[places] >= sign * rating]
        bound[capped] = np.clip(rating, lower[capped], upper[capped])
        answer = near.solve(lower, upper, 1e-4 * self._rise, self._price)
        self.budget.seconds -= near.seconds()
        loss = answer.loss + self._price * answer.step.violation
        slope = np.maximum(-sign * answer.slope[capped], 0).sum()
        return _Point(fall, loss / self._rise, slope / self._rise), answer

    def _root(self, places: Array, peak: float, room: float, fall: float) -> tuple[float, _Point, Answer] | None:
        """Gives the fall that loses the rise, from a first guess, and the last that was tried."""
        within, beyond = _Point(0, 0, 0), None
        most = room
        has_failed = False  # a limit
        for _ in range(self.most_programs):
            if self.budget.seconds < 0:
                return None
            point, answer = self._at(places, peak, min(fall, room))
            has_failed |= not answer.step.meets_the_limits
            within, beyond = (point, beyond) if point.loss <= 1 else (within, point)
            if point.slope:
                most = min(most, point.fall + (1 - point.loss) / point.slope)
            least = within.fall
            if beyond:
                least += (beyond.fall - within.fall) * (1 - within.loss) / (beyond.loss - within.loss)
            fall = most
            if point.slope and point.loss > 1e-3:
                fall = point.fall * point.loss ** -(1 / max(point.fall * point.slope / point.loss, 1))
            fall = min(max(fall, least), max(most, least))
            tolerance = self._tolerance(peak, fall)
            if most - least <= tolerance:
                return least if has_failed else fall, point, answer
            # Beyond the last try, a limit may fail.
            is_met = answer.step.meets_the_limits and (fall <= point.fall or not is_constrained(self.near.reduced))
            if is_met and 1 / self.near_enough < point.loss < self.near_enough:
                return fall, point, answer
            if not beyond:  # a flat stretch tells nothing of where it ends
                fall = min(fall, within.fall + max(room / 3, within.fall))
            elif not answer.step.meets_the_limits:  # a try on the near side closes the bracket
                fall = max(most - tolerance / 2, least)
        return None

    def _is_trusted(self, answer: Answer) -> bool:
        """A nonlinear model's linearisation holds while the heat that goes in hardly changes, and nothing else does."""
        near = self.near
        if not near.reduced.nonlinearity:
            return True
        moves = []
        for block in near.gathered.blocks:
            found, other = (u[near.gathered.places(block).ravel()] for u in (self._found, answer.u))
            squares = block.time_weights @ (other - found) ** 2 / block.time_weights.sum()
            moves.append(is_rated(block) and math.sqrt(squares) <= self.small_move * np.abs(found).max())
        return all(moves)

    def _agrees(self, peak: float, point: _Point, answer: Answer, loss: float, violation: float) -> bool:
        """Tells whether the true `loss` and `violation` of an answer would move the root too little to matter."""
        tolerance = self._tolerance(peak, point.fall)
        missed = abs(loss - (answer.loss + self.near.worth * answer.step.violation) / self._rise)
        is_feasible = violation <= answer.step.violation + 10 * TOLERANCE
        return is_feasible and missed <= max(point.slope * tolerance, 0.1)
