"""The errors under uncertain data. All scenarios share their grids, which must suit those that decide.

These are each limit's worst case, and the extremes of the probes and the objective. Each is replayed under the round's
controls, and the rules then look at it as they do at the nominal outcome.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np

from hpcocp.case.load import in_scenario
from hpcocp.diagnostics import Diagnostic
from hpcocp.discrete.problem import Problem
from hpcocp.discrete.scenarios import for_figures, problem_at
from hpcocp.expr.arrays import Array
from hpcocp.runtime.activity import shown_as
from hpcocp.runtime.groups import Groups
from hpcocp.store.trajectory import Recording
from hpcocp.studies.accuracy.estimate import Estimate, Estimator
from hpcocp.studies.accuracy.figures import Figures, Replay
from hpcocp.studies.accuracy.quantities import OBJECTIVE, Kind, Prices, QuantityError
from hpcocp.studies.accuracy.rounds import ControlsOn, Outcome
from hpcocp.studies.accuracy.singular import Sighting
from hpcocp.studies.accuracy.worth import listed, with_worth


class Deciding:
    """The outcome of one scenario, on the grids and the ranks of the `nominal` problem.

    Its `entry` is one of `uncertain.deciding` in the summary. It is the worst case of its `limits`.
    """

    states: Recording | None = None

    def __init__(self, nominal: Problem, entry: Mapping[str, Any], controls: ControlsOn, scratch: Path) -> None:
        assert nominal.case.uncertain
        self.values = values = entry["values"]
        self.limits = [f"constraint.{name}" for name in entry["constraints"]]
        self.name = nominal.case.uncertain.text(values)
        with in_scenario(nominal.case, values), nominal.team.quietly() as warnings:
            self.problem = for_figures(problem_at(nominal, values, lean=False, alone=True))
            self.u = controls(self.problem)
            with shown_as(Groups(nominal.team, 1), "worst case" if self.limits else "extreme case"):
                replay = Replay(self.problem, self.u, scratch, checked=True)
        self.terms = replay.terms
        self.results = replay.results
        self.warnings = [*warnings, *replay.results.recorder.doubts()]


def warn_of(scenarios: Sequence[Deciding]) -> None:
    """Gives their warnings, unless the run or another scenario has one of that kind about the same key."""

    def subject(warning: Diagnostic) -> tuple[str, str]:
        key, colon, _ = warning.text.partition(": ")
        return warning.code, key * bool(colon)

    if scenarios:
        team = scenarios[0].problem.team
        known = set(map(subject, team.diagnostics))
        for scenario in scenarios:
            for warning in scenario.warnings:
                if subject(warning) not in known:
                    known.add(subject(warning))
                    team.warn(warning.code, f"uncertain: at {scenario.name}, {warning.text}")


def _heights(outcome: Outcome) -> dict[str, float]:
    """Gives each limit's greatest excess."""
    limits = Figures.of(outcome.problem, outcome.results.recorder, outcome.terms).limits
    return {key: worst.height for key, worst in limits.items()}


@dataclass(frozen=True, eq=False)
class JointEstimate(Estimate):
    """It has the errors of the nominal values and the scenarios side by side, and one for the objective's mean.

    The `parts` are the estimates that it is made of, each of the nominal values or of a scenario's name.
    """

    parts: Mapping[str, Estimate] = field(default_factory=dict)

    def summary(self) -> dict[str, Any]:
        """A quantity has the largest of its errors."""
        largest: dict[object, QuantityError] = {}
        for error in self.errors:
            largest[error.quantity] = max(largest.get(error.quantity, error), error, key=lambda each: each.total)
        summary = Estimate.summary(replace(self, errors=list(largest.values())))
        return summary | {"met": self.met, "probes_at_end": self.parts[""].summary()["probes_at_end"]}

    def of_constraint(self, name: str) -> float | None:
        errors = [part.of_constraint(name) for part in self.parts.values()]
        return None if None in errors else max(error or 0.0 for error in errors)


def _parts(estimate: Estimate) -> Mapping[str, Estimate]:
    return estimate.parts if isinstance(estimate, JointEstimate) else {"": estimate}


def name_of(estimate: Estimate, error: QuantityError) -> str:
    """Names an error's quantity, and its scenario if it has one."""
    at = (name for name, part in _parts(estimate).items() if name and error in part.errors)
    return " at ".join([error.quantity.name, *at])


def with_error_of_rule(estimate: Estimate, of_rule: float) -> Estimate:
    """Adds the error of the mean's rule to that of its grids, which have been chosen to leave room for it."""
    tolerance = estimate.tolerances[OBJECTIVE]
    errors = [
        replace(error, total=error.total + of_rule, tolerance=tolerance)
        if error.quantity.kind is Kind.OBJECTIVE
        else error
        for error in estimate.errors
    ]
    return replace(estimate, errors=errors)


def over_scenarios(errors: Sequence[Any], prices: Prices) -> Array:
    """Joins the objective's errors. The scenarios are few, and no rule for the mean, so their errors do not cancel.

    If limits count at their `prices`, the worst case sets the objective, and so it has the largest of the errors.
    """
    sizes = np.abs(errors)
    return np.asarray(sizes.max(axis=0) if prices else sizes.mean(axis=0))


def _of_mean(errors: Sequence[QuantityError], prices: Prices) -> QuantityError:
    in_space, in_time = over_scenarios([(error.in_space, error.in_time) for error in errors], prices)
    total = over_scenarios([error.total for error in errors], prices).item()
    return replace(errors[0], total=total, in_space=in_space, in_time=in_time)


class Estimators:
    """An Estimator of the nominal `outcome` and its `scenarios` together.

    `of_rule` is the error of the mean's rule. The estimate of the nominal values may be `known` already.
    The limits' errors count in the objective's at their `prices`.
    """

    def __init__(
        self,
        outcome: Outcome,
        scenarios: Sequence[Deciding],
        scratch: Path,
        earlier: Sequence[Sighting],
        of_rule: float,
        known: Estimate | None,
        prices: Prices,
    ) -> None:
        self._outcomes: dict[str, Outcome] = {"": outcome, **{scenario.name: scenario for scenario in scenarios}}
        self._estimators = {name: Estimator(each, scratch, earlier) for name, each in self._outcomes.items()}
        self._heights = {name: _heights(each) for name, each in self._outcomes.items()} if scenarios else {}
        self._worst = {key: scenario.name for scenario in scenarios for key in scenario.limits}
        self._of_rule = of_rule
        self._known = known
        self._prices = prices

    def in_time(self) -> Estimate:
        return self._joint(Estimator.in_time)

    def whole(self, keep: bool) -> Estimate:
        return self._joint(lambda estimator: estimator.whole(keep))

    def _priced(self, name: str, estimate: Callable[[Estimator], Estimate]) -> Estimate:
        outcome = self._outcomes[name]
        return with_worth(estimate(self._estimators[name]), outcome.problem, outcome.terms, self._prices)

    def _joint(self, estimate: Callable[[Estimator], Estimate]) -> Estimate:
        if len(self._outcomes) == 1:
            return self._known or self._priced("", estimate)
        whole = {"": self._known} if self._known else {}
        for name in [name for name in self._outcomes if name not in whole]:
            with self._outcomes[name].problem.body.on_trial():  # one companion lives at a time
                whole[name] = replace(self._priced(name, estimate), companion=None, unseen=None)
        self._nominal = nominal = whole[""]
        self._of_objective = fmean(part.tolerances[OBJECTIVE] for part in whole.values())
        parts = {name: self._counting(name, part) for name, part in whole.items()}
        errors = [error for part in parts.values() for error in part.errors]
        of_objective = [error for error in errors if error.quantity.kind is Kind.OBJECTIVE]
        errors = ([_of_mean(of_objective, self._prices)] if of_objective else []) + [
            e for e in errors if e not in of_objective
        ]
        terms = [part.others["objective_terms"] for part in whole.values()]
        of_terms = {key: over_scenarios([each[key] for each in terms], self._prices).item() for key in terms[0]}
        singular = {each.quantity: each for part in reversed(parts.values()) for each in part.singular}
        joint = JointEstimate(**vars(nominal), parts=parts)
        return replace(
            joint,
            errors=errors,
            tolerances={**nominal.tolerances, OBJECTIVE: self._of_objective},
            others={**nominal.others, "objective_terms": of_terms, "prices": listed(self._prices)},
            sweeps=sum(part.sweeps for part in whole.values()),
            singular=list(singular.values()),
        )

    def _counting(self, name: str, estimate: Estimate) -> Estimate:
        """Keeps the errors that the results show. A band need be no more accurate than its nominal curve."""
        least = {error.quantity: error.tolerance for error in self._nominal.errors}
        totals = {error.quantity.name: error.total for error in estimate.errors}

        def may_be_worst(key: str) -> bool:
            return self._heights[name][key] + 2 * totals.get(key, 0.0) >= self._heights[self._worst.get(key, "")][key]

        def is_shown(kind: Kind, key: str) -> bool:
            return not name or kind in (Kind.OBJECTIVE, Kind.PROBE) or (kind is Kind.LIMIT and may_be_worst(key))

        def shown(errors: Sequence[QuantityError]) -> Iterator[QuantityError]:
            for error in errors:
                quantity = error.quantity
                if quantity in least and quantity.kind is Kind.OBJECTIVE:
                    yield replace(error, tolerance=max(self._of_objective - self._of_rule, self._of_objective / 4))
                elif quantity in least and is_shown(quantity.kind, quantity.name):
                    yield (
                        replace(error, tolerance=max(error.tolerance, least[quantity]))
                        if quantity.kind is Kind.PROBE
                        else error
                    )

        singular = [each for each in estimate.singular if is_shown(each.quantity.kind, each.quantity.name)]
        return replace(estimate, errors=[*shown(estimate.errors)], seen=[*shown(estimate.seen)], singular=singular)

    def worst_in_space(self, estimate: Estimate) -> tuple[Outcome, Estimate]:
        """Gives the outcome that a finer mesh is to be made for, and its estimate with the companion."""
        parts = _parts(estimate)
        name = max(parts, key=lambda name: parts[name].excess_in_space)
        if parts[name].companion:
            return self._outcomes[name], parts[name]
        again = self._priced(name, lambda estimator: estimator.whole(keep=True))
        return self._outcomes[name], self._counting(name, again) if len(parts) > 1 else again

    def parts(self, estimate: Estimate) -> list[tuple[Outcome, Estimate]]:
        """Gives each outcome with its own errors."""
        return [(self._outcomes[name], part) for name, part in _parts(estimate).items()]
