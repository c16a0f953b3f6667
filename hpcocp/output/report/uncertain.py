"""The tables and bars of a report that tell of uncertain data."""

from collections.abc import Iterator
from typing import NamedTuple

from hpcocp.output.report.answer import Cell, ReportTable, filled_table, when_and_where
from hpcocp.output.report.study import Study, amount, figure
from hpcocp.output.stated_chances import is_surveyed, matters_most, ranked

_MOST_BARS = 6  # in one figure


class Shares(NamedTuple):
    """A figure with a bar for each parameter. It is HTML, as it holds users' names."""

    caption: str
    bars: list[tuple[str, float]]


def worst_cases(study: Study) -> ReportTable:
    chances, errors = study.chances, study.errors
    rows: list[list[Cell]] = []
    for limit in filter(is_surveyed, study.summary["constraints"]):
        unit = study.units.limit(limit["name"])
        worst, where = chances.worst_margin(limit), ""
        if limit["worst_value"] is not None:
            is_moved = amount(limit["worst_limit"], unit) != amount(limit["limit"], unit)
            against = f" against {amount(limit['worst_limit'], unit)}" * is_moved
            worst = f"{amount(limit['worst_value'], unit)}{against}, {worst}"
            where = when_and_where(study, limit | {"time": limit["worst_time"], "point": limit["worst_point"]})
        data = chances.scenario(limit["worst"]) + (f" ({reach})" if (reach := chances.reach(limit)) else "")
        rows.append([study.limit_name(limit["name"]), worst, where, data, errors.worst_value(limit)])
    note = "A normal distribution has no worst value, so the case is sought as far out as the limit's confidence asks."
    headings = ["Limit", "Worst case", "When and where", "Its data", "At the nominal values"]
    return filled_table(headings, rows, note * chances.has_normals)


def bands(study: Study) -> ReportTable:
    chances = study.chances
    rows = [
        [name, *figures, matters_most(chances.probes[name]["shares"]) * (len(chances.parameters) > 1)]
        for name in study.summary["probes"]
        if (figures := chances.probe(name))
    ]
    band = "Band at the end" if study.summary["steps"] else "Band"
    headings = ["Probe", band, "Mean", "Sigma", "The band's error", "Matters most"]
    note = f"A band holds {chances.band}."
    if chances.has_normals and study.summary["constraints"]:
        note += " That leaves 2.5 % beyond each edge, so it may pass a limit that is met with less confidence."
    return filled_table(headings, rows, note)


def cost(study: Study) -> ReportTable:
    """Sets the result beside the optimum for the nominal values."""
    summary, chances = study.summary, study.chances
    if not (other := chances.nominal_optimum):
        return ReportTable([], [])
    rows: list[list[Cell]] = []
    if objective := chances.figures["objective"]:
        rows.append(["Objective's mean", figure(summary["objective"]), figure(other["mean"])])
        rows.append(["Objective at the nominal values", figure(objective["nominal"]), figure(other["objective"])])
    for limit in summary["constraints"]:
        if (name := limit["name"]) in other.get("constraints", {}):
            holds, margin = chances.risk(name)
            rows.append([f"{study.limit_name(name)} holds", chances.holds(limit), holds])
            rows.append([f"{study.limit_name(name)} at worst", chances.worst_margin(limit), margin])
    for name, value in other.get("controls", {}).items():
        unit = study.units.control(name)
        rows.append([f"Control {name}", amount(summary["controls"][name]["value"], unit), amount(value, unit)])
    note = "The nominal optimum is what solve finds without [uncertain]. Its figures are rougher than this result's."
    if other["status"] != "converged":
        note += f" Its search ended as {other['status']}."
    return ReportTable(["", "This result", "The nominal optimum"], rows, note)


def shares(study: Study) -> Iterator[Shares]:
    """One parameter alone has all of each variance, which needs no figure."""
    chances = study.chances
    if len(chances.parameters) < 2:
        return
    limits = filter(is_surveyed, study.summary["constraints"])
    entries = {f"Limit {study.limit_name(limit['name'])}": limit for limit in limits}
    entries["The objective"] = chances.figures["objective"]
    at_end = " at the end" * bool(study.summary["steps"])
    entries |= {f"Probe {name}{at_end}": chances.probes.get(name) for name in study.summary["probes"]}
    for caption, entry in entries.items():
        if entry and (bars := ranked(entry["shares"])):
            yield Shares(caption, bars[:_MOST_BARS])
