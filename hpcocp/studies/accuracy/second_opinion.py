"""A second opinion on a result's errors, from replays with halved steps and with halved edges.

Halving leaves a quarter of an error of second order, so by Richardson's rule true - run = 4/3 (finer - run).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpcocp.discrete.discretisation import Discretisation
from hpcocp.discrete.problem import Problem
from hpcocp.expr.arrays import Array
from hpcocp.output.results import Results
from hpcocp.physics.term import STATE
from hpcocp.runtime import machine
from hpcocp.store.trajectory import Recording
from hpcocp.studies import needs
from hpcocp.studies.accuracy.companions import Companions
from hpcocp.studies.accuracy.figures import ENDS, Figures, Replay, Worst, change_about
from hpcocp.studies.accuracy.neighbours import aligned
from hpcocp.studies.accuracy.quantities import OBJECTIVE, Kind, Prices, Quantity
from hpcocp.studies.accuracy.rounds import Round, Rule, in_rounds
from hpcocp.studies.accuracy.safeguarding import Safeguarding
from hpcocp.studies.accuracy.splitting import finer_steps
from hpcocp.studies.accuracy.tolerances import Tolerances, unnoticed
from hpcocp.studies.accuracy.watchers import ShiftedIntegrals, SideBySide
from hpcocp.studies.accuracy.worth import at_nodes, tolerance_with
from hpcocp.studies.replay import carried, first_controls

Entry = dict[str, Any]


@dataclass
class _Replayed:
    """A replay as the outcome of a round."""

    problem: Problem
    u: Array
    terms: dict[str, float]
    results: Results
    states: Recording | None = None


class _Finer(NamedTuple):
    """What one finer replay has shown. `everywhere` is the state's largest error, if it can be compared."""

    figures: Figures
    factor: float
    margins: list[Entry]
    everywhere: float | None


def _values(worst: Worst) -> Array:
    return np.asarray(worst.offsets + worst.sign * worst.heights)


def _margins(replay: Replay, clipped: Figures) -> Iterator[Entry]:
    """A replay does not miss a limit by what it overshoots the range of the data."""
    for limit in replay.figures.summary["constraints"]:
        margin = limit["margin"]
        if (key := f"constraint.{limit['name']}") in clipped.limits:
            margin += max(replay.figures.limits[key].height - clipped.limits[key].height, 0)
        yield {"name": limit["name"], "margin": margin, "satisfied": bool(limit["satisfied"] or margin >= 0)}


class SecondOpinion:
    """Replays the controls `u` on the problem's grids, and on each of them halved. Limits count at their `prices`."""

    def __init__(self, problem: Problem, u: Array, scratch: Path, prices: Prices) -> None:
        self._prices = prices
        self._problem = problem = problem.on(problem.discretisation, lean=False)
        self._u = u
        self._scratch = scratch
        problem.team.listener.note(problem.describe())
        again = Replay(problem, u, scratch, checked=True)
        self._companions = Companions(_Replayed(problem, u, again.terms, again.results), scratch)
        self._run = self._companions.run
        self._least_integrals: dict[str, float] = {}
        self._finer: dict[str, _Finer] = {}
        grids = problem.discretisation
        if problem.case.tables.time:
            # Shorter steps show more of a coarse mesh's overshoot. Safeguards of their own would answer that with
            # another discretisation in space, whose difference would pass for an error in time.
            factor = 2 if problem.scheme.name == "euler" else 4 / 3
            self._finer["time"] = self._replay(finer_steps(problem, grids), factor)
        self._finer["space"] = self._replay(aligned(grids.refined(), problem.case), 4 / 3, Safeguarding(scratch))

    def _replay(self, grids: Discretisation, factor: float, *rules: Rule[Any], most_splits: int = 4) -> _Finer:
        run = self._problem
        team = run.team
        shift = unnoticed(self._problem.case.tables, STATE, self._run.range_of(STATE))
        beside: list[SideBySide] = []

        def attempt(planned: Round, before: Replay | None) -> Replay:
            problem = (before.problem if before else run).on(planned.discretisation, lean=False)
            team.listener.note(problem.describe())
            needed = needs.estimate(problem, optimising=False)
            machine.require_memory(team, needed.memory, needed.cause, "Run verify on more nodes")
            u = first_controls(problem) if run.case.simulated else carried(run, run.controls.unpack(self._u), problem)
            shifted = ShiftedIntegrals(problem, u, shift)
            # Halved staggered steps have their levels at other times, and what has not arrived yet has no state.
            is_comparable = not (run.stepper.arrivals or (run.scheme.staggered and problem.space is run.space))
            beside[:] = [SideBySide(run, self._u, problem)] if is_comparable else []
            replay = Replay(problem, u, self._scratch, watchers=[shifted, *beside], checked=True)
            self._least_integrals = shifted.changes()
            return replay

        with self._problem.body.on_trial():
            replay = in_rounds(team, Round(grids), attempt, *rules, most_splits=most_splits)
            figures = self._companions.figures(replay)
        everywhere = factor * beside[0].differences.max() if beside else None
        return _Finer(figures, factor, list(_margins(replay, figures)), everywhere)

    def _of_history(self, finer: _Finer, before: Array, after: Array) -> Array:
        """Gives the errors at the run's time nodes, which are 0 where either history has no value."""
        with np.errstate(invalid="ignore"):
            change = np.interp(self._run.nodes, finer.figures.nodes, after) - before
        return np.asarray(finer.factor * np.nan_to_num(change, posinf=0, neginf=0))

    def _largest(self, finer: _Finer, table: str) -> dict[str, float]:
        """Gives the largest error over time of each history in a table of the figures."""
        largest = {}
        for name, before in getattr(self._run, table).items():
            both = (before, getattr(finer.figures, table)[name])
            histories = (_values(each) if isinstance(each, Worst) else each for each in both)
            largest[name] = float(np.abs(self._of_history(finer, *histories)).max())
        return largest

    def _signed(self, finer: _Finer, kind: Kind, name: str) -> Array:
        run, other = self._run, finer.figures
        if kind is Kind.PROBE:
            return self._of_history(finer, run.probes[name], other.probes[name])
        if kind is Kind.OBJECTIVE:
            worth = sum(
                at_nodes(prices, run.nodes) @ change_about(run.nodes, key, run, other)
                for key, prices in self._prices.items()
            )
            return np.array([finer.factor * (other.objective - run.objective + worth)])
        before, after = ((each.limits if kind is Kind.LIMIT else each.extremes)[name].height for each in (run, other))
        return np.asarray(np.nan_to_num([finer.factor * (after - before)]))

    def by_grid(self) -> dict[str, Entry]:
        """Gives the entries `time` and `space` of accuracy.json."""
        return {grid: self._errors(finer) for grid, finer in self._finer.items()}

    def _errors(self, finer: _Finer) -> Entry:
        def size(kind: Kind, name: str = "") -> float:
            return float(np.abs(self._signed(finer, kind, name)).max())

        def of_ends(field: str) -> dict[str, float]:
            return {end: size(Kind.EXTREME, f"{field}.{end}") for end in ENDS}

        limits = self._largest(finer, "limits")
        return {
            "objective": size(Kind.OBJECTIVE),
            "extremes": max(of_ends(STATE).values()),
            "probes": self._largest(finer, "probes"),
            "constraints": [each | {"history": limits.get(f"constraint.{each['name']}", 0)} for each in finer.margins],
            "fields": {field: of_ends(field) for field in self._run.summary["fields"]},
            "range": self._largest(finer, "extremes"),
            "sets": self._largest(finer, "sets"),
            "state": finer.everywhere,
        }

    def quantities(self) -> list[Entry]:
        """Gives the errors of all that has a tolerance, as `accuracy.quantities` of the summary does."""
        truer = [finer.figures for finer in self._finer.values()]
        bounds = Tolerances(self._problem, self._companions.recorder, self._run, truer, self._least_integrals)
        tables, own = self._problem.case.tables, bounds.by_field[OBJECTIVE]
        bounds.by_field[OBJECTIVE] = tolerance_with(tables, own, self._prices, bounds.unnoticed())
        return [self._entry(quantity) | {"tolerance": bound} for quantity, bound in bounds.by_quantity().items()]

    def _entry(self, quantity: Quantity) -> Entry:
        parts = {f"in_{grid}": self._signed(finer, quantity.kind, quantity.name) for grid, finer in self._finer.items()}
        errors = {"error": sum(parts.values()), "in_time": 0.0, **parts}
        named = {"name": quantity.name, "kind": quantity.kind.value, "field": quantity.field}
        return named | {key: float(np.abs(error).max()) for key, error in errors.items()}
