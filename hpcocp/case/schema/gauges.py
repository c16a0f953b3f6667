"""Gauges: the numbers of a piece of equipment at each time, which a goal's `of` names as NAME.quantity.

In a formula a gauge is a field that has the same value at all nodes.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from hpcocp.errors import InputError, listing, near_miss, quoted
from hpcocp.expr.formula import Formula
from hpcocp.expr.pointwise import field, fields_in
from hpcocp.units import dimensions as d


class Kind(NamedTuple):
    """Each entry of the list `table` has this quantity, if it has the key that it `needs`."""

    table: str
    dimension: d.Dimension
    needs: str = "name"
    of_flow: bool = False  # it follows from the flow, and hardly from the state


GAUGES = {
    "sheath": Kind("control", d.TEMPERATURE, needs="path"),
    "outlet": Kind("pipe", d.TEMPERATURE),
    "heat": Kind("pipe", d.POWER),
    "transfer": Kind("pipe", d.TRANSFER, needs="fluid", of_flow=True),
    "reynolds": Kind("pipe", d.NUMBER, needs="fluid", of_flow=True),
    "pressure_drop": Kind("pipe", d.PRESSURE, needs="fluid", of_flow=True),
}


def kind_of(name: str) -> Kind:
    return GAUGES[name.rpartition(".")[2]]


def gauges_in(formula: Formula) -> set[str]:
    """Gives the names of the gauges in a formula."""
    return {symbol[:-1] for symbol in fields_in(formula) if "." in symbol}


def is_gauged(formula: Formula) -> bool:
    """Tells whether a formula has gauges, and nothing that varies in space."""
    return 0 < len(gauges_in(formula)) == len(fields_in(formula)) and not formula.space_symbols


class Gauges:
    """The gauges of a document that has not been validated."""

    def __init__(self, document: Mapping[str, Any]) -> None:
        self.names: list[str] = []
        self._lacking: dict[str, str] = {}  # the key without which an entry has not that gauge
        for quantity, kind in GAUGES.items():
            listed = document.get(kind.table)
            for entry in listed if isinstance(listed, list) else []:
                if isinstance(entry, Mapping) and isinstance(name := entry.get("name"), str):
                    if kind.needs in entry:
                        self.names.append(f"{name}.{quantity}")
                    else:
                        self._lacking[f"{name}.{quantity}"] = f"{kind.table}.{name}.{kind.needs}"

    def formula(self, name: str) -> Formula:
        if name in self.names:
            return field(name)
        if name in self._lacking:
            raise InputError(f"there is no {name} without {self._lacking[name]}.")
        known = f"The equipment has: {listing(sorted(self.names))}." if self.names else "No equipment has such numbers."
        raise InputError(f"the name {quoted(name)} is unknown.{near_miss(name, self.names)} {known}")
