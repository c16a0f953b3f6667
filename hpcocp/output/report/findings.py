"""The verdict, and the findings that are sentences."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hpcocp.diagnostics import Severity
from hpcocp.errors import counted
from hpcocp.output.report.asked import Rows
from hpcocp.output.report.study import Study, amount, figure, span
from hpcocp.output.stated_chances import is_surveyed
from hpcocp.output.stated_errors import Standing, with_error
from hpcocp.output.stated_pipes import flow_in_words
from hpcocp.units.display import Shown


class Verdict(NamedTuple):
    """The sentences at the top of the page."""

    kind: str  # its class in the style sheet: good, warning or bad
    headline: str
    detail: str


def verdict(study: Study) -> Verdict:
    summary = study.summary
    errors = study.errors
    applied = " The controls stand at their start values." if summary["controls"].keys() - study.driven else ""
    good, headline, detail = {
        "converged": (True, "The optimum was found.", ""),
        "simulated": (True, "This is a simulation: nothing was optimised.", applied),
        "not converged": (False, "The optimum was not reached.", "This is the best result so far."),
        "infeasible": (False, "The limits cannot all be met.", "This is as close as the controls come."),
        "inaccurate": (False, "The accuracy was not reached.", "This is the result on the finest grids."),
        "interrupted": (False, "The run was stopped before its end.", "Resume it to get results."),
    }[summary["status"]]
    if reason := summary.get("reason"):
        detail += f" The cause: {reason}"
    standings = {study.limit_name(limit["name"]): errors.standing(limit) for limit in summary["constraints"]}
    headline += _of_limits(standings, _for_which_data(study))
    detail += _of_uncertain_data(study)
    remarks = {entry["text"] for entry in summary["diagnostics"] if entry["severity"] == Severity.REMARK}
    doubtful = not remarks.issuperset(cautions(study))
    if doubtful and good:
        headline += " But read the warnings before you use it."
    if _has_figures(study) and not errors.beyond_tolerance:
        detail += f" {errors.against_tolerances()}"
    worst = max(standings.values(), default=Standing.MET)
    if worst is Standing.NOT_MET or not good:
        return Verdict("bad", headline, detail.strip())
    return Verdict("warning" if doubtful or worst is Standing.IN_DOUBT else "good", headline, detail.strip())


def _has_figures(study: Study) -> bool:
    return bool(study.ended and study.summary["command"][0] != "converge")


def _for_which_data(study: Study) -> str:
    chances = study.chances
    if not chances:
        return " at the nominal values" * bool(study.case.get("uncertain"))
    return " for all ranges" * chances.has_ranges + " with the confidence asked" * chances.has_normals


def _of_uncertain_data(study: Study) -> str:
    chances = study.chances
    if not chances:
        return ""
    broken = [limit for limit in study.summary["constraints"] if is_surveyed(limit) and not limit["satisfied"]]
    words = f" It allows for the uncertainty of {', '.join(chances.parameters)}."
    words += "".join(f" Limit {study.limit_name(limit['name'])} holds {chances.holds(limit)}." for limit in broken[:3])
    if chances.is_safe and chances.nominal_optimum.get("constraints") and chances.figures["objective"]:
        words += f" With this safety, {chances.cost()}."
    return words


def _of_limits(standings: dict[str, Standing], for_which_data: str) -> str:
    near, in_doubt, broken = (
        ", ".join(name for name in standings if standings[name] is standing)
        for standing in (Standing.NEAR, Standing.IN_DOUBT, Standing.NOT_MET)
    )
    words = f" Limits not met{for_which_data}: {broken}." if broken else ""
    words += f" Limits in doubt on these grids: {in_doubt}." if in_doubt else ""
    if words or not standings:
        return words
    return f" Every limit is met{for_which_data}" + (f"; {near} to within the error of the grids." if near else ".")


def cautions(study: Study) -> Iterator[str]:
    if (peak := study.peak("stress_ratio.max")) and peak[1] > 1.001:
        yield f"the stress reaches {peak[1]:.1%} of the tensile strength, so cracks are to be expected."
    yield from study.summary["warnings"]
    if study.errors.beyond_tolerance and study.errors.accuracy["met"] is None:
        yield study.errors.against_tolerances()
    if missed := study.second_opinion.get("estimate", {}).get("beyond_tolerance"):
        yield f"verify has found errors beyond their tolerance, and larger than those shown, in {', '.join(missed)}."


def _heat(value: float, unit: Shown) -> str:
    """Watts and joules take a prefix."""
    is_si = unit.symbol.partition("/")[0] in ("W", "J")
    power = int(np.clip(np.log10(abs(unit(value))) // 3, 0, 4)) if value and is_si else 0
    return f"{figure(unit(value) / 1000**power)} {('', 'k', 'M', 'G', 'T')[power]}{unit.symbol}".rstrip()


def _energy(study: Study, closes: float = 1e-3) -> Rows:
    """An error above `closes` of the flows is given as heat, since they may all cancel to round-off."""
    energy = study.summary["energy"]
    in_time = study.summary["steps"] > 0
    if not energy or energy["error"] is None:
        return
    if len(zones := study.zones) > 1 and (total := study.total_power):
        at_knots = study.curves("schedule")  # a step's mean cuts the corners off
        peak = np.sum([at_knots[name].y for name in zones], axis=0) if at_knots.keys() >= set(zones) else total.y
        unit = study.units.control(zones[0])
        yield "Total power", f"at most {amount(float(peak.max()), unit)}"
    unit = study.units.heat if study.has_units else Shown()
    origins = {"controls": "the controls", "boundaries": "the surface", "pipes": "the pipes"}
    # Heat may come in through one surface and leave through another, so the two are not netted.
    gains = [
        (origin, sum(signed))
        for kind, origin in origins.items()
        for sign in (1, -1)
        if (signed := [gain for gain in energy[kind].values() if sign * gain > 0])
    ]
    if energy["sources"]:
        gains.append(("hydration" if study.is_concrete else "sources and sinks", energy["sources"]))
    words = [f"{_heat(abs(gain), unit)} {'from' if gain > 0 else 'lost to'} {origin}" for origin, gain in gains]
    if in_time:
        words.append(f"{_heat(energy['stored'], unit)} stored")
    if gains:
        error = abs(energy["error"])
        share = error / max(abs(gain) for _, gain in gains)
        closing = f"closes to {share:.0e} of that" if share < closes else f"is off by {_heat(error, unit)}"
        yield "Energy", f"{'; '.join(words)}. The balance {closing}."


def accuracy(study: Study) -> Rows:
    if not _has_figures(study):
        return
    errors = study.errors
    if errors.accuracy:
        yield "Grids", errors.grids()
    yield "Errors", errors.against_tolerances()
    for place, names in errors.without_limit().items():
        yield "No limit", f"{', '.join(names)} {place}. Finer cells there would give ever larger values."
    yield "Second opinion", study.second_opinion.get("advice", "The command hpcocp verify gives one, from finer grids.")


def _fields(study: Study) -> Rows:
    errors = study.errors
    if peak := study.peak("stress_ratio.max"):
        error = errors.at("fields", "stress_ratio", "max")
        share = f"{peak[1]:.1%}" if error is None else with_error(peak[1], error, Shown("%", factor=0.01))
        share = errors.flagged("stress_ratio.max", share)
        yield "Stress", f"up to {share} of the tensile strength, at {study.moment(peak[0])}"
    if peak := study.peak("von_mises.max"):
        when = f", at {study.moment(peak[0])}" if study.summary["steps"] else ""
        yield "Stress", f"up to {errors.extreme('von_mises', 'max', peak[1])} (von Mises){when}"
    for name, words in errors.fields():
        if name not in ("stress_ratio", "von_mises"):
            yield f"Field {name}", words


def outcomes(study: Study) -> Rows:
    summary = study.summary
    at_end = " at the end" if study.summary["steps"] > 0 else ""
    needing_no_table = study.curves("schedule").keys() | study.driven
    if stepwise := [name for name in study.curves("control") if name not in needing_no_table]:
        yield "Schedule", f"control.csv has {', '.join(stepwise)} in every step. With segments, a table stands here."
    if state := summary["state"]:
        peak = study.peak("max") if summary["steps"] else None
        low, high = (study.errors.extreme("state", end, state[end]) for end in ("min", "max"))
        words = (
            f"from {low} to {high}"
            if study.errors.accuracy
            else f"from {span(state['min'], state['max'], study.state)}"
        )
        yield study.state_name.capitalize(), words + (f", highest at {study.moment(peak[0])}" if peak else "")
    yield from _fields(study)
    for name, heater in summary["heaters"].items():
        place = " to ".join(study.length.point(point, ".4g") for point in heater["path"])
        touches = f", where it touches {' and '.join(heater['touches'])}" if heater["touches"] else ""
        sheath = study.errors.told(heater["sheath"], study.state, "heaters", name, "sheath")
        when = f" at {study.moment(heater['time'])}" if summary["steps"] else ""
        yield f"Heater {name}", f"lies at {place}{touches}; its sheath reaches {sheath}{when}"
    yield from _energy(study)
    for name, pipe in summary["pipes"].items():
        outlet = study.errors.told(pipe["outlet"], study.state, "pipes", name, "outlet")
        yield f"Pipe {name}", f"the water leaves at {outlet}{at_end}{flow_in_words(pipe, study.units.display)}"
    if errors := summary["errors"]:
        figures = ", ".join(f"{name} {figure(value, 3)}" for name, value in errors.items())
        yield "L2 errors", figures + study.units.unconverted


def work(study: Study) -> Rows:
    summary = study.summary
    if summary["optimality"] is not None and summary["status"] != "simulated":
        method = study.case.get("solver", {}).get("method", "newton")
        iterations = f"; iterations: {summary['iterations']}" if summary["command"][0] == "solve" else ""
        yield "Optimiser", f"{method}{iterations}; optimality {summary['optimality']:.1e}"
    if words := study.errors.early_stop():
        yield "Stopped early", words
    if words := study.errors.flat_optimum():
        yield "Flat optimum", words
    if terms := summary["objective_terms"]:
        kinds = {"objective": "goals", "measurement": "measurements", "control": "the controls' costs"}
        sums = {words: sum(v for key, v in terms.items() if key.startswith(kind)) for kind, words in kinds.items()}
        parts = ", ".join(f"{figure(value)} for {words}" for words, value in sums.items() if value) or "nothing is left"
        objective = study.errors.told(summary["objective"], Shown(), "objective", plain=figure(summary["objective"], 7))
        yield "Objective's mean" if study.chances else "Objective", f"{objective}, of which {parts}"
    if figures := study.chances.figures:
        count = len(figures.get("scenarios", ()))
        held = f"; the optimiser has held {counted(count, 'scenario')}" if count else ""
        yield "Uncertain data", f"the result is judged on {figures['runs']} runs with other values{held}"
    yield "Work", f"sweeps: {summary['sweeps']:,}; ranks: {summary['ranks']}; {summary['seconds']:.1f} s"
    yield "Memory", f"{summary['peak_memory_mb']:,.0f} MB on the largest rank"
