"""Where the optimum is flat, finds the calmest of the controls that are as good.

Each source, flux and schedule u has the unrest

    R = the mean over time of ((u - reference)^2 + (tau du/dt)^2) / range^2 / 2,

and the optimum's quadratic program is solved again for J + weight * R. Whatever the weight, no control is calmer than
that minimum without a higher J. Where J is flat, the smallest weight settles the controls; where it is curved, they
move only in proportion to the weight. So the weight falls until J loses no more than counts as equal, and a result that
has hardly moved is dropped. The full model has the last word.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hpcocp.control.block import ControlBlock
from hpcocp.expr.arrays import Array
from hpcocp.functional.reduced import Iterate, ReducedFunctional, State, size_of, try_measure
from hpcocp.goals.state_constraints import TOLERANCE
from hpcocp.optimize.nearby import Answer, Extra, Nearby, size_near
from hpcocp.optimize.progress import Progress
from hpcocp.optimize.verdict import GAP, round_off_of_bounds
from hpcocp.runtime import options
from hpcocp.studies.accuracy.quantities import OBJECTIVE
from hpcocp.studies.accuracy.tolerances import Shares, tolerance_of
from hpcocp.studies.calming import Calming

_WELL_BELOW = 0.1  # of the objective's tolerance
_OF_GAIN = 0.01  # of what the controls achieve, as most of an objective may be beyond their reach
_OF_ERROR = 0.5  # of its error on given grids, which also holds their asymmetry


def _to_calm(reduced: ReducedFunctional, at: Iterate, unseen: float) -> set[str]:
    """Gives the sources, fluxes and schedules. Numbers such as places and times have no value that is calmer.

    A cost has chosen among the equals already, unless it is so small that the verdict leaves it `unseen`.
    """
    values = reduced.controls.unpack(at.u)
    names = set()
    for block in reduced.controls.blocks:
        of_cost = block.integral(block.cost * (values[block.name] - block.reference) ** 2) / 2
        has_chosen = block.cost.all() and of_cost > unseen
        if (block.table.in_time or block.table.type in ("source", "flux")) and not has_chosen:
            names.add(block.name)
    return names


def _gain(near: Nearby, names: set[str]) -> float:
    """Gives what these controls gain over resting at their references. It is infinite if the limits need them."""
    controls, optimum = near.reduced.controls, near.optimum
    rests = controls.flat(lambda block: float(block.name in names)) > 0
    resting = try_measure(near.reduced, controls.clip(np.where(rests, controls.reference, optimum.u)))
    return abs(resting[1] - optimum.objective) if resting and resting[0].feasible else math.inf


class _Unrest:
    """R in the gathered values, with tau as the share `quick` of the run. Steps below `least_step` count as that."""

    def __init__(self, near: Nearby, names: set[str], quick: float = 0.03, least_step: float = 0.01) -> None:
        gathered = near.gathered
        self._reference = gathered.gather(near.reduced.controls.reference)
        self._places = {b: gathered.places(b).ravel() for b in gathered.blocks if b.name in names}
        distance = np.abs(gathered.gather(near.optimum.u) - self._reference)
        self._ranges = np.full(gathered.size, np.inf)
        self._shares = np.zeros(gathered.size)  # of the run
        springs = np.zeros(gathered.size)  # from each value to the next
        for block, places in self._places.items():
            # Without bounds, the largest value of its kind stands in, so that mirrored heaters weigh the same.
            alike = (at for other, at in self._places.items() if _kind(other) == _kind(block))
            span = (near.upper - near.lower)[places].max()
            self._ranges[places] = span if 0 < span < np.inf else max(distance[at].max() for at in alike) or 1.0
            duration = block.time_weights.sum()
            self._shares[places] = block.time_weights / duration
            springs[places[:-1]] = quick**2 / np.maximum(np.diff(block.times) / duration, least_step)
        jumps = sparse.eye(gathered.size, k=1) - sparse.eye(gathered.size)
        self.cost = self._shares / self._ranges**2
        self.smoothing = sparse.csr_array(jumps.T @ sparse.diags(springs / self._ranges**2) @ jumps)
        self.smoothing.eliminate_zeros()

    def slope(self, u: Array) -> Array:
        return np.asarray(self.cost * (u - self._reference) + self.smoothing @ u)

    def value(self, u: Array) -> float:
        return float(self.cost @ (u - self._reference) ** 2 + u @ (self.smoothing @ u)) / 2

    def moved(self, before: Array, after: Array) -> float:
        """Gives the most that a control's peak falls, or that it moves in the mean square, as a share of the peaks."""
        old, new = ((u - self._reference) / self._ranges for u in (before, after))
        falls = [np.abs(old[at]).max() - np.abs(new[at]).max() for at in self._places.values()]
        moves = [math.sqrt(self._shares[at] @ (new - old)[at] ** 2) for at in self._places.values()]
        return float(max(*falls, *moves) / np.abs(old).max())


def _kind(block: ControlBlock) -> tuple[str, bool]:
    return block.table.type, block.table.normalize


@dataclass
class _Search:
    """Looks for calmer controls. They may have no more of a sawtooth than `calming` has left."""

    near: Nearby
    names: set[str]
    calming: Calming
    heaviest: float = 0.01  # at first the optimum's unrest weighs this share of the objective,
    most_allowances: float = 2000  # or so many times the allowed loss
    aim: float = 0.7  # of the allowed loss: the rest is for the model's error
    visible: float = 0.02  # a result that has moved less is dropped
    most_weights: int = 5
    most_corrections: int = 5  # each takes two sweeps,
    contraction: float = 0.5  # and must leave no more of the miss

    def __post_init__(self) -> None:
        near = self.near
        self._unrest = _Unrest(near, self.names)
        self._found = near.gathered.gather(near.optimum.u)
        is_free = self._unrest.cost > 0
        self._bounds = np.where(is_free, near.lower, self._found), np.where(is_free, near.upper, self._found)

    def _minimum(self, weight: float, allowed: float) -> Answer:
        near, unrest = self.near, self._unrest
        slope = unrest.slope(near.gathered.gather(near.at.u))
        extra = Extra(weight * slope, weight * unrest.cost, weight * unrest.smoothing)
        # The controls are off by the root of the error's share in the weighted unrest.
        error = min(1e-2 * allowed, 1e-7 * weight * unrest.value(self._found))
        return near.solve(*self._bounds, error, extra=extra)

    def _affordable(self, allowed: float) -> tuple[float, Answer] | None:
        """Gives a weight that the model can afford, unless nothing moves then.

        The loss goes with the weight, or its square, or stays for a while.
        """
        near = self.near
        if not (allowed and (unrest := self._unrest.value(self._found))):
            return None
        near.move_to(near.optimum)
        weight = min(self.heaviest * near.size, self.most_allowances * allowed) / unrest
        for count in range(self.most_weights):
            answer = self._minimum(weight, allowed)
            if self._unrest.moved(self._found, answer.u) < self.visible or not answer.step.meets_the_limits:
                return None
            if answer.loss <= self.aim * allowed:
                return weight, answer
            weight *= min(0.7 * (self.aim * allowed / answer.loss) ** 0.75, 0.25**count)
        return None

    def within(self, allowed: float) -> tuple[State, float] | None:
        """Gives the state of the calmest controls and their loss, or None if the optimum is to stay."""
        near, optimum = self.near, self.near.optimum
        if not (affordable := self._affordable(allowed)):
            return None
        weight, answer = affordable
        last_miss = math.inf
        for _ in range(1 + self.most_corrections):
            if self.calming.teeth(near.gathered.scatter(answer.u)) > self.calming.teeth(optimum.u):
                return None
            if not (tried := near.tried(answer)):
                return None
            state, loss = tried
            miss = max((loss + near.eased(state)) / allowed, state.violation / TOLERANCE)
            if miss <= 1:
                return state, loss
            if miss > self.contraction * last_miss:
                return None
            last_miss = miss
            near.move_to(near.differentiated(state, answer))
            answer = self._minimum(weight, allowed)
        return None


class Calmest(NamedTuple):
    """The state of the calmest controls, what they add to the objective, and how much would have counted as equal."""

    state: State
    loss: float
    allowed: float


def calmest(
    progress: Progress, nearby: Callable[[], Nearby | None], calming: Calming, error_at: Callable[[Array], float] | None
) -> Calmest | None:
    """Gives them, unless the optimum is to stay. `error_at` estimates the objective's error on given grids.

    A loss counts as none if the verdict allows it, or if it is well below the grids' error. A case that names the
    solver's tolerance is held to that.
    """
    reduced, optimum = progress.reduced, progress.current
    tables = calming.problem.case.tables
    size = size_near(reduced, optimum)
    is_named = tables.solver.given("tolerance") or options.user_gave("tao_gatol")
    exact = size * min(max(GAP - progress.gap, 0.0), progress.settings.tolerance if is_named else GAP)
    if size > size_of(optimum):  # it is as good as 0
        exact += round_off_of_bounds(optimum)
    allowed = exact
    are_open = tables.has_open_mesh or tables.has_open_steps
    if (are_open or error_at) and not is_named:
        asked = tolerance_of(tables, OBJECTIVE)
        allowed = max(exact, _WELL_BELOW * min(asked.value * (size if asked.is_share else 1), Shares.objective * size))
    if not ((names := _to_calm(reduced, optimum, exact)) and (near := nearby())):
        return None
    search = _Search(near, names, calming)
    found = search.within(allowed)
    if found and found[1] > exact:
        of_error = _OF_ERROR * error_at(found[0].u) if error_at and not are_open else math.inf
        allowed = float(np.clip(min(of_error, _OF_GAIN * _gain(near, names)), exact, allowed))
        found = found if found[1] <= allowed else search.within(allowed)
    elif found:
        allowed = exact
    return found and Calmest(*found, allowed)
