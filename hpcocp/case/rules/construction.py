"""Checks of construction phases, mechanics and sheets."""

from collections.abc import Iterator

from hpcocp.case.case import Case, formulas, keyed
from hpcocp.case.schema.tables import CaseTables
from hpcocp.case.schema.values import MECHANICS_FIELDS
from hpcocp.diagnostics import Code, Diagnostic
from hpcocp.errors import listing, quoted
from hpcocp.expr.formula import Formula
from hpcocp.expr.pointwise import fields_in


def looks_at_stress(tables: CaseTables) -> bool:
    """Tells whether any goal looks at the stress."""
    observed = [goal.of for goals in (tables.objective, tables.constraint, tables.measurement) for goal in goals]
    seen = {name[:-1] for formula in observed for name in fields_in(formula)}
    has_a_crack = any(constraint.type == "crack" for constraint in tables.constraint)
    return has_a_crack or not seen.isdisjoint({"stress", "stress_ratio", *MECHANICS_FIELDS})


def phases(case: Case) -> Iterator[str]:
    tables = case.tables
    time = case.tables.time
    if not tables.stage:
        return
    if time is None or tables.equation.type == "wave":
        yield "stage: needs the heat equation in time, not a stationary problem or a wave."
        return
    if time.scheme in ("pg", "cn2", "g1"):
        yield f"time.scheme: {time.scheme} cannot handle stages. Leave the scheme out."
    if tables.enclosure:
        yield "enclosure: cannot go with stages, as its view factors are those of the whole body."
    seen: dict[float, Formula] = {}
    for key, phase in keyed("stage", tables.stage):
        if others := phase.at.symbols - case.numbers.keys():
            yield f"{key}.at: is a time, so it cannot depend on {listing(sorted(others))}."
        elif not 0 <= (at := float(phase.at.evaluate(case.numbers))) < time.end or (at == 0 and phase.at.symbols):
            yield f"{key}.at: {at:g} must lie within the run, which goes from 0 to {time.end:g}."
        elif seen.setdefault(at, phase.at) != phase.at:
            yield f"{key}.at: starts at the time of another stage, but moves on its own. Start them apart."
    if time.steps != "auto" and time.steps <= len(seen):
        yield "time.steps: must be more than the stages."


def mechanics(case: Case) -> Iterator[str | Diagnostic]:
    tables = case.tables
    if tables.mechanics is None:
        if tables.support:
            yield "support: holds the body for [mechanics], and there is none. Add it."
        return
    if tables.equation.type == "wave" or tables.solver.method.startswith("space-time"):
        yield "mechanics: cannot go with a wave, or with the space-time methods."
    for formula in formulas(tables.mechanics):
        if "t" in formula.symbols:
            yield f"{formula.key}: is a datum of the material, so it cannot depend on t."
    if tables.time is None and tables.mechanics.reference is None:
        yield "mechanics.reference: a stationary problem has no initial state, so give the temperature of no strain."
    if tables.mechanics.degree == 1:
        fault = "linear elements are too stiff in bending, and show too little stress at a surface."
        yield Diagnostic(Code.AGAINST_ADVICE, f"mechanics.degree: {fault} Leave it out.")
    for key, mix in tables.mixes:
        if mix.mechanics and (unused := " and ".join(mix.mechanics.given("restraint", "restrained_axes"))):
            text = f"{key}.mechanics: {unused} are not used, as [mechanics] finds the restraint."
            yield Diagnostic(Code.NO_EFFECT, text)
    for name in [entry.name for entries in (tables.control, tables.variable) for entry in entries]:
        if name in MECHANICS_FIELDS:
            yield f"mechanics: its results use the name {quoted(name)}. Give the control or variable another."


def sheets(case: Case) -> Iterator[str]:
    tables = case.tables
    if tables.sheet and tables.equation.type == "wave":
        yield "sheet: needs the heat equation, not a wave."
    elif tables.sheet and tables.stage:
        yield "sheet: cannot go with stages. Make it a region of the mesh."
    for key, sheet in keyed("sheet", tables.sheet):
        if tables.time and not sheet.given("capacity", "density"):
            yield f"{key}: stores heat in time, so it needs capacity, or density and specific_heat, or a material."


RULES = (phases, mechanics, sheets)
