"""Holds the strategies for a quadratic problem against each other: before one is taken, and while it runs."""

import math
from collections.abc import Sequence

from hpcocp.functional.reduced import ReducedFunctional
from hpcocp.hessians.prices import PRICES, Price, Work
from hpcocp.optimize.progress import Progress

_FALL_BACK = "lanczos"  # it needs nothing but gradients


class Accounts:
    """The predicted work of the strategies that apply, by their `names`, and what the running one has spent.

    The table's order counts unless a later strategy is cheaper by the factor `margin`, as predictions are rough.
    Nor is a model given up to save `negligible` seconds, which the start of the process takes.
    """

    def __init__(
        self,
        reduced: ReducedFunctional,
        progress: Progress,
        names: Sequence[str],
        margin: float = 2,
        negligible: float = 0.5,
    ) -> None:
        self._progress = progress
        self._team = reduced.team
        self._margin = margin
        judge = progress.judge
        # A step along the first gradient g lowers the objective by |g|^2 / (2 gain), which is at most all of it.
        gain = judge.reference**2 / (2 * abs(judge.first_objective) or math.inf)
        self._prices: dict[str, Price] = {}
        if names:
            work = Work(reduced, gain)
            self._prices = {name: PRICES[name](work) for name in names}
            self._negligible = work.in_sweeps(negligible)
        self.open("")

    def _digits_left(self) -> float:
        return math.log10(min(max(self._progress.distance, 1), 1e12))

    def objection(self, name: str) -> str | None:
        """Tells why a strategy is not to be taken, of those that are left."""
        if name not in self._prices:
            return None
        digits = self._digits_left()
        names = list(self._prices)
        work = {other: self._prices[other].of(digits) for other in names[names.index(name) :]}
        cheapest = min(work, key=work.__getitem__)
        if work[name] <= self._margin * work[cheapest] + self._negligible:
            return None
        return f"it would take the work of {work[name]:.0f} sweeps, and {cheapest} that of {work[cheapest]:.0f}"

    def open(self, name: str) -> None:
        """Begins the account of the strategy that is taken."""
        self._running = name
        self._sweeps = self._team.sweeps
        self._best = self._progress.optimality
        self._credit = math.inf
        self._iterations = self._progress.budget

    def overdrawn(self) -> str | None:
        """Books a step, and tells why the strategy should give way, if it should.

        A model earns what the fall-back would have spent on the digits that it has gained. It may owe as much as the
        fall-back takes to begin, so at worst that work is done twice.
        """
        progress = self._progress
        if self._running == _FALL_BACK:  # TAO's iterations are dearer, but far fewer
            return (
                "the one before it has used half of the iterations" if 2 * progress.budget < self._iterations else None
            )
        if self._running not in self._prices or not (rival := self._prices.get(_FALL_BACK)):
            return None
        spent = self._team.sweeps - self._sweeps + self._prices[self._running].step
        self._sweeps = self._team.sweeps
        digits = math.log10(self._best / progress.optimality) if 0 < progress.optimality < self._best else 0.0
        self._best = min(self._best, progress.optimality)
        allowed = rival.begin + self._negligible
        self._credit = min(self._credit, allowed) + digits * rival.per_digit - spent
        left = self._digits_left()
        ends_sooner = left * spent < digits * rival.of(left)  # at the pace of its last step
        return "the one before it spent more than it gained" if self._credit < 0 and not ends_sooner else None
