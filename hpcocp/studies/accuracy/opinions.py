"""The second opinion on a result under uncertain data. It covers the scenarios that the run's own estimate does."""

from pathlib import Path
from statistics import fmean

import numpy as np

from hpcocp.case.load import in_scenario
from hpcocp.discrete.problem import Problem
from hpcocp.discrete.scenarios import problem_at
from hpcocp.expr.arrays import Array
from hpcocp.studies.accuracy.quantities import Kind, Prices
from hpcocp.studies.accuracy.scenarios import over_scenarios
from hpcocp.studies.accuracy.second_opinion import Entry, SecondOpinion
from hpcocp.studies.replay import carried, first_controls

_FIGURES = ("error", "in_time", "in_space")


def second_opinions(problem: Problem, u: Array, summary: Entry, scratch: Path) -> tuple[dict[str, Entry], list[Entry]]:
    """Gives the errors by grid, and those of the quantities.

    A probe has the largest of its errors, and a limit the larger of the nominal one and that of its worst case. The
    objective has the mean of its errors, or the largest if the limits count in it.
    """
    prices = {key: np.array(rows) for key, rows in (summary["accuracy"] or {}).get("prices", {}).items()}
    nominal = SecondOpinion(problem, u, scratch, prices)
    by_grid, quantities = nominal.by_grid(), nominal.quantities()
    of_scenarios = [
        (set(entry["constraints"]), *_of_scenario(problem, u, entry["values"], scratch, prices))
        for entry in (summary["uncertain"] or {}).get("deciding", ())
    ]
    for grid, errors in by_grid.items():
        of_objective = [errors["objective"], *(own[grid]["objective"] for _, own, _ in of_scenarios)]
        errors["objective"] = over_scenarios(of_objective, prices).item()
        for limits, own, _ in of_scenarios:
            errors["probes"] = {name: max(error, own[grid]["probes"][name]) for name, error in errors["probes"].items()}
            for limit, of_worst in zip(errors["constraints"], own[grid]["constraints"], strict=True):
                if limit["name"] in limits:
                    limit |= of_worst | {"history": max(limit["history"], of_worst["history"])}
    for index, quantity in enumerate(quantities):
        alike = [quantity, *(own[index] for limits, _, own in of_scenarios if _counts(quantity, limits))]
        if quantity["kind"] == Kind.OBJECTIVE.value:
            quantity |= {key: over_scenarios([each[key] for each in alike], prices).item() for key in _FIGURES}
            quantity["tolerance"] = fmean(each["tolerance"] for each in alike)
        else:
            quantity |= max(alike, key=lambda each: each["error"])
    return by_grid, quantities


def _counts(quantity: Entry, limits: set[str]) -> bool:
    if quantity["kind"] == Kind.LIMIT.value:
        return quantity["name"].removeprefix("constraint.") in limits
    return quantity["kind"] in (Kind.OBJECTIVE.value, Kind.PROBE.value)


def _of_scenario(
    nominal: Problem, u: Array, values: dict[str, float], scratch: Path, prices: Prices
) -> tuple[dict[str, Entry], list[Entry]]:
    assert nominal.case.uncertain
    nominal.team.listener.note(f"at {nominal.case.uncertain.text(values)}:")
    with nominal.team.scope(), in_scenario(nominal.case, values):
        problem = problem_at(nominal, values, alone=True)
        own = (
            first_controls(problem) if problem.case.simulated else carried(nominal, nominal.controls.unpack(u), problem)
        )
        opinion = SecondOpinion(problem, own, scratch, prices)
        return opinion.by_grid(), opinion.quantities()
