"""Ends a slow search, as converged, once what is left to gain is well below the error of its grids.

Two witnesses must agree that little is left. The gap is what the gradient or the loop's model still promises, which
idle steps in a small trust region or on a plateau do not lower. And the latest steps must have gained as little, since
a model may be wrong.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from hpcocp.case.schema.tables import CaseTables
from hpcocp.discrete.problem import Problem
from hpcocp.errors import InputError, RunError
from hpcocp.expr.arrays import Array
from hpcocp.functional.reduced import size_of
from hpcocp.optimize.progress import Progress
from hpcocp.output.results import Results
from hpcocp.runtime import options
from hpcocp.store.trajectory import Recording
from hpcocp.studies.accuracy.estimate import Estimate, Estimator
from hpcocp.studies.accuracy.figures import Replay
from hpcocp.studies.accuracy.quantities import OBJECTIVE, Kind
from hpcocp.studies.accuracy.tolerances import tolerance_of


def _has_open_grids(tables: CaseTables) -> bool:
    return tables.has_open_mesh or tables.has_open_steps


def may_settle(tables: CaseTables) -> bool:
    """A fit goes on, since its values and their sigmas are the result, and not its objective."""
    if tables.solver.given("tolerance") or options.user_gave("tao_gatol") or tables.measurement:
        return False
    return _has_open_grids(tables) or tables.output.accuracy


def _goes_by_vertices(progress: Progress) -> bool:
    """Without a cost, a nonlinear problem's steps are nearly linear programs. Their gradient outlasts their gains."""
    return bool(progress.reduced.nonlinearity and progress.reduced.controls.costless)


def is_roughly_done(progress: Progress, rows: Sequence[Sequence[float]]) -> bool:
    """On grids that are not the last, one witness suffices for a search that goes by vertices.

    That is the gap after a step that has gained little, or else two such steps.
    """
    current = progress.current
    if not (_goes_by_vertices(progress) and len(rows) > 1):
        return False
    if not current.state.feasible or current.estimated or progress.beaten:
        return False
    objectives = [row[1] for row in rows[-2 if progress.gap <= progress.allowed_gap else -3 :]]
    has_witness = len(objectives) == 3 or progress.gap <= progress.allowed_gap
    return has_witness and max(objectives) - min(objectives) <= progress.allowed_gap * size_of(current)


@dataclass
class _Midway:
    """An iterate, as an outcome whose errors can be estimated."""

    problem: Problem
    u: Array
    terms: dict[str, float]
    results: Results
    states: Recording | None = None


def _estimated(problem: Problem, u: Array, scratch: Path | None) -> Estimate | None:
    """Gives None if a companion fails. It leaves the search's own solvers, trajectories and counts as they are."""
    team = problem.team
    sweeps, solves = team.sweeps, team.solves
    try:
        with problem.body.on_trial(), team.quietly():
            apart = problem.on(problem.discretisation, lean=False)
            replay = Replay(apart, u, scratch, checked=True)
            estimate = Estimator(_Midway(apart, u, replay.terms, replay.results), scratch).whole()
        return replace(estimate, sweeps=team.sweeps - sweeps)
    except (InputError, RunError):
        return None
    finally:
        team.sweeps, team.solves = sweeps, solves


@dataclass(eq=False)
class Settling:
    """Watches the searches on one problem. It estimates the error of given grids once, when all else speaks for an end.

    Open grids are chosen for the objective's tolerance, so a share of that stands for their error. A search that goes
    by vertices may leave as much there as equal optima may differ by, since each further digit takes it as long again.
    """

    problem: Problem
    scratch: Path | None
    well_below: float = 0.1  # of the objective's error, and of its tolerance
    open_error: float = 0.1  # of the tolerance
    latest: float = 1 / 3  # the share of a search's iterations that must have gained as little,
    fewest: int = 4  # and their least number
    fewest_vertices: int = 2  # are enough on open grids, for a search that goes by vertices and so has no pace
    spent_sweeps: int = 100  # a run is slow if it has taken so many,
    sweeps_to_go: int = 500  # and at its pace would take so many more, or more iterations than it has

    def __post_init__(self) -> None:
        self._estimate: Estimate | None = None
        self._estimated_at: Array | None = None
        self._last: tuple[Array, dict[str, Any]] | None = None  # the controls that have settled, and why

    def why(self, u: Array) -> dict[str, Any] | None:
        """Gives the summary's entry, if a search has settled on these controls."""
        return self._last[1] if self._last and self._last[0] is u else None

    def estimate_at(self, u: Array) -> Estimate | None:
        """Gives the errors of the given grids, if they were estimated for these very controls."""
        return self._estimate if self._estimated_at is u else None

    def has_settled(self, progress: Progress, rows: Sequence[Sequence[float]]) -> bool:
        """`rows` are those of the search's history, up to its current iterate."""
        current = progress.current
        tables = self.problem.case.tables
        is_stepping = _goes_by_vertices(progress) and _has_open_grids(tables)
        count = self.fewest_vertices if is_stepping else max(self.fewest, int(self.latest * len(rows)))
        if len(rows) <= count + (not is_stepping) or not current.state.feasible or current.estimated or progress.beaten:
            return False
        asked = tolerance_of(tables, OBJECTIVE)
        tolerance = asked.value * (size_of(current) if asked.is_share else 1)
        objectives = [row[1] for row in rows[-count - 1 :]]
        left = max(progress.gap * size_of(current), max(objectives) - min(objectives))
        if left > self.well_below * tolerance or rows[-1][3] < self.spent_sweeps:
            return False
        if not (is_stepping or self._is_slow(progress, rows, count)):
            return False
        error = None if _has_open_grids(tables) else self._error(current.u)
        if not is_stepping and left > self.well_below * (self.open_error * tolerance if error is None else error):
            return False
        self._last = current.u, {"left": left, "error": error, "tolerance": tolerance}
        return True

    def _is_slow(self, progress: Progress, rows: Sequence[Sequence[float]], count: int) -> bool:
        """Foretells the work that is left, from the pace of the optimality in the last `count` iterations."""
        _, _, optimalities, sweeps, _ = zip(*rows, strict=True)
        # The start's optimality has no multipliers, and may be 0 for that reason.
        before, since = min(optimalities[1:-count]), min(optimalities[-count:])
        if not since:
            return False
        if since >= before:
            return True
        again = math.log(progress.distance) / math.log(before / since)  # times the work of those iterations
        return again * count > progress.budget or again * (sweeps[-1] - sweeps[-count - 1]) > self.sweeps_to_go

    def priced_error(self, u: Array, prices: Mapping[str, float]) -> float:
        """Gives the objective's error, with that of each limit at its price. Both put the optimum's value off."""
        error, estimate = self._error(u), self._estimate
        for key, price in prices.items():
            if estimate and key.startswith("constraint."):
                error += price * (estimate.of_constraint(key.removeprefix("constraint.")) or 0)
        return error

    def _error(self, u: Array) -> float:
        """Gives the objective's error, or 0 if that is unknown. Controls that gain so little do not change it."""
        if self._estimated_at is None:
            self._estimate, self._estimated_at = _estimated(self.problem, u, self.scratch), u
        errors = self._estimate.errors if self._estimate else ()
        return next((error.total for error in errors if error.quantity.kind is Kind.OBJECTIVE), 0.0)
