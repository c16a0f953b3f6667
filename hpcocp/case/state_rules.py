"""Checks of data that depend on the temperature or on variables."""

import re
from collections.abc import Iterator

from hpcocp.case.case import Case, formulas, keyed
from hpcocp.case.tables import CaseTables
from hpcocp.case.values import CONCRETE_FIELDS
from hpcocp.expr.errors import listing, quoted
from hpcocp.expr.formula import Formula
from hpcocp.expr.pointwise import T, fields_in

# The keys whose formulas may use T and the variables, and those that may use T alone.
_WITH_FIELDS = re.compile(
    r"equation\.(capacity|density|specific_heat|conductivity|reaction|source)\b.*"
    r"|boundary\..*\.(value|transfer|ambient|emissivity)|interface\..*\.transfer|variable\..*\.rate"
    r"|enclosure\..*\.(emissivity(\..*)?|ambient)|(objective|constraint)\..*\.of"
)
_WITH_STATE = re.compile(r"concrete\.(.*\.)?(maturity|mechanics)\..*|mechanics\.(young|poisson|expansion)\b.*")


def is_state_dependent(tables: CaseTables) -> bool:
    """Whether the equation has terms or kinetics that Newton's method solves for."""
    radiates = tables.enclosure or any(table.type == "radiation" for table in tables.boundary)
    melts = tables.equation.latent_heat is not None
    data = formulas((tables.equation, tables.boundary, tables.interface))
    fields = any(control.type == "parameter" and control.in_space for control in tables.control)
    return bool(radiates or melts or fields or tables.variable or any(map(fields_in, data)))


def _named(formula: Formula) -> str:
    return listing(sorted("T" if name == T.value else name[:-1] for name in fields_in(formula)))


def places(case: Case) -> Iterator[str]:
    tables = case.tables
    held = {id(table.value) for table in tables.boundary if table.type == "dirichlet"}
    for formula in (*formulas(tables), *case.starts.values()):
        used = fields_in(formula)
        allowed: object = _WITH_FIELDS.fullmatch(formula.key) or (
            used == {T.value} and _WITH_STATE.fullmatch(formula.key)
        )
        if re.fullmatch(r"concrete\..*mechanics\.shrinkage", formula.key):
            allowed = used <= {"hydration:", "maturity:"}
        of_room = (
            formula.key.startswith("enclosure.")
            and formula.key.endswith(".ambient")
            and not {n[:-1] for n in used} <= case.driven
        )
        if used and (not allowed or of_room or id(formula) in held):
            yield f"{formula.key}: cannot depend on {_named(formula)}."


def variables(case: Case) -> Iterator[str]:
    tables = case.tables
    taken = {"adjoint", "liquid", "previous", *CONCRETE_FIELDS, *(control.name for control in tables.control)}
    for key, variable in keyed("variable", tables.variable):
        if tables.time is None:
            yield f"{key}: changes in time, but without [time] the problem is stationary. Add [time]."
        if variable.name in taken:
            yield f"{key}.name: the results use {quoted(variable.name)} already. Choose another name."
        for name in tables.output.probes:
            if f"{name}.{variable.name}" in tables.output.probes:
                yield f"output.probes.{name}.{variable.name}: is also a column of the probe {name}. Rename it."


def enclosures(case: Case) -> Iterator[str]:
    for key, enclosure in keyed("enclosure", case.tables.enclosure):
        if isinstance(enclosure.emissivity, dict) and (missing := set(enclosure.on) - set(enclosure.emissivity)):
            yield f"{key}.emissivity: has no value for {listing(sorted(missing))}."


RULES = (places, variables, enclosures)
