"""The short tables that end a command."""

import math
import shlex
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from hpcocp.case.readout import Readout
from hpcocp.errors import counted, printable
from hpcocp.output.result import Result
from hpcocp.output.stated_chances import NO_SOLUTION, StatedChances, distribution, is_surveyed, matters_most
from hpcocp.output.stated_errors import COMPONENTS, StatedErrors, size, unit_of
from hpcocp.output.stated_pipes import flow_in_words
from hpcocp.units.display import Shown

Rows = Iterator[tuple[str, str]]

_FILES = ("solution.xdmf", "schedule.csv", "control.csv", "probes.csv", "bands.csv", "history.csv", "summary.json")


def aligned(rows: Iterable[Sequence[str]]) -> str:
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(len(row[i]) for row in cells if i < len(row) - 1) for i in range(max(map(len, cells)) - 1)]
    return "\n".join("  ".join([*map(str.ljust, row[:-1], widths), row[-1]]).rstrip() for row in cells)


def result_table(result: Result, units: Readout) -> str:
    files = ", ".join(name for name in _FILES if (result.folder / name).exists())
    summary = result.summary
    errors = StatedErrors(summary, units)
    chances = StatedChances(summary, units)
    findings = [("stopped early", words)] if (words := errors.early_stop()) else []
    findings += [("flat optimum", words)] if (words := errors.flat_optimum()) else []
    if chances:
        judged = f"{', '.join(chances.parameters)}, judged on {chances.figures['runs']} runs"
        findings.append(("uncertain", f"{judged}. Figures that say nothing else are for the nominal values."))
    findings += [*_goals(summary, units, errors, chances), *_controls(summary, units)]
    findings += [*_state(summary, units, errors, chances), *_limits(summary, units, errors, chances)]
    findings += [*_beside_nominal_optimum(chances), *_accuracy(errors)]
    if exact := ", ".join(f"{name} {value:.3g}" for name, value in summary["errors"].items()):
        findings.append(("errors", exact + units.unconverted))
    report = ("for a report", f"hpcocp report {shlex.quote(str(result.folder))}")
    return "\n" + aligned([*_status(summary), *findings, ("results", f"{result.folder}: {files}"), report])


def _interval(control: dict[str, Any], unit: Shown) -> str:
    if "sigma" not in control:
        return ""
    return ", not determined" if control["sigma"] is None else f" +- {unit.text(1.96 * control['sigma'], '.2g')} (95 %)"


def _at_time(summary: dict[str, Any], time: float | None, words: str) -> str:
    return f", {words} {time:g} {summary['time_unit']}" if summary["steps"] and time is not None else ""


def _status(summary: dict[str, Any]) -> Rows:
    work = f"{counted(summary['sweeps'], 'sweep')}, {summary['seconds']:.1f} s"
    if summary["optimality"] is None:
        yield "status", f"{summary['status']} ({work})"
    else:
        iterations = counted(summary["iterations"], "iteration")
        yield "status", f"{summary['status']} after {iterations} (optimality {summary['optimality']:.1e}, {work})"


def _goals(summary: dict[str, Any], units: Readout, errors: StatedErrors, chances: StatedChances) -> Rows:
    def unit_of(key: str) -> Shown:
        kind, _, name = key.partition(".")
        return (units.goal(name) if kind == "objective" else units.state).difference

    if summary["objective_terms"]:
        gap = f" (gap {summary['gap']:.0e})" if summary["gap"] else ""
        objective = summary["objective"]
        words = errors.told(objective, Shown(), "objective", plain=f"{objective:.8g}")
        if spread := chances.figures.get("objective"):
            words += f" on average, and {chances.objective(spread['nominal'])} at the nominal values"
        yield "objective", words + gap
    for key, entry in summary["distances"].items():
        if (value := entry["distance"]) is not None:
            unit = unit_of(key)
            distance = errors.told(value, unit, "distances", key, "distance", plain=unit.text(value, ".4g"))
            yield key.replace(".", " ", 1), f"{distance} from the target (root mean square)"
    for name, entry in summary["measurements"].items():
        unit = units.reading(name).difference
        residual = errors.told(entry["rms"], unit, "measurements", name, "rms", plain=unit.text(entry["rms"], ".3g"))
        sigma = unit.text(entry["sigma"])
        yield f"measurement {name}", f"{entry['rows']} rows, off by {residual} (root mean square); sigma is {sigma}"
    for key, entry in summary["levels"].items():
        level = errors.level(key, unit_of(key), plain=unit_of(key).text(entry["value"], ".4g"))
        yield key.replace(".", " ", 1), f"{entry['type']} {level}{_at_time(summary, entry['time'], 'at t =')}"


def _controls(summary: dict[str, Any], units: Readout) -> Rows:
    for name, control in summary["controls"].items():
        unit = units.control(name)
        if "value" in control:
            at_bound = ", at a bound" if control["active"] else ""
            yield f"control {name}", f"{unit.text(control['value'])}{_interval(control, unit.difference)}{at_bound}"
        else:
            yield f"control {name}", f"{unit.span(control['min'], control['max'])}, {control['active']:.0%} at a bound"
    for name, rating in summary["ratings"].items():
        peak = units.control(name).text(rating["peak"], ".4g")
        if "reason" in rating:
            yield f"rating {name}", f"peak {peak}; how far it could fall is not known, as {rating['reason']}"
        elif rating["least"] is not None and rating["peak"]:
            least = units.control(name).text(rating["least"], ".4g")
            yield f"rating {name}", f"peak {peak}; could fall to {least} for 1 % of the objective"


def _energy(summary: dict[str, Any], unit: Shown) -> Rows:
    energy = summary["energy"]
    if not energy or energy["error"] is None:
        return
    parts = {kind: sum(energy[kind].values()) for kind in ("controls", "boundaries", "pipes") if energy[kind]}
    parts = ({"sources": energy["sources"]} if energy["sources"] else {}) | parts
    gains = ", ".join(f"{kind} {unit(amount):+.4g}" for kind, amount in parts.items()) or "nothing enters"
    stored = f"stored {unit(energy['stored']):.4g}; " if summary["steps"] else ""
    yield "energy", f"{gains}; {stored}error {unit(energy['error']):.1g} ({unit.symbol})"


def _state(summary: dict[str, Any], units: Readout, errors: StatedErrors, chances: StatedChances) -> Rows:
    at_end = " at the end" if summary["steps"] else ""
    unit = units.state
    ends = (errors.extreme("state", end, summary["state"][end]) for end in ("min", "max"))
    yield "state", " to ".join(ends) if errors.accuracy else unit.span(summary["state"]["min"], summary["state"]["max"])
    yield from ((f"field {name}", words) for name, words in errors.fields())
    for name, value in summary["probes"].items():
        words = errors.told(value, unit, "probes_at_end", name) + at_end
        if summary["steps"] and (peak := summary["peaks"].get(name)):
            highest = errors.told(peak["max"], unit, "peaks", name, "max")
            words += f"; peak {highest} at t = {peak['time']:g} {summary['time_unit']}"
        if summary["steps"] and (largest := errors.at("probes", name)):
            words += f"; at any time ± {size(largest, unit)}"
        yield f"probe {name}", words
        if band := chances.probe(name):
            error = f"; the band may be off by {band.error}" if band.error else ""
            yield "  band", f"{band.span}{at_end}, for {chances.band}; mean {band.mean}, sigma {band.sigma}{error}"
            yield from _shares(chances, chances.probes[name])
    for name, heater in summary["heaters"].items():
        words = errors.told(heater["sheath"], unit, "heaters", name, "sheath")
        touches = f"; it touches {' and '.join(heater['touches'])}" if heater["touches"] else ""
        yield f"heater {name}", f"sheath up to {words}{_at_time(summary, heater['time'], 'at t =')}{touches}"
    yield from _energy(summary, units.heat)
    for name, pipe in summary["pipes"].items():
        outlet = errors.told(pipe["outlet"], unit, "pipes", name, "outlet")
        yield f"pipe {name}", f"outlet {outlet}{at_end}{flow_in_words(pipe, units.display)}"


def _accuracy(errors: StatedErrors) -> Rows:
    for place, names in errors.without_limit().items():
        yield "no limit", f"{', '.join(names)} {place}"
    if errors.accuracy:
        yield "grids", errors.grids()
    yield "accuracy", errors.against_tolerances()


def _shares(chances: StatedChances, entry: dict[str, Any]) -> Rows:
    if len(chances.parameters) > 1 and (words := matters_most(entry["shares"])):
        yield "  matters most", f"{words} of the variance"


def _place(summary: dict[str, Any], units: Readout, point: Sequence[float], time: float | None) -> str:
    return (f", at {units.length.point(point, '.4g')}" if point else "") + _at_time(summary, time, "t =")


def _worst_case(summary: dict[str, Any], units: Readout, chances: StatedChances, limit: dict[str, Any]) -> str:
    if limit["worst_value"] is None:
        return NO_SOLUTION
    unit = units.limit(limit["name"])
    reached = f"{limit['type']} {unit.text(limit['worst_value'], '.5g')} against {unit.text(limit['worst_limit'])}"
    where = _place(summary, units, limit["worst_point"], limit["worst_time"])
    return f"{reached} ({chances.worst_margin(limit)}){where}"


def _limits(summary: dict[str, Any], units: Readout, errors: StatedErrors, chances: StatedChances) -> Rows:
    """A verdict over uncertain data stands beside the chance that it rests on, and not beside a nominal value."""
    for limit in summary["constraints"]:
        unit = units.limit(limit["name"])
        reached = f"{limit['type']} {errors.worst_value(limit)} against {unit.text(limit['limit'])}"
        reached += _place(summary, units, limit["point"], limit["time"])
        words = f"{errors.verdict(limit)}: " + (f"holds {chances.holds(limit)}" if is_surveyed(limit) else reached)
        if limit["price"]:
            words += f"; price {limit['price'] * unit.factor:.4g} per {unit.difference.symbol}".removesuffix(" per ")
        yield f"constraint {limit['name']}", words
        if is_surveyed(limit):
            yield "  worst case", _worst_case(summary, units, chances, limit)
            yield "  its data", ", ".join(filter(None, [chances.scenario(limit["worst"]), chances.reach(limit)]))
            yield "  nominal", reached
            yield from _shares(chances, limit)


def _beside_nominal_optimum(chances: StatedChances) -> Rows:
    if not (other := chances.nominal_optimum):
        return
    limits = other.get("constraints", {})
    if chances.figures["objective"]:
        yield "cost of safety" if chances.is_safe and limits else "in comparison", chances.cost()
    if other["status"] != "converged":
        yield "nominal optimum", f"its search ended as {other['status']}"
    for name in limits:
        holds, margin = chances.risk(name)
        yield "nominal optimum", f"constraint {name} would hold {holds}; at worst {margin}"


def convergence_table(result: Result, rows: list[dict[str, Any]], units: Readout) -> str:
    def shown(value: float | None, style: str) -> str:
        return "-" if value is None else format(value, style)

    lines = [["steps", "unknowns", *(word for key in ("objective", *rows[0]["errors"]) for word in (key, "order"))]]
    for row in rows:
        objective = [f"{row['objective']:.9g}", shown(row.get("objective_order"), ".2f")]
        lines.append([str(row["steps"]), str(row["unknowns"]), *objective])
        for key, error in row["errors"].items():
            lines[-1] += [shown(error, ".3e"), shown(row.get("orders", {}).get(key), ".2f")]
    heading = f"L2 errors{units.unconverted}\n" * units.has_units
    files = f"{printable(str(result.folder))}: convergence.json, convergence.png"
    return f"\n{heading}{aligned(lines)}\n\nresults  {files}"


def accuracy_table(accuracy: dict[str, Any], units: Readout) -> str:
    grids = {grid: accuracy[grid] for grid in ("time", "space") if grid in accuracy}
    rows = [["error of", *(f"in {grid}" for grid in grids), "together", "the run's estimate", "tolerance"]]
    for quantity in accuracy["quantities"]:
        if quantity["field"] not in COMPONENTS or quantity["kind"] == "limit":
            errors = (quantity[key] for key in (*(f"in_{grid}" for grid in grids), "error", "estimate", "tolerance"))
            unit = unit_of(quantity, units)
            name = "probe " * (quantity["kind"] == "probe") + quantity["name"]
            rows.append([name, *("-" if error in (None, math.inf) else size(error, unit) for error in errors)])
    histories = [["largest error of", *(f"in {grid}" for grid in grids)]]
    everywhere = (errors["state"] for errors in grids.values())
    histories.append(["state anywhere", *("-" if error is None else size(error, units.state) for error in everywhere)])
    for table, word in (("range", "body"), ("sets", "set")):
        for name in accuracy["space"][table] if "time" in grids or table == "sets" else ():
            field = name.rpartition(".")[0] if table == "range" else "state"
            if field not in COMPONENTS:
                sizes = (size(errors[table][name], units.field(field)) for errors in grids.values())
                histories.append([f"{word} {name}", *sizes])
    margins = [["on finer grids", *(f"in {grid}" for grid in grids)]]
    for index, limit in enumerate(accuracy["constraints"]):
        unit = units.limit(limit["name"]).difference
        found = [errors["constraints"][index] for errors in grids.values()]
        if "time" in grids:
            histories.append([f"constraint.{limit['name']}", *(size(each["history"], unit) for each in found)])
        margins.append([f"margin of {limit['name']}", *(unit.text(each["margin"], ".3g") for each in found)])
    tables = (aligned(table) for table in (rows, histories, margins) if len(table) > 1)
    return "\n" + "\n\n".join([*tables, printable(accuracy["advice"])])


def check_table(facts: dict[str, Any], units: Readout) -> str:
    extent = ", ".join(f"{axis} from {units.length.span(*ends)}" for axis, ends in facts["extent"].items())
    rows = [("mesh", f"{facts['dimension']}D, {facts['cells']:,} cells, {facts['vertices']:,} vertices; {extent}")]
    for kind, word in (("regions", "region"), ("boundaries", "boundary")):
        unit = units.measure(of_boundary=word == "boundary")
        for name, measure in facts[kind].items():
            centre = facts.get("centres", {}).get(kind, {}).get(name)
            place = f", centre {units.length.point(centre)}" if centre else ""
            rows.append((f"{word} {name}", unit.text(measure) + place))
    for name, entry in facts.get("uncertain", {}).items():
        rows.append((f"uncertain {name}", distribution(entry, units.parameter(name), lambda x, unit: unit.text(x))))
    if "unknowns" in facts:
        rows.append(("unknowns", f"{facts['unknowns']:,}"))
        if facts["open"]:
            rows.append(("left open", f"the {' and the '.join(facts['open'])}; these figures are of the first grids"))
        on_each = f" on each of {facts['ranks']} ranks" if facts["ranks"] > 1 else ""
        rows.append(("memory", f"about {facts['memory_mb']:,.0f} MB{on_each}"))
        rows.append(("disk", f"about {facts['disk_mb']:,.1f} MB"))
    for name, test in facts.get("derivatives", {}).items():
        hessian = f", Hessian error {test['hessian_error']:.0e}" if "hessian_error" in test else ""
        rows.append((f"control {name}", f"Taylor order {test['gradient_order']:.2f} (2 is right){hessian}"))
    endings = {0: ".", 1: ", but see the warning above."}
    ending = endings.get(len(facts["warnings"]), ", but see the warnings above.")
    return f"{aligned(rows)}\n\nNo mistakes found{ending}"
