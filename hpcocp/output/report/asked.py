"""The case in words, as rows of a heading and a sentence."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import PurePath
from typing import Any

from hpcocp.case.schema.values import CONCRETE_FIELDS
from hpcocp.diagnostics import Code
from hpcocp.expr.parser import FUNCTIONS, names_in
from hpcocp.output.report.study import Entry, Study, amount
from hpcocp.output.stated_chances import distribution

Rows = Iterator[tuple[str, str]]

_MELTING = ("latent_heat", "solidus", "liquidus")
_EQUATION = ("material", "capacity", "density", "specific_heat", "conductivity", "velocity", "reaction", "source")
_NOUNS = {
    "at": "time of placing",
    "ambient": "surrounding temperature",
    "initial": "initial temperature",
    "inlet": "inlet temperature",
    "transfer": "heat transfer",
    "value": "given value",
    "young": "stiffness",
    "von_mises": "von Mises stress",
    "principal": "largest principal stress",
}
_CONDITIONS = {
    "robin": "transfer {transfer} to surroundings at {ambient}",
    "radiation": "emissivity {emissivity}, radiating to {ambient}",
    "neumann": "an inward flux of {value}",
    "dirichlet": "held at {value}",
}
_VARIES = {
    "time": "a schedule in time",
    "space": "a field in space",
    "space-time": "a field in space and time",
    "none": "one number",
}


def place(entry: Entry, default: str = "the whole body") -> str:
    names = entry.get("on", default)
    return str(names) if isinstance(names, str | int) else ", ".join(map(str, names))


def _lies(sheet: Entry) -> str:
    return f"between {' and '.join(sheet['between'])}" if "between" in sheet else f"on {place(sheet)}"


def _noun(key: str) -> str:
    return _NOUNS.get(key, key.replace("_", " "))


def _use_in_words(study: Study, key: str) -> str:
    """Says what a formula's key, such as equation.source.lift2, stands for."""
    kind, *rest = key.split(".")
    if kind in ("equation", "mechanics"):
        return f"the {_noun(rest[0])}" + "".join(f" in {name}" for name in rest[1:2] if not name.isdigit())
    if kind in ("parameters", "time"):
        what = "a value of the table" if "points" in rest[1:] else "the parameter"
        return "the end time" if kind == "time" else f"{what} {rest[0]}"
    entry = next((table for name, table in study.entries(kind).items() if key.startswith(f"{kind}.{name}.")), {})
    noun = _noun(rest[-1])
    if kind == "control" and rest[-1] in ("lower", "upper"):
        return f"the {rest[-1]} bound of {entry['name']}"
    if kind == "objective" and rest[-1] == "of":
        return "a term of the objective"
    if kind in ("pipe", "variable", "controller"):
        return f"the {noun} of the {kind} {entry.get('name') or 'for ' + entry.get('drives', '')}"
    if kind == "control" and "path" in rest:
        return f"the place of the heater {entry['name']}"
    if kind == "control":
        return f"the shape of {entry['name']}"
    if kind == "sheet":
        return f"the {noun} of the sheet {_lies(entry)}"
    if kind == "interface":
        return f"the contact between {' and '.join(entry.get('between', ()))}"
    where = place(entry, "the concrete" if kind == "concrete" else "the whole body")
    return f"the {noun} {'on' if kind in ('boundary', 'enclosure') else 'of'} {where}"


def control_in_words(study: Study, control: Entry) -> str:
    lowers = control["type"] == "initial" and control.get("shape") == -1
    uses = dict.fromkeys(_use_in_words(study, key) for key in study.uses(control["name"]))
    kinds = {
        "source": f"a source in {place(control)}",
        "flux": f"a flux through {place(control)}",
        "dirichlet": f"the value on {place(control)}",
        "initial": f"a {'drop' if lowers else 'rise'} of the initial {study.state_name} in {place(control)}",
        "parameter": f"it sets {', '.join(uses) or 'a knot or a window in time'}",
    }
    if "path" in control:
        diameter = amount(control["diameter"], study.units.key(f"control.{control['name']}.diameter"))
        kinds["source"] = f"the power of a heater along a path, {diameter} thick"
    shape = f", times {amount(control['shape'])}" if "shape" in control and not lowers else ""
    varies = "driven by a controller" if control["name"] in study.driven else _VARIES[control["varies"]]
    return f"{kinds[control['type']]}{shape}; {varies}"


def _subject(study: Study, goal: Entry) -> str:
    of = str(goal.get("of", "T")).strip()
    what = study.state_name if of in ("T", "state") else _NOUNS.get(of, of if of.isidentifier() else f"“{of}”")
    names = {name for name in names_in(of) if "." not in name}  # a gauge has no place
    if "on" not in goal and names <= {*study.case.get("parameters", {}), *FUNCTIONS, "pi"}:
        return what
    return f"{what} in {place(goal, 'the concrete' if of in CONCRETE_FIELDS else 'the whole body')}"


def _when(study: Study, goal: Entry) -> str:
    def instant(time: Any) -> str:
        return "the end" if time == "end" else f"t = {amount(time, study.time)}"

    if "during" in goal:
        return f" from {instant(goal['during'][0])} to {instant(goal['during'][1])}"
    return f" at {instant(goal.get('at', 'end'))}" if "at" in goal or goal.get("type") == "terminal" else ""


def limit_in_words(study: Study, name: str) -> str:
    limit = study.entries("constraint")[name]
    bound = amount(limit["limit"], study.units.limit(name))
    subject = _subject(study, limit)
    controls = place({"on": limit.get("controls", [])})
    words = {
        "maximum": f"{subject} is at most {bound}",
        "minimum": f"{subject} is at least {bound}",
        "difference": f"{' and '.join(limit.get('probes', ()))} differ by at most {bound}",
        "crack": f"stress in {place(limit, 'the concrete')} is at most {bound} times the strength",
        "spread": f"{subject} spreads over at most {bound}",
        "rate": f"{subject} changes by at most {bound}",
        "integral": f"the integral of the {subject} is at most {bound}",
        "total": f"{controls} together take at most {bound}",
        "energy": f"{controls} use at most {bound} in all",
    }
    return words[limit["type"]] + _when(study, limit)


def objective_in_words(study: Study, name: str) -> str:
    objective = study.entries("objective")[name]
    subject = _subject(study, objective)
    target = amount(objective.get("target"), study.units.goal(name))
    words = {
        "integral": f"the integral of the {subject} is to be small",
        "value": f"{subject} is to be small",
        "spread": f"the {subject} is to be even",
        "minimax": f"the {subject} is nowhere to be far from {target}",
    }.get(objective.get("type", ""), f"the {subject} is to be {target}")
    weight = f", with the weight {amount(objective['weight'])}" if "weight" in objective else ""
    return words + _when(study, objective) + weight


def _given(study: Study, path: str, table: Entry) -> dict[str, str]:
    """Puts each key of the table at this path into words, with its unit."""
    return {key: amount(value, study.units.key(f"{path}.{key}")) for key, value in table.items()}


def _each(study: Study, kind: str) -> Iterator[tuple[Entry, dict[str, str]]]:
    return ((entry, _given(study, f"{kind}.{name}", entry)) for name, entry in study.entries(kind).items())


def _listed(given: dict[str, str], keys: Iterable[str]) -> str:
    return "; ".join(f"{key.replace('_', ' ')} {given[key]}" for key in keys if key in given)


def _shape(study: Study) -> str:
    mesh = study.case["mesh"]
    scale = study.summary["scale"] or mesh.get("scale", 1)
    if "file" in mesh:
        name = str(mesh["file"]).rpartition("/")[2]
        return name + (f", in units of {amount(scale, study.length)}" if scale != 1 else "")
    corners = (amount([scale * x for x in corner], study.length) for corner in mesh["box"])
    return "a box from {} to {}".format(*corners)


def _body(study: Study) -> Rows:
    time, equation = (study.case.get(name, {}) for name in ("time", "equation"))
    revolved = ", turned about the y axis" * study.axisymmetric
    unknowns = f", with {count:,} unknowns" if (count := study.summary["unknowns"]) else ""
    yield "Body", f"{_shape(study)}{revolved}{unknowns}"
    span = f"from {study.moment(0)} to t = {amount(time.get('end'), study.time)}, in {study.summary['steps']:,} steps"
    yield "Time", span if time else "stationary"
    if materials := _listed(_given(study, "equation", equation), _EQUATION + _MELTING):
        yield "Material", materials
    if time:
        yield "At the start", amount(equation.get("initial", 0), study.state)


def _conditions(study: Study) -> Rows:
    for entry, given in _each(study, "boundary"):
        words = _CONDITIONS[entry["type"]].format(**given)
        yield "The whole surface" if place(entry) == "boundary" else f"On {place(entry)}", words
    if "boundary" not in (places := [place(entry) for entry in study.entries("boundary").values()]):
        controlled = any(control["type"] in ("flux", "dirichlet") for control in study.entries("control").values())
        others = places or study.entries("enclosure") or controlled
        yield "Any other surface" if others else "The whole surface", "no flux"
    for entry, given in _each(study, "enclosure"):
        beyond = f", open to {given['ambient']}" if "ambient" in entry else ""
        yield f"Radiation between {place(entry)}", f"emissivity {given['emissivity']}{beyond}"
    for entry, given in _each(study, "variable"):
        heat = f", giving off {given['heat']}" if "heat" in entry else ""
        yield f"Variable {entry['name']}", f"grows at the rate {given['rate']} in {place(entry)}{heat}"
    for entry, given in _each(study, "interface"):
        yield f"Contact of {' and '.join(entry['between'])}", given["transfer"]
    for entry, given in _each(study, "sheet"):
        yield f"Sheet {_lies(entry)}", _listed(given, ("thickness", *_EQUATION))
    for pipe, given in _each(study, "pipe"):
        if study.length.symbol == "ft" and "diameter" in pipe:  # pipes are sold by the inch
            given["diameter"] = amount(pipe["diameter"], replace(study.length, symbol="in", factor=0.0254))
        given |= {"transfer": "from the flow"} if pipe.get("transfer") == "auto" else {}
        keys = ("diameter", "fluid", "transfer", "resistance", "flow", "inlet")
        ends = f"from {amount(pipe['path'][0], study.length)} to {amount(pipe['path'][-1], study.length)}"
        yield f"Pipe {pipe['name']}", f"{ends}; {_listed(given, keys)}"


def _concrete(study: Study) -> Rows:
    for name, concrete in study.entries("concrete").items():
        heat = amount(concrete["heat"], study.units.key(f"concrete.{name}.heat"))
        yield "Concrete", f"in {place(concrete)}, giving off {heat} in all"
        for law in ("maturity", "hydration"):
            given = _given(study, f"concrete.{name}.{law}", concrete[law])
            constants = [f"{key} = {words}" for key, words in given.items() if key != "model"]
            yield f"{law.capitalize()} law", ", ".join([concrete[law]["model"], *constants])
        if mechanics := concrete.get("mechanics"):
            yield "Mechanics, when hardened", _listed(_given(study, f"concrete.{name}.mechanics", mechanics), mechanics)


def _construction(study: Study) -> Rows:
    for phase in study.entries("stage").values():
        yield f"Stage {place(phase)}", f"arrives at t = {amount(phase['at'], study.time)}"
    if (mechanics := study.case.get("mechanics")) is not None:
        data = _listed(_given(study, "mechanics", mechanics), mechanics)
        yield "Stress", "; ".join(filter(None, ["from equilibrium", data]))
    for support, given in _each(study, "support"):
        fixed = place({"on": support.get("fixed", [])})
        held = {"normal": "held along its normal", "all": "held"}.get(fixed, f"held along {fixed}")
        yield f"Support {place(support)}", held if fixed else f"springs of {given['stiffness']}"
    for loop, given in _each(study, "controller"):
        settings = _listed(given, ("setpoint", "gain", "integral_time", "derivative_time", "period"))
        yield f"Controller of {loop['drives']}", f"reads the probe {loop['probe']}; {settings}"


def _parameter(study: Study, name: str, value: Any) -> str:
    if not isinstance(value, dict):
        return amount(value, study.units.key(f"parameters.{name}"))
    if "points" in value:
        return f"a {'series' if value.get('of', 't') == 't' else 'table'} of {len(value['points'])} points"
    if value["file"].endswith("summary.json"):
        return "found by an earlier run"
    return f"a {'field' if 'field' in value else 'series'} from {value['file'].rpartition('/')[2]}"


def _distribution(study: Study, name: str, notable: float = 0.3) -> str:
    """Says what else a parameter may be. Correlations below `notable` are left out."""
    if not (entry := study.chances.parameters.get(name)):
        return ""
    words = f"; uncertain: {distribution(entry, study.units.parameter(name), amount)}"
    if file := study.case["uncertain"][name].get("file"):
        words += f", as the calibration in {'/'.join(PurePath(file).parts[-2:])} found it"
        correlations = study.chances.figures["correlations"].get(name, {})
        if others := [
            f"{other} ({r:+.2f})" for other, r in correlations.items() if other != name and abs(r) >= notable
        ]:
            words += f"; correlated with {', '.join(others)}"
        doubts = (each["text"] for each in study.summary["diagnostics"] if each["code"] == Code.DOUBTFUL_FIT)
        if any(f"uncertain.{name}" in text.partition(":")[0].split(", ") for text in doubts):
            words += ". That fit is in doubt: see the warning at the top"
    return words


def asked(study: Study) -> Rows:
    yield from _body(study)
    yield from _conditions(study)
    yield from _concrete(study)
    yield from _construction(study)
    controls = study.entries("control")
    for name, value in study.case.get("parameters", {}).items():
        if controls.get(name, {}).get("type") != "parameter":
            yield f"Parameter {name}", _parameter(study, name, value) + _distribution(study, name)
    for control, given in _each(study, "control"):
        data = _listed(given, ("cost", "reference", "price", "smoothness", "sparsity", "slew", "first", "last"))
        yield f"Control {control['name']}", "; ".join(filter(None, [control_in_words(study, control), data]))
    for name, point in study.case.get("output", {}).get("probes", {}).items():
        yield f"Probe {name}", f"at {amount(point, study.length)}"
