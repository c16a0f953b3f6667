"""The one selector. It takes the first strategy that suits and pays, and the next whenever one stalls or does not."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

from hpcocp.case.schema.tables import Solver
from hpcocp.errors import InputError, Stalled
from hpcocp.functional.reduced import Iterate, ReducedFunctional, State
from hpcocp.hessians.entry import Hessian, NewtonModel, Objection, box_obstacle, model_obstacle, no_objection
from hpcocp.hessians.full_model import LIMITED_MEMORY
from hpcocp.hessians.prices import PRICES
from hpcocp.hessians.table import HESSIANS
from hpcocp.optimize import tao
from hpcocp.optimize.accounts import Accounts
from hpcocp.optimize.box import BoxNewton
from hpcocp.optimize.few_limits.choice import comes_before_sqp, few_limits_drawback, few_limits_obstacle, trial_steps
from hpcocp.optimize.few_limits.loop import FewLimits
from hpcocp.optimize.lagrangian.loop import MethodOfMultipliers, lagrangian_obstacle, trial_sweeps
from hpcocp.optimize.progress import DeadEnd, Progress
from hpcocp.optimize.sqp.loop import Sqp
from hpcocp.optimize.stock import StockSteps
from hpcocp.optimize.tao import Loop
from hpcocp.optimize.verdict import reference_of

# The strategy that gives each of TAO's methods its Hessian. The others ignore bounds, or are for special problems.
_STOCK_TYPES = dict.fromkeys(["bntr", "bnls", "bntl", "tron"], "tao")
_STOCK_TYPES |= dict.fromkeys(["bqnls", "bqnkls", "bqnktr", "bqnktl", "blmvm", "bncg"], "quasi-newton")


@dataclass(frozen=True)
class Strategy:
    """A loop, and the Hessians that it may take. Its name is a value of solver.strategy."""

    name: str
    purpose: str  # why it is taken, for the log and the summary
    hessians: Sequence[Hessian]
    loop: Callable[[ReducedFunctional, Progress, Sequence[Hessian]], Loop]
    loop_obstacle: Objection = no_objection
    control_vectors: int = 0  # that the loop holds, as measured
    loop_drawback: Objection = no_objection

    def obstacle(self, reduced: ReducedFunctional) -> str | None:
        """Tells why it cannot handle the problem."""
        return self.loop_obstacle(reduced) or _unanimous(hessian.refusal(reduced) for hessian in self.hessians)

    def objection(self, reduced: ReducedFunctional) -> str | None:
        """Tells why it cannot handle the problem, or does not pay."""
        of_loop = self.loop_obstacle(reduced) or self.loop_drawback(reduced)
        return of_loop or _unanimous(hessian.objection(reduced) for hessian in self.hessians)

    def chosen(self, reduced: ReducedFunctional) -> Sequence[Hessian]:
        """Gives the Hessians that pay, or else the last, which is the most general."""
        if len(self.hessians) == 1:
            return self.hessians
        return [hessian for hessian in self.hessians if not hessian.objection(reduced)] or self.hessians[-1:]

    def memory(self, reduced: ReducedFunctional) -> float:
        """Gives the bytes that it takes on this rank."""
        return 8.0 * self.control_vectors * reduced.controls.size + self.chosen(reduced)[0].memory(reduced)


def _unanimous(objections: Iterator[str | None]) -> str | None:
    """Gives the last objection, unless one is missing."""
    objection = None
    for objection in objections:
        if objection is None:
            break
    return objection


def _box(hessian: Hessian) -> Strategy:
    """The box loop has one strategy for each of its Hessians."""

    def loop(reduced: ReducedFunctional, progress: Progress, _: Sequence[Hessian]) -> Loop:
        if hessian.for_box:
            return BoxNewton(reduced, progress, hessian.for_box(reduced, progress.current))
        assert hessian.for_stock
        return StockSteps(reduced, progress, hessian.for_stock)

    obstacle, vectors = (model_obstacle, 12) if hessian.for_box else (box_obstacle, 46)
    return Strategy(hessian.name, hessian.purpose, [hessian], loop, obstacle, vectors)


def strategies() -> dict[str, Strategy]:
    """Pairs the loops with the table's Hessians, in the order in which they are tried."""
    *box, last_resort = (_box(hessian) for hessian in HESSIANS if hessian.for_box or hessian.for_stock)
    hessians = [hessian for hessian in HESSIANS if hessian.for_sqp]
    purpose = "the controls are few enough for each step to be a quadratic problem"
    sqp = Strategy("sqp", purpose, hessians, Sqp)
    purpose = "it needs gradients alone, and keeps the limits in each step"
    few = Strategy("few-limits", purpose, [LIMITED_MEMORY], FewLimits, few_limits_obstacle, 50, few_limits_drawback)
    hessians = [hessian for hessian in HESSIANS if hessian.for_lagrangian]
    purpose = "it needs no more than products with the Hessian"
    lagrangian = Strategy("lagrangian", purpose, hessians, MethodOfMultipliers, lagrangian_obstacle, control_vectors=20)
    return {strategy.name: strategy for strategy in (*box, sqp, few, lagrangian, last_resort)}


def _candidates(reduced: ReducedFunctional) -> Iterator[tuple[Strategy, str | None]]:
    """Yields each strategy, and why it is left out. A drawback counts only if a later one can take its place."""
    by_name = strategies()
    by_name["few-limits"] = replace(by_name["few-limits"], loop=partial(FewLimits, trial_steps=trial_steps(reduced)))
    later = list(by_name.values())
    if (sweeps := trial_sweeps(reduced)) and not by_name["sqp"].objection(reduced):
        # It is mostly far quicker, and makes way once it has taken the time that SQP would.
        lagrangian = by_name["lagrangian"]
        hessians = [replace(hessian, drawback=no_objection) for hessian in lagrangian.hessians]
        trial = replace(lagrangian, hessians=hessians, loop=partial(MethodOfMultipliers, trial_sweeps=sweeps))
        later.insert(later.index(by_name["sqp"]), trial)
    if comes_before_sqp(reduced):
        later.remove(by_name["few-limits"])
        later.insert(later.index(by_name["sqp"]), by_name["few-limits"])
    while later:
        strategy = later.pop(0)
        objection = strategy.objection(reduced)
        if objection and all(other.obstacle(reduced) for other in reversed(later)):
            objection = strategy.obstacle(reduced)
        yield strategy, objection


def _asked_for(reduced: ReducedFunctional, settings: Solver) -> tuple[Strategy, str] | None:
    """Gives the strategy that the user asks for, and the words that do so. One that does not apply is refused."""
    by_name = strategies()
    if name := tao.stock_type():
        if name not in _STOCK_TYPES:
            raise tao.refusal(f"-tao_type: {name} is not a general method for bounds. Use {', '.join(_STOCK_TYPES)}.")
        if settings.strategy not in ("auto", *_STOCK_TYPES.values()):
            raise tao.refusal(f"-tao_type: {name} would replace solver.strategy = {settings.strategy}. Remove one.")
        if reason := box_obstacle(reduced):
            raise tao.refusal(f"-tao_type: {name} cannot be used, as {reason}. Remove it.")
        return by_name[_STOCK_TYPES[name]], f"-tao_type {name}"
    # The limited-memory method has no curvature for the constraints that bind, nor for a time that moves.
    if settings.method == "quasi-newton" and not (box_obstacle(reduced) or reduced.controls.moving):
        return by_name[settings.method], "solver.method"
    if settings.strategy == "auto":
        return None
    if reason := by_name[settings.strategy].obstacle(reduced):
        raise InputError(f'solver.strategy: {settings.strategy} cannot be used, as {reason}. Use "auto".')
    return by_name[settings.strategy], "solver.strategy"


def first_strategy(reduced: ReducedFunctional, settings: Solver) -> Strategy:
    """Gives the one that a Selector will start with, or refuses the problem."""
    if request := _asked_for(reduced, settings):
        return request[0]
    objections = {}
    for strategy, objection in _candidates(reduced):
        if not objection:
            return strategy
        objections[strategy.name] = objection
    raise InputError(
        f"control: {objections['lagrangian']}, and for that {objections['sqp']}. "
        "Give the controls knots or segments, or fewer places."
    )


def first_iterate(strategy: Strategy, reduced: ReducedFunctional, state: State) -> tuple[NewtonModel | None, Iterate]:
    """A model may spare the first adjoint sweep. Every later gradient is the true one, and only those can converge."""
    estimate = strategy.hessians[0].estimate
    if estimate is None or strategy.loop is Sqp:
        return None, reduced.differentiate(state)
    model, first = estimate(reduced, state)
    return model, first if reference_of(reduced, first) else reduced.differentiate(state)  # it may be the optimum


class Selector:
    """Takes the steps of one strategy after another. `model` is the first one's, if it is built already."""

    def __init__(self, reduced: ReducedFunctional, progress: Progress, model: NewtonModel | None = None) -> None:
        self._reduced = reduced
        self._progress = progress
        self._loop: Loop | None = BoxNewton(reduced, progress, model) if model else None
        self._request = _asked_for(reduced, progress.settings)
        self._untried = _candidates(reduced)
        priced = [] if self._request or not reduced.structure else PRICES
        by_name = strategies()
        self._accounts = Accounts(reduced, progress, [name for name in priced if not by_name[name].objection(reduced)])
        if self._request:
            self._strategy, asker = self._request
            progress.begin(self._strategy.name, f"{asker} asks for it")
        else:
            self._take_next()

    def step(self) -> None:
        try:
            if self._loop is None:  # a start that is optimal needs no Hessian
                self._loop = self._strategy.loop(self._reduced, self._progress, self._strategy.chosen(self._reduced))
            self._loop.step()
        except Stalled as error:
            if self._request or isinstance(error, DeadEnd):
                raise
            self._loop = None
            self._progress.reconsider()
            if not (self._progress.converged or self._take_next("the one before it stopped helping")):
                raise
        else:
            if not self._progress.finished and (reason := self._accounts.overdrawn()):
                self._loop = None
                self._take_next(reason)

    def _take_next(self, reason: str | None = None) -> bool:
        """Tells whether a strategy is left that suits the problem."""
        for strategy, objection in self._untried:
            self._strategy = strategy
            is_built = self._loop is not None  # its price is paid
            if against := objection or (None if is_built else self._accounts.objection(strategy.name)):
                self._progress.skip(strategy.name, against)
            else:
                self._accounts.open(strategy.name)
                self._progress.begin(strategy.name, reason or strategy.purpose)
                return True
        return False
