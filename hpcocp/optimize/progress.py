"""A loop reports to the progress, which judges each iterate, keeps the best, and says when to stop."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from hpcocp.case.schema.tables import Solver
from hpcocp.errors import Stalled, printable
from hpcocp.expr.arrays import Array
from hpcocp.functional.reduced import Iterate, ReducedFunctional, is_constrained, size_of
from hpcocp.goals.state_constraints import TOLERANCE
from hpcocp.hessians.linearisation import Linearisation
from hpcocp.optimize.learnt import Learnt
from hpcocp.optimize.verdict import GAP, Judge, round_off_of_bounds

_ROUND_OFF = 1e-12  # of the objective


class DeadEnd(Stalled):
    """No other strategy would get on from here."""


class Infeasible(DeadEnd):
    """The search for the least violation has converged. The message names the limits and bounds that conflict."""


@dataclass(eq=False)
class Progress:
    """The state of a search."""

    reduced: ReducedFunctional
    judge: Judge
    best: Iterate  # at first, the start
    settings: Solver
    done: int  # the iterations before this search
    record: Callable[["Progress"], None]  # hears of each iteration
    strategies: list[dict[str, Any]]  # the summary's list of what ran
    monitor: Callable[[], None] | None = None  # hears of each iteration once it is recorded
    allowed_gap: float = GAP  # a wider one serves on grids that are not the last
    paused: bool = False  # `record` may set this, to take over from the method
    doubted: bool = False  # the probes set this while they cannot confirm what has converged
    has_settled: Callable[["Progress"], bool] | None = None  # tells if the grids' error outweighs what is left to gain
    model: Linearisation | None = None  # of the latest step, if that was a quadratic program's
    modelled_at: Array | None = None  # the control about which it is linearised

    def __post_init__(self) -> None:
        self._running: dict[str, Any] = {"name": "none", "iterations": 0}
        self._at_rest: Iterate | None = None  # its gap is closed, though its gradient does not vanish
        self._settled: Iterate | None = None
        self._at_zero: Iterate | None = None  # its objective is round-off, and cannot be negative
        self.before: tuple[Array, Array] | None = None  # a nonlinear problem's last control, and its gradient
        self.budget = self.settings.iterations - self.done
        self.replace(self.best)

    def _entry(self, name: str, reason: str) -> dict[str, Any]:
        """A resumed run goes on counting in the entries that it had."""
        if all(entry["name"] != name for entry in self.strategies):
            self.strategies.append({"name": name, "iterations": 0, "reason": reason})
        return next(entry for entry in self.strategies if entry["name"] == name)

    def skip(self, name: str, reason: str) -> None:
        self._entry(name, f"skipped, as {reason}")
        self.reduced.team.listener.note(f"strategy {name}: skipped, as {printable(reason)}")

    def begin(self, name: str, reason: str) -> None:
        """The iterations that follow are this strategy's."""
        self._running = self._entry(name, reason)
        self._running["reason"] = reason
        self.reduced.team.listener.note(f"strategy {name}: taken, as {reason}")

    @property
    def strategy(self) -> str:
        return str(self._running["name"])

    @property
    def is_at_zero(self) -> bool:
        """Whether the objective is known to be as low as it can be anywhere."""
        return self.current is self._at_zero

    @property
    def gap(self) -> float:
        return 0.0 if self.is_at_zero else self.judge.gap(self.current, self._gain)

    @property
    def tolerance(self) -> float:
        """The optimality to aim at: the case's, or less if the gap needs that."""
        needed = (
            self.optimality * math.sqrt(self.allowed_gap * size_of(self.current) / self._gain) if self._gain else 1.0
        )
        return min(self.settings.tolerance, needed)

    @property
    def distance(self) -> float:
        """How many times the worst measure exceeds what `converged` allows."""
        violation = self.current.state.violation / TOLERANCE
        return max(self.optimality / self.settings.tolerance, math.sqrt(self.gap / self.allowed_gap), violation)

    @property
    def stationary(self) -> bool:
        """Whether all holds that `converged` needs, but perhaps for the gap."""
        current = self.current
        return self.optimality <= self.settings.tolerance and current.state.feasible and not current.estimated

    @property
    def beaten(self) -> bool:
        """Whether an earlier iterate that met the constraints was clearly better."""
        best = self.best
        current = self.current
        if not (is_constrained(self.reduced) and best.state.feasible) or best is current:
            return False
        # The earlier one may have used the constraints' tolerance, which the multipliers put a price on.
        pairs = zip(current.multipliers, current.state.excesses, strict=False)
        allowed = 2 * TOLERANCE * sum(multipliers.worth(excess) for multipliers, excess in pairs)
        allowed += 10 * self.allowed_gap * size_of(current)
        if current.state.control_excesses and current.control_multipliers is not None:
            allowed += 2 * TOLERANCE * float(current.control_multipliers @ current.state.control_excesses.scales)
        return best.objective < current.objective - allowed

    @property
    def converged(self) -> bool:
        if self.doubted:
            return False
        if self.current is self._settled or self.current is self._at_rest:
            return True
        return self.stationary and self.gap <= self.allowed_gap and not self.beaten

    @property
    def finished(self) -> bool:
        return self.converged or self.budget <= 0 or self.paused

    def replace(self, iterate: Iterate, learnt: Learnt | None = None) -> None:
        """Makes it the current one, without counting an iteration."""
        self.current = iterate
        self.learnt = learnt  # by the loop, on its way to this iterate
        self.optimality, self._gain = self.judge.measure(iterate)
        if self._is_better(iterate):
            self.best = iterate

    def _is_better(self, iterate: Iterate) -> bool:
        best = self.best
        if not best.state.feasible:
            return iterate.state.violation <= best.state.violation + _ROUND_OFF
        return iterate.state.feasible and iterate.objective <= best.objective + _ROUND_OFF * size_of(best)

    def estimate(self, gain: float) -> None:
        """Takes a Newton step's word for what the current iterate could gain, in place of the gradient's bound."""
        self._gain = min(self._gain, max(gain, 0.0))
        self._try_settling()

    def _try_settling(self) -> None:
        if self.has_settled and not self.converged and self.has_settled(self):
            self._settled = self.current

    def rest_on_kink(self, mean_gradient: Array) -> None:
        """Hears that cutting planes have closed the gap where no gradient vanishes. Their mean gives the optimality.

        That is held to the tolerance only if one is named, as each digit may take a cut for each control value.
        """
        optimality, _ = self.judge.measure(replace(self.current, gradient=mean_gradient))
        is_close = optimality <= self.settings.tolerance or not self.settings.given("tolerance")
        if is_close and self.current.state.feasible and not (self.current.estimated or self.beaten):
            self._at_rest, self.optimality = self.current, optimality
            self.reduced.team.listener.note("the optimum lies on a kink of the model")

    def rest_if_nothing_is_left(self, blur: float = 100) -> None:
        """Hears that no step helps a nonlinear problem. If the gap is closed too, only a named tolerance asks for more.

        That happens where a minimum is degenerate, as a current's is at 0. A minimax may be `blur` times its round-off.
        """
        current = self.current
        if not self.reduced.nonlinearity or self.settings.given("tolerance") or current.estimated:
            return
        gain = max(self._gain - blur * round_off_of_bounds(current), 0.0)
        if current.state.feasible and self.judge.gap(current, gain) <= self.allowed_gap and not self.beaten:
            self._at_rest, self._gain = current, gain

    def commit(self, iterate: Iterate, learnt: Learnt | None = None) -> None:
        if self.reduced.nonlinearity:
            self.before = self.current.u, self.current.gradient - self.current.kink
        has_slowed = iterate.objective > self.current.objective / 2
        self.replace(iterate, learnt)
        if has_slowed and self.stationary and self.judge.is_as_good_as_zero(iterate):
            self._at_zero, self._gain = iterate, 0.0
        self.budget -= 1
        self._running["iterations"] += 1
        self.record(self)
        self._try_settling()
        if self.monitor:
            self.monitor()

    def reconsider(self) -> None:
        """Takes the closer looks that cost too much on the way, once a loop has ended short of the goal."""
        sparse = self.reduced.controls.sparse
        is_as_good = self.stationary and self.judge.is_as_good_as_zero(self.current)
        if is_as_good or (self.current.state.feasible and self.judge.is_round_off(self.current)):
            self._at_zero = self.current
            self.optimality = self._gain = 0.0
        elif self.stationary and self.judge.gap(self.current, 0.0) <= self.allowed_gap < self.gap and not sparse:
            self.estimate(self.judge.newton_gain(self.current))
