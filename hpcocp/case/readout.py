"""The unit on display of each thing that a case names. It needs the case's text alone, and none of its files."""

from dataclasses import replace
from typing import Any

from hpcocp.case.loading.key_dimensions import named_entries
from hpcocp.case.loading.parameters import key_dimensions
from hpcocp.units.dimensions import ENERGY, LENGTH, POWER, Dimension, natural
from hpcocp.units.display import Display, Shown, chosen_unit


class Readout:
    """Gives the units on display. A case of bare numbers is shown without symbols, unless it is `labelled`."""

    def __init__(
        self, document: dict[str, Any], dimension: int | None = None, axisymmetric: bool = False, labelled: bool = False
    ) -> None:
        """`dimension` is the mesh's. An `axisymmetric` one has a volume all the same."""
        mesh = document.get("mesh", {})
        self._document = document
        self._extent = 3 if axisymmetric or mesh.get("axisymmetric") else dimension or 3
        self._dimensions = dimensions = key_dimensions(document, self._extent)
        written = sorted(dimensions.written, key=lambda unit: unit.text != mesh.get("scale"))
        table = document.get("output", {}).get("units", {})
        chosen = {kind: chosen_unit(kind, text) for kind, text in table.items()}
        self.has_units = bool(chosen or written)
        self.display = Display(dimensions.units, labelled or self.has_units, chosen, written)
        self.state = self.field("state")
        self.length = self.display.unit(LENGTH)
        # What follows a figure of mixed dimension, such as an L2 error.
        self.unconverted = " (in the case's own units)" * self.has_units

    def _entry(self, kind: str, name: str) -> Any:
        return dict(named_entries(self._document[kind]))[name]

    def key(self, key: str) -> Shown:
        return self.display.unit(self._dimensions.of_key(key))

    def field(self, of: str) -> Shown:
        return self.display.unit(self._dimensions.observed(of))

    def control(self, name: str) -> Shown:
        entry = self._entry("control", name)
        return (
            self.parameter(name) if entry["type"] == "parameter" else self.display.unit(self._dimensions.control(entry))
        )

    def parameter(self, name: str) -> Shown:
        """An angle is a pure number, so only its own unit tells how to show it."""
        shown = self.key(f"parameters.{name}")
        if not (unit := self._dimensions.angle(name)):
            return shown
        dimension = self._dimensions.parameters.get(name) or natural(unit.powers)
        return Shown(unit.symbol, shown.bare, unit.size / self.display.case.size(dimension))

    def goal(self, name: str) -> Shown:
        """Gives the unit of what an objective looks at."""
        return self._of_goal(self._dimensions.observed(self._entry("objective", name).get("of", "state")))

    def reading(self, name: str) -> Shown:
        """Gives the unit of what a measurement reads. It goes by its name, or else by its probe's."""
        (entry,) = (entry for entry in self._document["measurement"] if (entry.get("name") or entry["probe"]) == name)
        return self._of_goal(self._dimensions.observed(entry["of"])) if "of" in entry else self.state

    def limit(self, name: str) -> Shown:
        return self._of_goal(self._dimensions.limit(self._entry("constraint", name)))

    def _of_goal(self, dimension: Dimension | None) -> Shown:
        """Among converted numbers, one whose dimension is open must not pass for converted."""
        if dimension or not self.has_units:
            return self.display.unit(dimension)
        return Shown("(case's units)", "(case's units)")

    def measure(self, of_boundary: bool) -> Shown:
        return self.display.unit(LENGTH ** (self._extent - of_boundary))

    @property
    def heat(self) -> Shown:
        """The unit of the energy balance. A flat mesh has it per length or per area."""
        labelled = replace(self.display, labelled=True)
        return labelled.unit((ENERGY if "time" in self._document else POWER) / LENGTH ** (3 - self._extent))
