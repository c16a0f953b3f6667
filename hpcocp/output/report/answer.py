"""The tables that open the page: what was found, in the user's terms."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.output.files.tables import read_table
from hpcocp.output.report.asked import control_in_words, limit_in_words, objective_in_words, place
from hpcocp.output.report.study import Entry, Study, amount, figure, span
from hpcocp.output.stated_chances import deciding_margin, is_surveyed
from hpcocp.output.stated_errors import Standing, size, unit_of
from hpcocp.units.display import Shown

_MOST_ROWS = 60  # of a schedule
Z95 = 1.96


class Mark(NamedTuple):
    """A cell that is a verdict."""

    standing: Standing
    text: str


Cell = str | Mark


class ReportTable(NamedTuple):
    """A table of the page. A row begins with its name."""

    headings: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    note: str = ""


def filled_table(headings: Sequence[str], rows: Sequence[Sequence[Cell]], note: str = "") -> ReportTable:
    """Leaves out the columns that are empty."""
    kept = [index for index in range(len(headings)) if any(row[index] != "" for row in rows)]
    return ReportTable([headings[index] for index in kept], [[row[index] for index in kept] for row in rows], note)


def _without_round_off(values: Array) -> Array:
    """Zeroes what is round-off of the largest value, which would fill a table with digits."""
    return np.where(np.abs(values) < 1e-7 * np.abs(values).max(), 0, values)


def when_and_where(study: Study, worst: Entry) -> str:
    words = [study.moment(worst["time"])] if study.summary["steps"] > 0 and worst["time"] is not None else []
    if worst["point"] and worst["type"] not in ("difference", "integral"):
        words.append(f"at {amount(worst['point'], study.length)}")
    return ", ".join(words)


def goals(study: Study) -> ReportTable:
    summary = study.summary
    rows: list[list[Cell]] = []
    for name, objective in study.entries("objective").items():
        key = f"objective.{name}"
        gap_unit = study.units.goal(name).difference
        if entry := summary["levels"].get(key):
            reached = f"{study.errors.level(key, gap_unit)} at worst; {when_and_where(study, entry)}".removesuffix("; ")
        elif (entry := summary["distances"].get(key)) and entry["distance"] is not None:
            distance = study.errors.told(entry["distance"], gap_unit, "distances", key, "distance")
            reached = f"{distance} from the target (root mean square)"
        elif key in summary["objective_terms"]:
            reached = study.errors.told(summary["objective_terms"][key], Shown(), "objective_terms", key)
        else:
            continue
        if study.chances:
            reached += ", at the nominal values" if entry and entry.get("distance", 0) is not None else ", on average"
        rows.append([objective.get("name", f"Goal {len(rows) + 1}"), objective_in_words(study, name), reached])
    return ReportTable(["Goal", "Demand", "Reached"], rows)


def _price(limit: Entry, unit: Shown, binding: float = 1e-3) -> str:
    """With a margin above `binding` of the limit, a price is round-off and is left out.

    A chance binds with any margin in its worst case.
    """
    scale = max(abs(limit["limit"]), abs(limit["value"]), 1)
    is_slack = abs(deciding_margin(limit)) >= binding * scale
    if limit.get("confidence"):
        is_slack = 1 - limit["chance_everywhere"] < (1 - limit["confidence"]) / 4
    if not limit["price"] or is_slack:
        return ""
    return f"{figure(limit['price'] * unit.factor, 3)} per {unit.symbol}".removesuffix(" per ")


def _roughly(value: float, unit: Shown, style: str = ".3g") -> str:
    return unit.after(figure(float(unit.number(value, style))))


def _worst_value(study: Study, limit: Entry) -> str:
    unit = study.units.limit(limit["name"])
    margin = _roughly(abs(limit["margin"]), unit.difference)
    at_limit = limit["satisfied"] and amount(limit["value"], unit) == amount(limit["limit"], unit)
    how = "at the limit" if at_limit else f"{margin} {'to spare' if limit['margin'] > 0 else 'beyond it'}"
    is_singular = f"constraint.{limit['name']}" in study.errors.singular
    return study.errors.worst_value(limit) + ("" if is_singular else f", {how}")


def limits(study: Study) -> ReportTable:
    """A verdict over uncertain data stands beside the chance that it rests on, and not beside a nominal value."""
    rows: list[list[Cell]] = []
    for limit in study.summary["constraints"]:
        name = limit["name"]
        mark = Mark(study.errors.standing(limit), study.errors.verdict(limit))
        if is_surveyed(limit):
            grounds = [study.chances.holds(limit), "", ""]
        else:
            grounds = ["", _worst_value(study, limit), when_and_where(study, limit)]
        price = _price(limit, study.units.limit(name).difference)
        rows.append([study.limit_name(name), mark, limit_in_words(study, name), *grounds, price])
    priced = any(row[-1] for row in rows)
    note = "A price is what the objective would gain if that limit were eased by one unit." if priced else ""
    return filled_table(
        ["Limit", "Verdict", "Demand", "It holds", "Worst value", "When and where", "Price"], rows, note
    )


def _interval(control: Entry, unit: Shown) -> str:
    if "sigma" not in control:
        return ""
    if control["sigma"] is None:
        return "not determined"
    low = max(control["value"] - Z95 * control["sigma"], -np.inf if control["lower"] is None else control["lower"])
    high = min(control["value"] + Z95 * control["sigma"], np.inf if control["upper"] is None else control["upper"])
    low, high = unit(low), unit(high)
    digits = int(np.clip(2 + np.log10(max(abs(low), abs(high)) / (high - low or 1) or 1), 3, 9))
    return unit.after(f"{figure(low, digits)} to {figure(high, digits)}")


def _rating(study: Study, name: str, unit: Shown) -> str:
    rating = study.summary["ratings"].get(name)
    if rating and "reason" in rating:
        return f"not known, as {rating['reason']}"
    if not rating or rating["least"] is None or not rating["peak"]:
        return ""
    return f"from {_roughly(rating['peak'], unit, '.4g')} to {_roughly(rating['least'], unit, '.4g')}"


def controls(study: Study) -> ReportTable:
    asked = study.entries("control")
    rows = []
    for name, control in study.summary["controls"].items():
        unit = study.units.control(name)
        if "value" in control:
            value = amount(control["value"], unit) + (", at a bound" if control["active"] > 0 else "")
        else:
            low, high = _without_round_off(np.array([control["min"], control["max"]]))
            value = span(low, high, unit)
            value += "" if control["mean"] is None else f", mean {amount(control['mean'], unit)}"
            value += f"; {control['active']:.0%} at a bound" if control["active"] > 0 else ""
        sides = (("lower", "at least"), ("upper", "at most"))
        bounds = [f"{words} {amount(asked[name][side], unit)}" for side, words in sides if side in asked[name]]
        words = control_in_words(study, asked[name])
        rows.append(
            [name, value, _interval(control, unit), _rating(study, name, unit), ", ".join(bounds) or "none", words]
        )
    among = study.summary["correlations"]
    pairs = itertools.combinations(among, 2)
    strong = [f"{a} and {b} ({among[a][b]:+.2f})" for a, b in pairs if abs(among[a][b] or 0) > 0.9]
    note = f"The data hardly tell these apart, as their correlations show: {', '.join(strong)}." if strong else ""
    if study.chances and study.driven:
        note += " What a controller drives is shown for the nominal values."
    if any(row[3] for row in rows):
        note += (
            " A rating could fall so far, alone and with all controls optimised again, before the objective rises by"
            " 1 % or a limit fails."
        )
    return filled_table(
        ["Control", "Value", "95 % interval", "Rating could fall", "Bounds", "What it is"], rows, note.lstrip()
    )


def schedule(study: Study) -> ReportTable:
    if not study.ended or not (path := study.folder / "schedule.csv").is_file():
        return ReportTable([], [])
    columns = read_table(path)
    asked = study.entries("control")
    times = columns.pop("t")
    columns = {name: values for name, values in columns.items() if name in asked}
    units = {name: study.units.control(name) for name in columns}
    headings = [unit.heading(name) for name, unit in {"t": study.time, **units}.items()]
    columns = {name: units[name](values) for name, values in columns.items()}
    if len(columns) > 1 and study.zones == list(columns):
        columns["sum of all"] = np.sum(list(columns.values()), axis=0)
        headings.append("sum")
    shown = [_without_round_off(column) for column in (times, *columns.values())]
    rows = [[figure(value) for value in row] for row in np.transpose(shown)[:_MOST_ROWS].tolist()]
    held = [name for name in units if asked[name].get("interpolation") == "hold"]
    note = f"Held from each row to the next: {', '.join(held)}. " if held else ""
    if len(held) < len(units):
        note += "Values ramp from each row to the next. "
    if len(times) > _MOST_ROWS:
        note += "schedule.csv has them all. "
    if converted := [f"{name} in {unit.bare}" for name, unit in units.items() if unit.symbol != unit.bare]:
        note += f"schedule.csv is in the case's own units, and has {', '.join(converted)}."
    return ReportTable(headings, rows, note.rstrip())


_OF_LIFTS = {
    Standing.MET: "met",
    Standing.NEAR: "met to within its error",
    Standing.IN_DOUBT: "IN DOUBT",
    Standing.NOT_MET: "NOT MET",
}


def _standing_of_lift(study: Study, index: int) -> Standing:
    """A limit on a peak or on cracks counts only for the lifts that may reach it."""
    errors = study.errors
    lift = study.summary["lifts"][index]
    ratio = lift["stress_ratio"] or 0
    of_ratio = errors.at("lifts", index, "stress_ratio") or 0
    of_strength = Standing.of(1 - ratio, of_ratio, errors.at("tolerances", "stress_ratio"), 1)
    standings = [Standing.NOT_MET if ratio > 1.001 else of_strength]
    if "stress_ratio.max" in errors.singular and ratio >= study.summary["fields"]["stress_ratio"]["max"]:
        standings.append(Standing.IN_DOUBT)
    own = {"maximum": (lift["peak"], errors.at("lifts", index, "peak") or 0), "crack": (ratio, of_ratio)}
    for limit in study.summary["constraints"]:
        value, error = own.get(limit["type"], (np.inf, 0))
        if not study.concerns(limit, lift["on"]):
            continue
        if value > limit["limit"]:
            standings.append(errors.standing(limit))
        elif limit["type"] in own:
            standings.append(Standing.of(limit["limit"] - value, error, errors.tolerance_of(limit), limit["limit"]))
    return max(standings)


def _mark_of_lift(study: Study, index: int) -> Mark:
    """A lift's figures are nominal. A limit that fails for other data does not tell in which lift."""
    standing = _standing_of_lift(study, index)
    if not study.chances or standing >= Standing.IN_DOUBT:
        return Mark(standing, _OF_LIFTS[standing])
    regions = study.summary["lifts"][index]["on"]
    if any(not limit["satisfied"] and study.concerns(limit, regions) for limit in study.summary["constraints"]):
        return Mark(Standing.IN_DOUBT, "IN DOUBT, met at the nominal values alone")
    return Mark(standing, f"{_OF_LIFTS[standing]} at the nominal values")


def _of_lift(study: Study, index: int, key: str, unit: Shown, style: str) -> str:
    if (value := study.summary["lifts"][index][key]) is None:
        return ""
    return study.errors.told(value, unit, "lifts", index, key, plain=_roughly(value, unit, style))


def lifts(study: Study) -> ReportTable:
    rows: list[list[Cell]] = []
    for index, lift in enumerate(study.summary["lifts"]):
        placed = [study.moment(lift["time"]), _roughly(lift["temperature"], study.state, ".1f")]
        peak = f"{_of_lift(study, index, 'peak', study.state, '.1f')} at {study.moment(lift['peak_time'])}"
        difference = _of_lift(study, index, "difference", study.state.difference, ".1f")
        ratio = _of_lift(study, index, "stress_ratio", Shown(), ".2f")
        rows.append([place(lift), _mark_of_lift(study, index), *placed, peak, difference, ratio])
    note = "A lift fails if a limit on it is not met, or its stress passes its tensile strength."
    if study.chances:
        note += " These figures are for the nominal values. Only a limit is judged for all the data."
    return filled_table(
        ["Lift", "Verdict", "Placed", "At", "Peak", "Largest difference", "Stress over strength"], rows, note
    )


def measurements(study: Study) -> ReportTable:
    rows = []
    for name, fit in study.summary["measurements"].items():
        unit = study.units.reading(name).difference
        residual = study.errors.told(fit["rms"], unit, "measurements", name, "rms", plain=_roughly(fit["rms"], unit))
        noise = _roughly(fit["sigma"], unit)
        rows.append([name, f"{fit['rows']:,}", f"{fit['outside']:,}" if fit["outside"] else "", residual, noise])
    return filled_table(["Sensor", "Readings", "Left out", "Residual (root mean square)", "Stated noise"], rows)


def probes(study: Study) -> ReportTable:
    summary = study.summary
    errors = study.errors
    rows = []
    for name, value in summary["probes"].items():
        highest = ["", ""]
        if summary["steps"] and (peak := summary["peaks"].get(name)):
            highest = [errors.told(peak["max"], study.state, "peaks", name, "max"), study.moment(peak["time"])]
        largest = errors.at("probes", name) if summary["steps"] else None
        at_any_time = "" if largest is None else f"± {size(largest, study.state)}"
        rows.append([name, errors.told(value, study.state, "probes_at_end", name), *highest, at_any_time])
    return filled_table(
        ["Probe", "At the end" if summary["steps"] else "Value", "Peak", "When", "Error at any time"], rows
    )


def tolerances(study: Study) -> ReportTable:
    rows = []
    for field, worst in study.errors.worst_by_field().items():
        unit = unit_of(worst, study.units)
        error, in_space, in_time, tolerance = (
            size(worst[key] or 0, unit) for key in ("error", "in_space", "in_time", "tolerance")
        )
        is_within = worst["error"] <= worst["tolerance"]
        mark = Mark(Standing.MET, "within") if is_within else Mark(Standing.IN_DOUBT, "beyond")
        name = "probe " * (worst["kind"] == "probe") + worst["name"]
        field = study.state_name if field == "state" else field
        rows.append([field, name, error, in_space, in_time if study.summary["steps"] else "", tolerance, mark])
    headings = ["Field", "Its worst number", "Error", "From the mesh", "From the steps", "Tolerance", "Verdict"]
    note = "These are estimates of what the grids do to the result. Errors in the data and the model are not in them."
    return filled_table(headings, rows, note)
