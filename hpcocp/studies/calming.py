"""Takes the sawtooth out of an optimal schedule, where the time grid has put it in.

Goals look at the time nodes. Where heat takes a while from the actuator to a goal, a control that
alternates makes the state ripple between the nodes, and the nodes see next to nothing of it. An
optimiser takes such a free mode for any gain, however small. So the mode is given a price,

    sum over the jumps of price[m]/2 * (u[m+1] - u[m])^2,

and the problem is solved again. The price comes from a replay on halved steps, which shows what the
nodes have missed. The objective may lose twice that, and no more: a schedule that gains more
by alternating, as under a tariff that changes with every step, is a true optimum and stays.
"""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpcocp.case.schema.tables import CaseTables
from hpcocp.diagnostics import Code
from hpcocp.discrete.problem import Problem
from hpcocp.expr.arrays import Array
from hpcocp.functional.reduced import Iterate, size_of, try_measure
from hpcocp.functional.scenarios import ScenarioStates
from hpcocp.optimize.verdict import GAP
from hpcocp.studies.replay import carried
from hpcocp.studies.teeth import Jumps, jumps_of

Prices = dict[str, list[float]]  # the jump costs of each control that has any


def _remedy(tables: CaseTables) -> str | None:
    """Gives what the user should do about a sawtooth, if the case is one that is not calmed."""
    assert tables.time
    if tables.measurement:
        return 'It follows the noise of the measurements. Give it segments, or smoothness = "auto".'
    if tables.time.scheme != type(tables.time).model_fields["scheme"].default:
        return "A time.scheme that is given is used as it is. Leave it out, or give the control segments."
    return None


def _first_prices(times: Array, jumps: Jumps, charge: float) -> Array:
    """All jumps together cost the `charge`, so the objective can lose no more than that.

    A step that is shorter than those with teeth hides far less, so its jump costs far less.
    """
    gaps = np.diff(times)
    shares = jumps.unresolved * gaps * np.minimum(gaps / gaps[jumps.teeth].max(), 1) ** 2
    return np.asarray(shares * 2 * charge / (shares @ jumps.squares))


class _Schedule(NamedTuple):
    """The optimum under some `prices`. `error` is what the steps make of its objective."""

    teeth: float  # their severity
    objective: float
    error: float
    prices: Prices


@dataclass
class _Search:
    """All that a restart point needs to go on with the rounds."""

    calmest: _Schedule  # so far
    prices: Prices = field(default_factory=dict)
    rounds: int = 0
    ended: bool = False


@dataclass
class Calming:
    """Finds the controls' `jump_costs`, round by round. `stored` is the `record` of an interrupted run."""

    problem: Problem
    scratch: Path
    stored: dict[str, Any] | None
    # These trade teeth against the objective and the number of solves.
    growth: float = 10.0  # of the price of a tooth that a round has left
    most_rounds: int = 6
    worth_the_error: float = 3  # teeth: to lose so many, the objective may lose the error of the steps
    most_errors: float = 2.0  # and never more than so many times that
    fewer: float = 0.75  # a round that leaves a greater share of the teeth is not worth its loss
    patience: int = 10  # iterations between two looks at an optimiser that has not converged

    def __post_init__(self) -> None:
        self._blocks = {block.name: block for block in self.problem.controls.blocks if block.table.in_time}
        self._search: _Search | None = None
        if stored := self.stored:
            self._search = _Search(_Schedule(*stored["calmest"]), stored["prices"], stored["rounds"], stored["ended"])
        self._calmest: Iterate | None = None  # a resumed run finds it again from its prices

    @property
    def jump_costs(self) -> Prices:
        """The prices of the current round."""
        return self._search.prices if self._search else {}

    @property
    def record(self) -> dict[str, Any] | None:
        return asdict(self._search) if self._search else None

    def _jumps(self, u: Array) -> dict[str, Jumps]:
        controls = self.problem.controls
        values = controls.unpack(u)
        numbers = controls.numbers(u)
        return {name: jumps_of(block, values[name], numbers) for name, block in self._blocks.items()}

    def _charges(self, u: Array) -> dict[str, float]:
        jumps = self._jumps(u) if self.jump_costs else {}
        return {f"control.{name}": float(jumps[name].squares @ costs) / 2 for name, costs in self.jump_costs.items()}

    def charge(self, u: Array) -> float:
        """Gives what the prices add to the objective."""
        return sum(self._charges(u).values())

    def unpriced(self, at: Iterate) -> dict[str, float]:
        """Gives the terms of the case's own objective."""
        charges = self._charges(at.u)
        return {key: value - charges.get(key, 0.0) for key, value in at.terms.items()}

    def teeth(self, u: Array) -> float:
        """Gives the severity of all controls' teeth."""
        return sum(jumps.severity for jumps in self._jumps(u).values())

    def _error_of_steps(self, at: Iterate) -> float:
        """Gives what halved steps change in the objective, and in the constraints at their prices."""
        problem = self.problem
        with problem.team.scope(), problem.team.quietly():
            coarse, coarse_objective = at.state, sum(self.unpriced(at).values())
            if isinstance(coarse, ScenarioStates):  # the nominal values stand for all
                coarse, coarse_objective = problem.reduced(self.scratch, constrained=True).measure(at.u)
            finer = problem.on(problem.discretisation.split(2))
            u = carried(problem, problem.controls.unpack(at.u), finer)
            if (replay := try_measure(finer.reduced(self.scratch, constrained=True), u)) is None:
                return size_of(at)
            state, objective = replay
            error = abs(objective - coarse_objective)
            for before, after in zip(coarse.excesses, state.excesses, strict=True):
                if not after.constraint.weight:
                    price = sum(m.price for m in at.multipliers if m.constraint.case_key == after.constraint.key)
                    error += price * abs(after.worst - before.worst)
        return max(error, 10 * GAP * size_of(at))  # the optimiser would not notice a smaller price

    def _raise_prices(self, search: _Search, u: Array) -> None:
        """After the first, only the teeth get dearer, which spares the true switches elsewhere."""
        toothed = {name: jumps for name, jumps in self._jumps(u).items() if jumps.teeth.any()}
        search.prices = dict(search.prices)
        for name, jumps in toothed.items():
            if name in search.prices:
                prices = np.multiply(search.prices[name], np.where(jumps.teeth, self.growth, 1))
            else:
                prices = _first_prices(self._blocks[name].times, jumps, search.calmest.error / len(toothed))
            search.prices[name] = prices.tolist()
        search.rounds += 1

    def _is_affordable(self, calmer: _Schedule, before: _Schedule) -> bool:
        """Either error may be small by chance, as its parts cancel. A few teeth are worth less than many."""
        share = min(before.teeth / self.worth_the_error, self.most_errors)
        return calmer.objective <= before.objective + share * max(before.error, calmer.error)

    def _schedule(self, at: Iterate, teeth: float, solved: bool) -> _Schedule:
        """A replay costs two sweeps. So a schedule has the calmest one's error, unless the verdict hangs on its own."""
        objective = sum(self.unpriced(at).values())
        if self._search:
            calmest = self._search.calmest
            schedule = _Schedule(teeth, objective, calmest.error, self.jump_costs)
            if not solved or self._is_affordable(schedule, calmest):
                return schedule
        return _Schedule(teeth, objective, self._error_of_steps(at), self.jump_costs)

    def _may_go_on(self, at: Iterate) -> bool:
        if not self._blocks or _remedy(self.problem.case.tables):
            return False
        return not self._search.ended if self._search else at.state.feasible

    def is_overdue(self, at: Iterate, objectives: Sequence[float]) -> bool:
        """Tells whether the optimiser only crawls along a sawtooth, for gains that the steps cannot resolve.

        `objectives` are those of the iterations of this round.
        """
        if len(objectives) < 2 or (len(objectives) - 1) % self.patience:
            return False
        if not (at.state.feasible and self._may_go_on(at) and self.teeth(at.u)):
            return False
        recent = objectives[-self.patience - 1 :]
        return self.growth * (max(recent) - min(recent)) < self._error_of_steps(at)

    def next_start(self, at: Iterate, solved: bool) -> Iterate | None:
        """Judges the end of a round. If another is needed, it changes `jump_costs` and gives the start."""
        if not self._may_go_on(at):
            return None
        teeth = self.teeth(at.u)
        if not teeth and not self._search:
            return None
        schedule = self._schedule(at, teeth, solved)
        search = self._search = self._search or _Search(schedule)
        affordable = not search.rounds or (solved and self._is_affordable(schedule, search.calmest))
        if affordable and not teeth:
            search.ended = True
            return None
        if not search.rounds or (affordable and teeth <= self.fewer * search.calmest.teeth):
            search.calmest = schedule
            self._calmest = at
        if affordable and search.rounds < self.most_rounds:
            self._raise_prices(search, at.u)
        else:
            search.prices = search.calmest.prices
            search.ended = True
            at = self._calmest or at
        return at

    @property
    def reason(self) -> str:
        """Why the next round begins."""
        if self._search and self._search.ended:
            return "a schedule alternated, and no calmer one was found within the error of the steps"
        return f"the schedule of {', '.join(self.jump_costs)} alternated, so its jumps have a price"

    def warn(self, u: Array, many_teeth: float = 5) -> None:
        """Warns of a sawtooth in a case that is not calmed, if its severity is at least `many_teeth`."""
        if not (self._blocks and (remedy := _remedy(self.problem.case.tables))):
            return
        numbers = self.problem.controls.numbers(u)
        toothed = {name: jumps.teeth for name, jumps in self._jumps(u).items() if jumps.severity >= many_teeth}
        if toothed:
            first = min(self._blocks[name].timing.true_times(numbers)[toothed[name].argmax()] for name in toothed)
            message = f"control {', '.join(toothed)}: goes up and down from step to step, first at t = {first:g}."
            self.problem.team.warn(Code.CONTROL_ALTERNATES, f"{message} {remedy}")
