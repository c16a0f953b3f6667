"""What a search's last quadratic program tells about its optimum: the calmest equal controls, and the least ratings."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

from hpcocp.case.case import Case
from hpcocp.control.block import ControlBlock
from hpcocp.errors import Breakdown, InputError
from hpcocp.expr.arrays import Array
from hpcocp.hessians.linearisation import Unconstrained, relative_move
from hpcocp.hessians.table import linearisations
from hpcocp.optimize.nearby import Nearby
from hpcocp.optimize.progress import Progress
from hpcocp.studies import flat_optimum
from hpcocp.studies.calming import Calming
from hpcocp.studies.derating import TOO_DEAR, Budget, is_rated, least_ratings, peak_of, without_figures

Ratings = dict[str, dict[str, Any]]
_NO_PROGRAM = "the search had no quadratic program"


class LastProgram:
    """The linearisation that a converged search has left. One from further than the share `stale` is made anew."""

    def __init__(self, progress: Progress, calming: Calming, stale: float = 0.1) -> None:
        self._reduced = reduced = progress.reduced
        self._optimum = optimum = progress.current
        self._calming = calming
        is_stale = reduced.nonlinearity and relative_move(reduced, optimum.u, progress.modelled_at) > stale
        self._model = None if is_stale else progress.model

    def _nearby(self) -> Nearby | None:
        """The search may have left no model, as when it has begun at its optimum."""
        if not self._model and (source := linearisations(self._reduced)):
            self._model = source.at(self._optimum.state)
        return Nearby(self._reduced, self._optimum, self._model, self._calming.charge) if self._model else None

    def calmest(self, progress: Progress, error_at: Callable[[Array], float] | None) -> flat_optimum.Calmest | None:
        """Gives the calmest of the controls that are as good as the optimum, if that is another."""
        found = flat_optimum.calmest(progress, self._nearby, self._calming, error_at)
        if self._model and not self._reduced.state_constraints:  # the ratings do not need its basis, which is large
            self._model = Unconstrained(self._model.hessian)
        return found

    def least_ratings(self, peaks: dict[ControlBlock, float], iterations: int) -> Ratings:
        """No sweep is counted."""
        team = self._reduced.team
        sweeps, solves = team.sweeps, team.solves
        budget = Budget(self._reduced, iterations, len(peaks))
        entries = without_figures(peaks, _NO_PROGRAM)
        with team.quietly(), suppress(InputError, Breakdown):  # which must not cost the result
            if not (self._model or budget.buys_a_model()):
                entries = without_figures(peaks, TOO_DEAR)
            elif near := self._nearby():
                entries = least_ratings(peaks, near, budget)
        team.sweeps, team.solves = sweeps, solves
        return entries


def ratings(
    case: Case,
    blocks: Sequence[ControlBlock],
    controls: Mapping[str, Array],
    program: LastProgram | None,
    iterations: int,
) -> Ratings:
    """Gives each actuator's peak in the `controls` of a converged search, and the least that would do."""
    rated = [block for block in blocks if is_rated(block) and not block.vertices and block.name not in case.driven]
    if not (rated and case.tables.output.accuracy) or case.tables.measurement:
        return {}
    peaks = {block: peak_of(controls[block.name]) for block in rated}
    if case.uncertain:
        return without_figures(peaks, "the data are uncertain")
    if program:
        return program.least_ratings(peaks, iterations)
    has_fields = any(block.vertices for block in blocks)
    return without_figures(peaks, "a control varies in space" if has_fields else _NO_PROGRAM)
