"""The charts of a report, a function for each section."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hpcocp.output.files.tables import read_table
from hpcocp.output.report.answer import Z95
from hpcocp.output.report.asked import limit_in_words
from hpcocp.output.report.curves import Curve
from hpcocp.output.report.drawing import COLOURS, FAINT, GREY, Image, Line, chart
from hpcocp.output.report.study import Study
from hpcocp.output.stated_errors import size
from hpcocp.units.display import Shown

_PROBE_FIELDS = {
    "hydration": "Degree of hydration",
    "maturity": "Maturity",
    "stress": "Stress (tension above 0)",
    "stress_ratio": "Stress over strength",
    "von_mises": "Von Mises stress",
}
_OF_BOUNDS = {
    "mean": ("mean over its place", COLOURS[0], "solid"),
    "max": ("greatest", COLOURS[1], "solid"),
    "min": ("least", COLOURS[2], "solid"),
    "upper": ("upper bound", GREY, "dashed"),
    "lower": ("lower bound", GREY, "dotted"),
}


def _converted(line: Line, unit: Shown) -> Line:
    label = f"{line.label}, ± {size(line.error, unit)}" if line.error else line.label
    curve, *band = (Curve(x, unit(y)) for x, y in (line.curve, *(line.band or ())))
    error = unit.difference(line.error)
    return replace(line, label=label, curve=curve, error=error, band=(band[0], band[1]) if band else None)


def _over_time(study: Study, caption: str, lines: list[Line], unit: Shown) -> Iterator[Image]:
    if lines and study.summary["steps"]:
        yield chart(caption, [_converted(line, unit) for line in lines], study.time.heading("t"), unit.symbol)


def controls(study: Study) -> Iterator[Image]:
    for name, recipe in study.curves("recipes").items():
        yield from _over_time(study, f"Recipe {name}", [Line(name, recipe)], study.units.parameter(name))
    schedules = study.curves("control")
    bounds = study.curves("bounds")
    zones = [name for name in study.zones if name in schedules] if len(study.zones) > 1 else []
    if zones and study.total_power:
        looks = itertools.cycle((colour, style) for style in ("solid", "dashed", "dotted") for colour in COLOURS)
        lines = [Line(name, schedules[name], *look) for name, look in zip(zones, looks, strict=False)]
        lines.append(Line("sum", study.total_power, "black"))
        yield from _over_time(study, "The zones, and their sum", lines, study.units.control(zones[0]))
    sigmas = study.curves("uncertainty")
    of_nominal = study.curves("nominal_control") if study.chances.nominal_optimum else {}
    for name in study.entries("control"):
        if name in zones and name not in sigmas and name not in of_nominal:
            continue
        lines = [Line(name, schedules[name])] if name in schedules else []
        if lines and name in sigmas:
            x, y = schedules[name]
            half = Z95 * np.interp(x, *sigmas[name])
            band = Curve(np.r_[x, np.nan, x], np.r_[y - half, np.nan, y + half])
            lines.append(Line("95 % band", band, style="dotted"))
        if lines and name in of_nominal:
            lines.insert(0, Line("the nominal optimum", of_nominal[name], FAINT))
        elif lines and study.chances and name in study.driven:
            lines[0] = replace(lines[0], label=f"{name}, at the nominal values")
        for column, (label, colour, style) in _OF_BOUNDS.items():
            if curve := bounds.get(f"{name}.{column}"):
                lines.append(Line(label, curve, colour, style))
        yield from _over_time(study, f"Control {name}", lines, study.units.control(name))


def limits(study: Study) -> Iterator[Image]:
    curves = study.curves("constraints")
    at_worst = study.curves("worst_cases") if study.chances else {}
    for name in study.entries("constraint"):
        key = f"constraint.{name}"
        if (value := curves.get(f"{key}.value")) is None or np.isfinite(value.y).sum() < 2:
            continue
        bound = curves[f"{key}.limit"]
        lines = [Line("worst value", value), Line("limit", bound, COLOURS[1], "dashed")]
        if worst := at_worst.get(f"{key}.value"):
            lines[:1] = [Line("at the nominal values", value), Line("in the worst case", worst, "black")]
            own = at_worst[f"{key}.limit"]
            if not np.allclose(own.y, np.interp(own.x, *bound)):  # the limit is uncertain, or it varies in space
                lines.append(Line("limit in the worst case", own, "black", "dashed"))
        yield from _over_time(study, f"Limit: {limit_in_words(study, name)}", lines, study.units.limit(name))


def targets(study: Study) -> Iterator[Image]:
    curves = study.curves("tracking")
    for name, objective in study.entries("objective").items():
        title = f"Goal {objective.get('name') or int(name) + 1}"
        unit = study.units.goal(name)
        if worst := study.curves("constraints").get(f"objective.{name}.value"):
            words = "hottest less coldest" if objective["type"] == "spread" else "largest distance from the target"
            yield from _over_time(study, title, [Line(words, worst)], unit.difference)
        if f"objective.{name}.mean" in curves:
            mean, target, distance = (curves[f"objective.{name}.{key}"] for key in ("mean", "target", "distance"))
            lines = [Line("reached", mean), Line("target", target, COLOURS[1], "dashed")]
            yield from _over_time(study, f"{title}: means over its place", lines, unit)
            lines = [Line("root mean square over its place", distance)]
            yield from _over_time(study, f"{title}: distance from the target", lines, unit.difference)


def measurements(study: Study) -> Iterator[Image]:
    if not study.ended or not (path := study.folder / "measurements.csv").is_file():
        return
    columns = read_table(path)
    alike: dict[str, list[str]] = {}  # only sensors of one quantity share a chart
    for entry in study.case["measurement"]:
        alike.setdefault(str(entry.get("of", "T")), []).append(entry.get("name") or entry["probe"])
    size = len(COLOURS)
    for names in (group[first : first + size] for group in alike.values() for first in range(0, len(group), size)):
        unit = study.units.reading(names[0])
        fits = []
        residuals = []
        for name, colour in zip(names, COLOURS, strict=False):
            rows = np.flatnonzero(~np.isnan(columns[f"{name}.reading"]))
            rows = rows[:: 1 + len(rows) // 400]
            t, reading, model = (columns[key][rows] for key in ("t", f"{name}.reading", f"{name}.model"))
            fits.append(Line(f"{name}, read", Curve(t, reading), colour, "none"))
            fits.append(Line(f"{name}, model", Curve(t, model), colour))
            residuals.append(Line(name, Curve(t, reading - model), colour, "none"))
        yield from _over_time(study, "Readings and the model", fits, unit)
        yield from _over_time(study, "Readings less the model", residuals, unit.difference)


def probes(study: Study) -> Iterator[Image]:
    title = study.state_name.capitalize()
    extremes = study.curves("range")
    sides = (("highest", "max", COLOURS[1]), ("lowest", "min", COLOURS[0]))
    lines = [Line(label, extremes[key], colour) for label, key, colour in sides if extremes]
    yield from _over_time(study, f"{title} in the whole body", lines, study.state)
    lines = [Line("highest", extremes[key]) for key in extremes if key == "stress_ratio.max"]
    yield from _over_time(study, "Stress over strength, anywhere", lines, Shown())
    curves = study.curves("probes")
    names = list(study.summary["probes"])
    fields = {"": title} | _PROBE_FIELDS | {name: name.capitalize() for name in study.entries("variable")}
    for field, caption in fields.items():
        suffix = field and f".{field}"
        known = [name for name in names if name + suffix in curves and (not suffix or name + suffix not in names)]
        for first in range(0, len(known), len(COLOURS)):
            pairs = zip(known[first:], COLOURS, strict=False)
            lines = [_probe(study, name, name + suffix, colour) for name, colour in pairs]
            banded = f", with bands for {study.chances.band}" if any(line.band for line in lines) else ""
            yield from _over_time(study, f"{caption} at the probes{banded}", lines, study.units.field(field or "state"))


def _probe(study: Study, name: str, column: str, colour: str) -> Line:
    """A band over uncertain data takes the place of that of the grids' error."""
    line = Line(name, study.curves("probes")[column], colour)
    bands = study.curves("bands") if study.chances else {}
    if (low := bands.get(f"{column}.low")) and (high := bands.get(f"{column}.high")):
        return replace(line, band=(low, high))
    return replace(line, error=study.errors.at("probes", column) or 0)


def convergence(study: Study) -> Iterator[Image]:
    if history := study.curves("history"):
        optimality = history["optimality"]
        tolerance = study.case.get("solver", {}).get("tolerance", 1e-6)
        lines = [Line("optimality", optimality)]
        if not isinstance(tolerance, str):
            lines.append(Line("tolerance", Curve(optimality.x, np.full(len(optimality.x), tolerance)), GREY, "dashed"))
        yield chart("The gradient, relative to the start", lines, "iteration", "", counts=True, logarithmic=True)
        objective = history["objective"]
        wide = bool(0 < 30 * objective.y.min() < objective.y.max())
        yield chart("The objective", [Line("objective", objective)], "iteration", "", counts=True, logarithmic=wide)
