"""The errors of a run's figures, from their differences to those of its companions. docs/accuracy.md has more."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.physics.term import STATE
from hpcocp.studies.accuracy.bores import extremes_at_bores
from hpcocp.studies.accuracy.companions import Companions, Difference, Differences, differences
from hpcocp.studies.accuracy.figures import COMPARED, Figures, NumberAt, Replay, Worst, change_about
from hpcocp.studies.accuracy.quantities import READINGS_AT, Kind, Quantity, QuantityError
from hpcocp.studies.accuracy.readings import by_node, root_mean_square, tolerances_of_readings
from hpcocp.studies.accuracy.rounds import Outcome
from hpcocp.studies.accuracy.singular import Sighting, Singularity, singularities
from hpcocp.studies.accuracy.tolerances import Tolerances
from hpcocp.studies.accuracy.unseen.watcher import Unseen

Change = Callable[[Figures, Figures], Array]  # of a quantity, from coarser figures to finer ones


@dataclass(frozen=True, eq=False)
class Estimate:
    """The errors of a run, found in this `way` with so many `sweeps`.

    `tolerances` are by field. `others` are the errors of the summary's further numbers, in its own shape.
    The `companion` is the replay that is finer in space, if it was to be kept. Then `seen` are the errors as far as it
    shows them, and `unseen` has followed what it misses too.
    The quantities that are `singular` are not among the `errors`. The next round needs the `sightings`.
    """

    errors: list[QuantityError]
    tolerances: Mapping[str, float]
    others: Mapping[str, Any] = field(default_factory=dict)
    way: str | None = None
    sweeps: int = 0
    companion: Replay | None = None
    singular: Sequence[Singularity] = ()
    sightings: Sequence[Sighting] = ()
    seen: Sequence[QuantityError] = ()
    unseen: Unseen | None = None
    halved: Figures | None = None  # on halved steps
    unstated: Sequence[str] = ()  # the extremes whose errors no companion shows
    unnoticed: Mapping[str, float] = field(default_factory=dict)  # the limits' tolerances, at most the default ones

    @property
    def excess(self) -> float:
        """The largest error over its tolerance."""
        return max((error.excess for error in self.errors), default=0.0)

    @property
    def met(self) -> bool:
        return self.excess <= 1

    @property
    def excess_in_space(self) -> float:
        return max((error.excess_in_space for error in self.errors), default=0.0)

    @property
    def excess_in_time(self) -> float:
        return max((error.excess_in_time for error in self.errors), default=0.0)

    def _totals(self, kind: Kind) -> dict[str, float | None]:
        """A quantity without a limit has no error."""
        totals = {error.quantity.name: error.total for error in self.errors if error.quantity.kind is kind}
        return totals | {each.quantity.name: None for each in self.singular if each.quantity.kind is kind}

    def of_constraint(self, name: str) -> float | None:
        """Gives the error of a limit's worst value, which is 0 for one on the controls alone."""
        return self._totals(Kind.LIMIT).get(f"constraint.{name}", 0.0)

    def summary(self) -> dict[str, Any]:
        """Gives the entry `accuracy` of summary.json."""
        fields: dict[str, dict[str, float | None]] = {}
        for name, error in self._totals(Kind.EXTREME).items():
            of, end = name.rsplit(".", 1)
            fields.setdefault(of, {})[end] = None if name in self.unstated else error
        state = fields.pop(STATE)
        limits = self._totals(Kind.LIMIT)
        probes = (error for error in self.errors if error.quantity.kind is Kind.PROBE)
        return {
            "met": self.met,
            "objective": self._totals(Kind.OBJECTIVE)["objective"],
            "extremes": None if None in state.values() else max(error or 0.0 for error in state.values()),
            "probes": self._totals(Kind.PROBE),
            "probes_at_end": {e.quantity.name: joined(e.in_space, e.in_time)[-1] for e in probes},
            "state": state,
            "fields": fields,
            "levels": {key: {"value": error} for key, error in limits.items() if not key.startswith("constraint.")},
            "prices": {},
            **self.others,
            "tolerances": dict(self.tolerances),
            "quantities": [_entry(error) for error in self.errors],
            "singular": [each.entry for each in self.singular],
            "companion": self.way,
            "sweeps": self.sweeps,
        }


def _entry(error: QuantityError) -> dict[str, Any]:
    quantity = error.quantity
    named = {"name": quantity.name, "kind": quantity.kind.value, "field": quantity.field}
    parts = {"in_space": np.abs(error.in_space).max(), "in_time": np.abs(error.in_time).max()}
    return named | {"error": error.total, **parts, "tolerance": error.tolerance}


def joined(in_space: Array, in_time: Array, least: float = 0.6) -> Array:
    """Gives the size of the sum. Neither part is exact, so the share `least` of the larger one never cancels."""
    return np.asarray(np.maximum(np.abs(in_space + in_time), least * np.maximum(np.abs(in_space), np.abs(in_time))))


class _Comparison:
    """Turns the differences between figures into errors at the run's time nodes."""

    def __init__(self, run: Figures, base: Figures, found: Differences, times: Array) -> None:
        self._run = run
        self._times = times
        self._in_space = [part for part in (found.in_space, found.of_solid, found.unseen) if part]
        self._unseen = found.unseen
        self._staircases = found.staircases
        self._in_time = [found.in_time] if found.in_time else []
        if base is not run:
            self._in_time.append(Difference(run, base, 1.0))

    def _parts(self, change: Change) -> tuple[Array, Array]:
        def summed(parts: Sequence[Difference]) -> Array:
            none = change(self._run, self._run)
            return sum((part.factor * change(part.coarser, part.finer) for part in parts), none)

        in_space = summed(self._in_space)
        for sides in filter(None, self._staircases):
            in_space = in_space + np.copysign(np.abs([summed([side]) for side in sides]).max(axis=0), in_space)
        return in_space, summed(self._in_time)

    def _of_history(self, table: str, name: str, coarser: Figures, finer: Figures) -> Array:
        before, after = (np.interp(self._run.nodes, f.nodes, getattr(f, table)[name]) for f in (coarser, finer))
        return np.asarray(np.nan_to_num(after - before))

    def _of_worst(self, table: str, name: str, coarser: Figures, finer: Figures) -> Array:
        """Gives how far the higher of the two histories rises above the peak of the other, with the change's sign."""
        before, after = (getattr(f, table)[name].gathered(f.nodes, self._run.nodes) for f in (coarser, finer))
        if np.isneginf([before.max(), after.max()]).any():
            return np.zeros(len(before))
        return np.asarray(np.maximum(after - before.max(), 0) - np.maximum(before - after.max(), 0))

    def _with_unseen(self, table: str, name: str, rises: Array) -> Array:
        """What is missed raises the companion's peak, at whatever time that was. `rises` have it at its own time."""
        if not (part := self._unseen):
            return rises
        missed = part.factor * self._of_worst(table, name, part.coarser, part.finer)
        shown = rises - missed
        top = np.abs(shown).argmax()
        fall = part.factor * getattr(part.finer, table)[name].doubt - shown[top]
        if fall > max(missed.max(), 0) and fall > missed.max() + shown[top]:
            shown[top] = -fall
            return np.asarray(shown if missed.max() > 0 else shown + missed)
        if missed.max() <= 0:
            return rises
        rises = np.maximum(rises, 0)
        rises[missed.argmax()] = missed.max() + max(shown[top], 0)
        return rises

    def _of_objective(self) -> tuple[Array, Array]:
        """The misfit |r|^2 / 2 of the readings changes by (r + e/2) . e under the error e of the residuals r.

        Near a fit the square of e counts most, so the two grids' errors are added before the misfit is taken.
        """

        def rest(figures: Figures) -> float:
            return float(figures.objective - np.nansum(figures.residuals**2) / 2)

        in_space, in_time = self._parts(lambda coarser, finer: np.array([rest(finer) - rest(coarser)]))
        of_space, of_time = self._parts(lambda coarser, finer: np.nan_to_num(finer.residuals - coarser.residuals))
        middle = np.nan_to_num(self._run.residuals) + (of_space + of_time) / 2
        return in_space + middle @ of_space, in_time + middle @ of_time

    def _of_readings(self, quantity: Quantity, tolerance: float) -> QuantityError:
        probe = quantity.name.removeprefix(READINGS_AT)
        times, model, _ = self._run.readings[probe]
        taken = ~np.isnan(times)

        def change(coarser: Figures, finer: Figures) -> Array:
            return np.asarray(np.nan_to_num(finer.readings[probe].model - coarser.readings[probe].model)[taken])

        parts = self._parts(change)
        in_space, in_time = (by_node(part, times[taken], self._run.nodes) for part in parts)
        total = root_mean_square(joined(*parts))
        return QuantityError(quantity, tolerance, total, in_space, in_time, model[taken].max())

    def error(self, quantity: Quantity, tolerance: float) -> QuantityError:
        run, name = self._run, quantity.name
        if quantity.kind is Kind.OBJECTIVE:
            parts = self._of_objective()
            return QuantityError(quantity, tolerance, joined(*parts).item(), *parts, run.objective)
        if quantity.kind is Kind.READINGS:
            return self._of_readings(quantity, tolerance)
        if quantity.kind is Kind.PROBE:
            parts = self._parts(partial(self._of_history, "probes", name))
            sizes = joined(*parts)
            node = sizes.argmax()
            return QuantityError(quantity, tolerance, sizes[node], *parts, run.probes[name][node], self._times[node])
        table = "limits" if quantity.kind is Kind.LIMIT else "extremes"
        worst: Worst = getattr(run, table)[name]
        sign = 1 if quantity.kind is Kind.LIMIT else worst.sign
        rises = self._parts(partial(self._of_worst, table, name))
        rises = self._with_unseen(table, name, rises[0]), rises[1]
        of_space, of_time = (part[np.abs(part).argmax()] for part in rises)
        total = joined(of_space, of_time).item()
        # Either companion may take back the same overshoot, but no peak falls below the initial value.
        if max(of_space, of_time) < 0 and worst.heights[0] < worst.height:
            total = min(total, max(-of_space, -of_time, worst.height - worst.heights[0]))
        in_space, in_time = (sign * part for part in rises)
        finer = [getattr(part.finer, table)[name] for part in self._in_space]
        highest = max([worst, *finer], key=lambda each: each.height)
        time = self._times[np.nanargmax(worst.heights)]
        about = self._parts(partial(change_about, run.nodes, name)) if quantity.kind is Kind.LIMIT else ()
        return QuantityError(quantity, tolerance, total, in_space, in_time, worst.value, time, highest.point, about)

    def _numbers(self) -> Iterator[tuple[NumberAt, float]]:
        places = list(self._run.numbers())

        def change(coarser: Figures, finer: Figures) -> Array:
            before, after = coarser.numbers(), finer.numbers()
            return np.array([after.get(place, np.nan) - before.get(place, np.nan) for place in places])

        in_space, in_time = self._parts(change)
        if part := self._unseen:  # the doubt of a sheath has no sign
            doubts = part.factor * change(part.coarser, part.finer) * [place[0] == "heaters" for place in places]
            in_space = in_space - doubts + np.copysign(doubts, in_space - doubts)
        yield from zip(places, joined(in_space, in_time), strict=True)
        for name in self._run.sets:
            yield ("sets", *name.rsplit(".", 1)), joined(*self._parts(partial(self._of_history, "sets", name))).max()

    def others(self) -> dict[str, Any]:
        """Gives the errors of the summary's numbers, nested as those are."""
        nested: dict[Any, Any] = {name: {} for name in (*COMPARED, "objective_terms", "sets")}
        for (*keys, last), error in self._numbers():
            table = nested
            for key in keys:
                table = table.setdefault(key, {})
            table[last] = error
        return nested | {"lifts": list(nested["lifts"].values())}


class Estimator:
    """Estimates the errors of a round whose steps are all recorded. It replays no companion in time twice.

    Its methods warn of nothing. They raise an InputError or a RunError only if no companion can be run at all.
    `earlier` are the sightings of the round before.
    """

    def __init__(self, outcome: Outcome, scratch: Path | None, earlier: Sequence[Sighting] = ()) -> None:
        self._earlier = earlier
        self._problem = outcome.problem
        self._companions = Companions(outcome, scratch)
        self._sweeps = 0

    def in_time(self) -> Estimate:
        """Leaves out the error in space."""
        return self._estimate(lambda: Differences("halved steps", None, self._companions.in_time))

    def whole(self, keep: bool = False) -> Estimate:
        """With `keep`, the companion in space is a finer one, and lives until the caller's `team.scope` ends."""
        return self._estimate(partial(differences, self._companions, keep))

    def _estimate(self, replay: Callable[[], Differences]) -> Estimate:
        problem, companions = self._problem, self._companions
        team = problem.team
        self._sweeps -= team.sweeps
        try:
            with team.quietly():
                found = replay()
        finally:
            self._sweeps += team.sweeps
        truer = [part.finer for part in (found.in_space, found.in_time) if part]
        tolerances = Tolerances(problem, companions.recorder, companions.run, truer, companions.least_integrals)
        comparison = _Comparison(companions.run, companions.base, found, companions.recorder.times)
        errors = [comparison.error(*entry) for entry in tolerances.by_quantity().items()]
        if not problem.case.simulated:
            of_readings = tolerances_of_readings(problem.case.tables, companions.run.readings)
            errors += [comparison.error(*entry) for entry in of_readings.items()]
        if (largest := companions.everywhere) is not None:
            assert problem.case.tables.time
            quantity = Quantity(Kind.EVERYWHERE, STATE, STATE)
            tolerance = problem.case.tables.time.tolerance
            errors.append(QuantityError(quantity, tolerance, largest.max(), 0 * largest, largest, np.nan))
        singular, sightings = singularities(problem, errors, self._earlier)
        errors = [error for error in errors if error.quantity not in {each.quantity for each in singular}]
        others = comparison.others()
        whole = Estimate(
            errors, tolerances.by_field, others, found.way, self._sweeps, found.companion, singular, sightings
        )
        whole = replace(whole, halved=found.in_time.finer if found.in_time else None, unnoticed=tolerances.unnoticed())
        whole = replace(whole, unstated=list(extremes_at_bores(problem, errors)))
        watcher, companions.watcher = companions.watcher, None
        if not found.companion:
            return whole
        shown = _Comparison(companions.run, companions.base, found._replace(unseen=None), companions.recorder.times)
        seen = [shown.error(e.quantity, e.tolerance) for e in errors if e.quantity.kind is not Kind.EVERYWHERE]
        return replace(whole, seen=seen, unseen=watcher)
