"""How far each actuator's rating could fall, with all controls optimised again, before the objective has risen by 1 %.

With the rating as one more bound, the optimum's quadratic program gives the loss f, and the bound's multipliers give
its slope. A limit that fails adds its violation at a high price. Then f is convex in the fall d, so the d at which it
reaches 1 % lies beyond that of a chord and before that of a tangent. Between those, f is taken for a power of d.

Where the program is not exact, the full model confirms that figure, or gives f by a search for each d.
"""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hpcocp.control.block import ControlBlock
from hpcocp.control.space import Controls
from hpcocp.errors import Breakdown, InputError
from hpcocp.expr.arrays import Array
from hpcocp.functional.reduced import ReducedFunctional, is_constrained, size_of
from hpcocp.functional.swept import SweptFunctional
from hpcocp.hessians.krylov_newton import KRYLOV
from hpcocp.hessians.prices import Work
from hpcocp.hessians.tangents import Plan
from hpcocp.optimize.capped import searched
from hpcocp.optimize.nearby import Answer, Nearby

RISE = 0.01  # of the objective's size
TOO_DEAR = "it would take too long"
_UNSETTLED = "the search under a lower rating did not converge"
_FREE = 1.0  # second
_SMALL = 0.15  # seconds for a sweep: in such a case, each actuator may take the run's own sweeps,
_SWEEPS = 100  # and so many more


def is_rated(block: ControlBlock) -> bool:
    return block.table.type in ("source", "flux")


def peak_of(values: Array) -> float:
    """Gives the greatest value of a heater, and the least of a cooler."""
    return float(values.max() if values.max() >= -values.min() else values.min())


class Budget:
    """The work that the ratings of some `actuators` may take: a little, and a `share` of the run's own.

    Its seconds are predicted from sizes, as in `hessians/prices.py`, and never read from a clock. So a run can be
    repeated, and its ranks agree.
    """

    def __init__(self, reduced: ReducedFunctional, iterations: int, actuators: int, share: float = 0.1) -> None:
        self._reduced = reduced
        self._work = Work(reduced, 1.0)
        self.sweep = (4 if reduced.nonlinearity else 1) / self._work.in_sweeps(1.0)
        self.programs = share * 2 * iterations  # the run's own
        own = reduced.team.sweeps
        sweeps = actuators * (_SWEEPS + own) if self.sweep <= _SMALL else share * own
        self.seconds = _FREE + sweeps * self.sweep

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


class NoFigure(Exception):
    """Its message says why a rating has none."""


class _Point(NamedTuple):
    """The loss at a fall, as a share of the rise, with its slope."""

    fall: float
    loss: float
    slope: float
    is_met: bool = True  # whether the limits are

    @property
    def by_tangent(self) -> float:
        return self.fall + (1 - self.loss) / self.slope if self.slope else math.inf

    @property
    def by_power(self) -> float:
        """Gives the root if the loss is c (d - d0)^p. It begins at d0 = 0, unless p would then pass 2."""
        if not (self.slope and self.loss > 1e-3):
            return math.inf
        power = min(max(self.fall * self.slope / self.loss, 1), 2)
        return float(self.fall - power * self.loss / self.slope * (1 - self.loss ** (-1 / power)))


@dataclass
class Derating:
    """Finds the least rating of one actuator, whose controls have this `peak`."""

    near: Nearby
    budget: Budget
    block: ControlBlock
    peak: float
    close: float = 0.01  # of the rating, and
    of_fall: float = 0.05  # of its fall: a figure is known so well,
    least: float = 1e-3  # or to this share of the peak
    near_enough: float = 1.3  # from a loss within this factor of the rise, a power of the fall leads to the root
    first_fall: float = 0.1  # of the peak
    dear: float = 1e3  # the price of a violation, in units of the objective and of the limits' worth
    small_move: float = 0.05  # of a control's peak, in the mean square: so far, one sweep can confirm a figure
    missed: float = 0.1  # of the rise: what that sweep may differ by
    error: float = 0.02  # of the rise: what a search on the full model may leave
    fewest_sweeps: int = 15  # such searches seldom take fewer
    most_tries: int = 30  # for one root

    def __post_init__(self) -> None:
        near = self.near
        self._rise = RISE * near.size
        self._price = self.dear * (near.size + near.worth)
        self._sign = math.copysign(1, self.peak)
        self._places = near.gathered.places(self.block).ravel()
        # The other bound, or a fixed end, leaves it no more room than this.
        self._room = abs(self.peak) - max((near.lower if self.peak > 0 else -near.upper)[self._places].max(), 0)
        self._start = near.optimum  # of the next search

    def least_rating(self) -> float:
        """Gives the peak that would do, or raises NoFigure."""
        near, peak = self.near, abs(self.peak)
        if self._room <= self.least * peak:
            return self.peak
        near.move_to(near.optimum)
        fall = self._root(lambda fall: self._by_program(near, fall)[0], self.first_fall * peak)
        # Where the objective is as good as 0, even a linear problem's reduced model may err by more than the rise.
        is_exact = not near.reduced.nonlinearity and near.size == size_of(near.optimum)
        if not (is_exact or not fall or self._is_confirmed(fall)):
            if self.budget.seconds < self.fewest_sweeps * self.budget.sweep:
                raise NoFigure(TOO_DEAR)
            # A linear program has no curvature, and may see no loss at all.
            fall = self._root(self._by_search, fall if fall < self._room / 2 else self.first_fall * peak)
        return self._rating(fall)

    def _rating(self, fall: float) -> float:
        return float(self.peak - self._sign * fall)

    def _pay(self, seconds: float) -> None:
        if not self.budget.spend(seconds):
            raise NoFigure(TOO_DEAR)

    def _capped(self, fall: float) -> Controls:
        bounds = sorted([self._rating(fall), -self._sign * math.inf])
        return self.near.reduced.controls.capped(self.block.name, *bounds)

    def _point(self, fall: float, loss: float, slopes: Array, is_met: bool = True) -> _Point:
        """The cap's multipliers are the Lagrangian's `slopes` by the values whose bound it is."""
        own = (self.near.upper if self.peak > 0 else self.near.lower)[self._places]
        capped = self._places[self._sign * own >= self._sign * self._rating(fall)]
        return _Point(fall, loss / self._rise, np.maximum(-self._sign * slopes[capped], 0).sum() / self._rise, is_met)

    def _by_program(self, near: Nearby, fall: float) -> tuple[_Point, Answer]:
        self._pay(near.seconds())
        controls = self._capped(fall)
        lower, upper = map(near.gathered.gather, (controls.lower, controls.upper))
        answer = near.solve(lower, upper, 1e-7 * self._rise, self._price)
        loss = answer.loss + self._price * answer.step.violation
        return self._point(fall, loss, answer.slope, answer.step.meets_the_limits), answer

    def _by_search(self, fall: float) -> _Point:
        """Optimises the full model under the cap."""
        near = self.near
        reduced = near.reduced
        assert isinstance(reduced, SweptFunctional)
        counted = reduced.team.sweeps

        def pay() -> None:
            """A linearisation counts as one more sweep."""
            nonlocal counted
            self._pay((reduced.team.sweeps - counted + 1) * self.budget.sweep + near.seconds())
            counted = reduced.team.sweeps

        progress = searched(reduced.with_controls(self._capped(fall)), self._start, self.error * self._rise, pay)
        if not (progress and progress.model):
            raise NoFigure(_UNSETTLED)
        at = progress.current
        if not at.state.feasible:  # the program there gives the least violation its price
            return self._by_program(near.about(at, progress.model), fall)[0]
        self._start = at
        slopes = near.gathered.gather(at.gradient * reduced.controls.weights)
        return self._point(fall, near.loss_of(at.u, at.objective) + near.eased(at.state), slopes)

    def _root(self, loss_at: Callable[[float], _Point], fall: float) -> float:
        """Gives the fall that loses the rise, from a first guess. In doubt it gives less."""
        peak, room = abs(self.peak), self._room
        within, beyond = _Point(0, 0, 0), None
        for _ in range(self.most_tries):
            point = loss_at(min(fall, room))
            if point.loss > 1:  # round-off in the multipliers must not make the tangent flatter than the chord
                point = point._replace(slope=max(point.slope, (point.loss - within.loss) / (point.fall - within.fall)))
            within, beyond = (point, beyond) if point.loss <= 1 else (within, point)
            least, most = within.fall, min(room, within.by_tangent)
            if beyond:
                least += (beyond.fall - within.fall) * (1 - within.loss) / (beyond.loss - within.loss)
                most = min(most, beyond.by_tangent if beyond.by_tangent > within.fall else beyond.fall)
            least, most = sorted([least, most])  # a nonlinear model's loss need not be convex
            fall = min(max(point.by_power, least), most)
            # Beyond the last try, a limit may fail.
            is_met = point.is_met and (fall <= point.fall or not is_constrained(self.near.reduced))
            if is_met and 1 / self.near_enough < point.loss < self.near_enough:
                return fall
            tolerance = max(min(self.close * (peak - fall), self.of_fall * fall), self.least * peak)
            if most - within.fall <= tolerance:
                return least if least > self.least * peak else 0.0
            if not beyond:  # a flat stretch tells nothing of where it ends
                fall = min(fall, within.fall + max(room / 3, within.fall))
            elif not point.is_met:  # a try on the near side closes the bracket
                fall = max(most - tolerance / 2, least)
            elif fall < within.fall + tolerance / 2:
                fall = (within.fall + most) / 2
        raise NoFigure(_UNSETTLED)

    def _is_confirmed(self, fall: float) -> bool:
        """Tells whether the program's controls for this fall are near the optimum, and do what it has foretold."""
        near = self.near
        point, answer = self._by_program(near, fall)
        if near.reduced.nonlinearity and not self._hardly_moves(answer):
            return False
        self._pay(self.budget.sweep)
        if not (tried := near.tried(answer)):
            return False
        state, loss = tried
        return state.feasible and abs((loss + near.eased(state)) / self._rise - point.loss) <= self.missed

    def _hardly_moves(self, answer: Answer) -> bool:
        gathered = self.near.gathered
        optimum = gathered.gather(self.near.optimum.u)
        moves = []
        for block in gathered.blocks:
            found, other = (u[gathered.places(block).ravel()] for u in (optimum, answer.u))
            squares = block.time_weights @ (other - found) ** 2 / block.time_weights.sum()
            moves.append(math.sqrt(squares) <= self.small_move * np.abs(found).max())
        return all(moves)


def without_figures(peaks: Mapping[ControlBlock, float], reason: str) -> dict[str, dict[str, Any]]:
    return {block.name: {"peak": peak, "least": None, "reason": reason} for block, peak in peaks.items()}


def least_ratings(peaks: Mapping[ControlBlock, float], near: Nearby, budget: Budget) -> dict[str, dict[str, Any]]:
    """Gives the summary's entries. It takes the largest first, as the budget may not last for all."""
    entries = without_figures(peaks, _UNSETTLED)
    budget.seconds += budget.programs * near.seconds()
    for block in sorted(peaks, key=lambda block: -abs(peaks[block])):
        try:
            with suppress(InputError, Breakdown):  # of a trial
                least = Derating(near, budget, block, peaks[block]).least_rating()
                entries[block.name] = {"peak": peaks[block], "least": least}
        except NoFigure as reason:
            entries[block.name]["reason"] = str(reason)
    return entries
