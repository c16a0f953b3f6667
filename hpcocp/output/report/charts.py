"""The charts of a report, a function for each section."""

from collections.abc import Iterator

import numpy as np

from hpcocp.output.report.curves import Curve
from hpcocp.output.report.drawing import COLOURS, GREY, Image, Line, chart
from hpcocp.output.report.study import Study

_PROBE_FIELDS = {
    "hydration": ("Degree of hydration", "", 1.0),
    "maturity": ("Maturity", "h", 1.0),
    "stress": ("Stress (tension above 0)", "MPa", 1e-6),
    "stress_ratio": ("Stress over strength", "", 1.0),
}


def _over_time(study: Study, caption: str, lines: list[Line], unit: str) -> Iterator[Image]:
    if lines and study.summary["steps"]:
        yield chart(caption, lines, f"t ({study.time_unit})" if study.time_unit else "t", unit)


def controls(study: Study) -> Iterator[Image]:
    schedules, bounds = study.curves("control"), study.curves("bounds")
    columns = [
        ("mean", "mean over its place", COLOURS[0], "solid"),
        ("max", "greatest", COLOURS[1], "solid"),
        ("min", "least", COLOURS[2], "solid"),
        ("upper", "upper bound", GREY, "dashed"),
        ("lower", "lower bound", GREY, "dotted"),
    ]
    for name, control in study.entries("control").items():
        lines = [Line(name, schedules[name])] if name in schedules else []
        lines += [
            Line(label, bounds[f"{name}.{key}"], *look) for key, label, *look in columns if f"{name}.{key}" in bounds
        ]
        yield from _over_time(study, f"Control {name}", lines, study.control_unit(control))


def limits(study: Study) -> Iterator[Image]:
    curves = study.curves("constraints")
    for name, limit in study.entries("constraint").items():
        if (value := curves.get(f"constraint.{name}.value")) is not None:
            bound = Line("limit", curves[f"constraint.{name}.limit"], COLOURS[1], "dashed")
            caption = f"Limit {name} ({limit['type']})"
            yield from _over_time(study, caption, [Line("worst value", value), bound], study.limit_unit(limit["type"]))


def targets(study: Study) -> Iterator[Image]:
    curves = study.curves("tracking")
    for name, objective in study.entries("objective").items():
        if f"objective.{name}.mean" in curves:
            mean, target, distance = (curves[f"objective.{name}.{key}"] for key in ("mean", "target", "distance"))
            unit, gap_unit = study.objective_units(objective)
            lines = [Line("reached", mean), Line("target", target, COLOURS[1], "dashed")]
            yield from _over_time(study, f"Objective {name}: means over its place", lines, unit)
            lines = [Line("root mean square over its place", distance)]
            yield from _over_time(study, f"Objective {name}: distance from the target", lines, gap_unit)


def probes(study: Study) -> Iterator[Image]:
    title, extremes = study.state_name.capitalize(), study.curves("range")
    sides = (("highest", "max", COLOURS[1]), ("lowest", "min", COLOURS[0]))
    lines = [Line(label, extremes[key], colour) for label, key, colour in sides if extremes]
    yield from _over_time(study, f"{title} in the whole body", lines, study.state_unit)
    lines = [Line("highest", extremes[key]) for key in extremes if key == "stress_ratio.max"]
    yield from _over_time(study, "Stress over strength, anywhere", lines, "")
    curves, names = study.curves("probes"), list(study.summary["probes"])
    fields = {"": (title, study.state_unit, 1.0)} | {f".{key}": look for key, look in _PROBE_FIELDS.items()}
    for suffix, (caption, unit, factor) in fields.items():
        known = [name for name in names if name + suffix in curves and (study.is_concrete or not suffix)]
        for first in range(0, len(known), len(COLOURS)):
            pairs = zip(known[first:], COLOURS, strict=False)
            lines = [Line(name, curves[name + suffix].times(factor), colour) for name, colour in pairs]
            yield from _over_time(study, f"{caption} at the probes", lines, unit)


def convergence(study: Study) -> Iterator[Image]:
    if history := study.curves("history"):
        optimality, tolerance = history["optimality"], study.case.get("solver", {}).get("tolerance", 1e-6)
        lines = [Line("optimality", optimality)]
        if not isinstance(tolerance, str):
            lines.append(Line("tolerance", Curve(optimality.x, np.full(len(optimality.x), tolerance)), GREY, "dashed"))
        yield chart("The gradient, relative to the start", lines, "iteration", "", logarithmic=True)
        objective = history["objective"]
        wide = bool(0 < 30 * objective.y.min() < objective.y.max())
        yield chart("The objective", [Line("objective", objective)], "iteration", "", logarithmic=wide)
