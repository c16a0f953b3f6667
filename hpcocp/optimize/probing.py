"""A nonlinear model may hold a search at a point that is no minimum. So probes come before its verdict."""

from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass

from hpcocp.errors import Stalled
from hpcocp.expr.arrays import Array
from hpcocp.functional.reduced import Iterate, ReducedFunctional, State, size_of
from hpcocp.optimize.plateau import Survey
from hpcocp.optimize.progress import Infeasible, Progress
from hpcocp.optimize.verdict import GAP, reference_of
from hpcocp.optimize.way_out import LESS, WayOut


@dataclass(frozen=True)
class Probing:
    """What the probes need to know of the case."""

    start: Array
    placing: Collection[str]  # the controls that may move something in space or time
    looks_across: bool = True  # the bounds for less violation, unless coarser grids have shown that there is none

    def solve(self, search: Callable[[], None], reduced: ReducedFunctional, progress: Progress) -> None:
        """Runs the search, and again from each better point that the probes find. Each takes an iteration."""
        has_risen = False
        while True:
            try:
                search()
            except Infeasible as verdict:
                stuck = progress.best.state
                if stuck.feasible:
                    raise Stalled("the steps have left the limits, and find no way back. Try another start.") from None
                if not (self.looks_across and (better := WayOut(reduced, stuck).find(self.placing, not has_risen))):
                    raise
                _go_to(reduced, progress, better)
                if better.violation >= LESS * stuck.violation:
                    has_risen = True
                    with suppress(Stalled):
                        search()
                    if progress.budget > 0 and progress.best.state.violation >= LESS * stuck.violation:
                        raise verdict
            else:
                if not progress.converged or progress.is_at_zero or not self._leaves(search, reduced, progress):
                    return

    def _leaves(self, search: Callable[[], None], reduced: ReducedFunctional, progress: Progress) -> bool:
        """Tells whether it has found a lower objective than that of the iterate which has converged."""
        found = progress.current
        progress.doubted = True
        before = progress.before or (found.u, found.gradient)
        lower = Survey(reduced, found).lower_ground(self.start, before, self.placing)
        progress.doubted = lower is not None and progress.budget <= 0
        if lower is None or progress.doubted:
            return False
        _go_to(reduced, progress, lower)
        with suppress(Stalled):
            search()
        if progress.current.state.feasible and progress.current.objective < found.objective - GAP * size_of(found):
            return True
        _commit(progress, found)  # the probe has cost more than it gains, or has broken a limit for it
        search()
        return False


def _go_to(reduced: ReducedFunctional, progress: Progress, state: State) -> None:
    iterate = reduced.differentiate(state)
    progress.judge.reference = progress.judge.reference or reference_of(reduced, iterate)
    _commit(progress, iterate)


def _commit(progress: Progress, iterate: Iterate) -> None:
    if progress.budget > 0:
        progress.commit(iterate)
    else:
        progress.replace(iterate)
