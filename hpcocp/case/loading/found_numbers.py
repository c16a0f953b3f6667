"""Checks that a number from another run is used as what it is, and is not converted twice."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hpcocp.case.loading.key_dimensions import KeyDimensions, entries, is_assumed
from hpcocp.case.schema.controls import Control
from hpcocp.case.schema.roles import Like
from hpcocp.case.schema.values import Scope
from hpcocp.case.tabulated.column_units import AS_IS
from hpcocp.case.tabulated.found import SUMMARY
from hpcocp.case.tabulated.tabulations import Tabulations
from hpcocp.errors import InputError, Mistakes, printable, quoted
from hpcocp.expr.parser import names_in
from hpcocp.units.dimensions import Dimension
from hpcocp.units.quantity import has_units, read_quantity


@dataclass(frozen=True)
class FoundNumbers:
    """Looks at a case whose tables are valid."""

    document: Mapping[str, Any]
    scope: Scope
    dimensions: KeyDimensions
    tabulations: Tabulations

    def check(self, controls: Collection[Control], mistakes: Mistakes) -> None:
        parameters = self.document.get("parameters", {})
        for name, entry in parameters.items():
            if _is_open(entry) and f"parameters.{name}" not in self.tabulations.written_as:
                with mistakes.catch():
                    self._check(f"parameters.{name}", name, entry, *self._uses(name))
        for name, entry in self.document.get("uncertain", {}).items():
            if _is_open(with_unit(entry, parameters[name])):
                with mistakes.catch():
                    self._check(f"uncertain.{name}", name, entry, *self._uses(name))
        for entry, control in zip(entries(self.document, "control"), controls, strict=True):
            if control.in_space or not _is_open(entry.get("start")):
                continue
            dimension = None if is_assumed(Like.CONTROL, entry) else self.dimensions.control(entry)
            is_parameter = control.type == "parameter" and control.name in parameters
            uses = self._uses(control.name) if is_parameter else ({dimension} if dimension else set(), False)
            with mistakes.catch():
                self._check(f"control.{control.name}.start", control.name, entry["start"], *uses)

    def _check(self, key: str, name: str, entry: Mapping[str, Any], uses: set[Dimension], is_in_formula: bool) -> None:
        column = entry.get("column") or name
        run = self.tabulations.run(self.scope.folder / entry["file"], key)
        if not (found := run.estimate(column, key).dimension):
            return
        units = self.dimensions.units
        unit = run.units.text(found)
        is_converted = unit != units.text(found)
        others = uses - {found}
        # On one scale, a number of the same name may serve as a temperature and as a rise above 0.
        if column == name and run.units.temperature == units.temperature and not key.startswith("uncertain."):
            others = {use for use in others if use.difference != found.difference}
        if others and (is_converted or others == uses):  # in a case without units, one number may serve several keys
            use = min(others, key=units.described)
            remedy = unit if use.powers == found.powers and use.absolute == found.absolute else AS_IS
            raise InputError(
                f"{key}: {printable(column)} of {run.name} is {run.units.described(found)}, but this case uses {name} "
                f"as {units.described(use)}. Name another number as column. If it is the right one, write "
                f"unit = {quoted(remedy)}."
            )
        if is_converted and is_in_formula:
            raise InputError(
                f"{key}: is used within a formula, and {run.name} has it in {unit} where this case counts in "
                f'{units.text(found)}. Give it unit = {quoted(unit)} to have it converted, or unit = "as is" if the '
                "formula converts it."
            )

    def _uses(self, name: str) -> tuple[set[Dimension], bool]:
        """Gives the dimensions of the keys that a parameter stands alone for, and whether a formula may convert it."""
        if has_units(self.scope.parameters[name]):  # its own unit tells, and its formulas follow that
            return {self.dimensions.parameters[name]}, False
        cells = list(self._parameter_texts())
        names = {name}  # with the parameters and series that hand it on unchanged
        while more := {heir for heir, text in cells if heir and text in names} - names:
            names |= more
        formulas = self.dimensions.texts.keys() - names
        formulas |= {text for heir, text in cells if not (heir and text in names)}
        is_in_formula = any(names_in(text) & names and not read_quantity(text) for text in formulas)
        return {use for one in names for use in self.dimensions.texts.get(one, ())}, is_in_formula

    def _parameter_texts(self) -> Iterator[tuple[str | None, str]]:
        """Gives the texts in [parameters], each after the parameter that takes its value as it is, if one does."""
        for name, value in self.document["parameters"].items():
            table = value if isinstance(value, Mapping) else {"points": [[0, value]]}
            for at, cell in table.get("points", ()):
                if isinstance(cell, str):
                    yield None if "unit" in table else name, cell.strip()
                if isinstance(at, str) and ("temperature_unit" in table or at.strip() not in self.scope.parameters):
                    yield None, at


def _is_open(entry: Any) -> bool:
    """Tells whether an entry takes a found number, and does not say itself in which unit that is."""
    return isinstance(entry, Mapping) and Path(entry.get("file", "")).name == SUMMARY and "unit" not in entry


def with_unit(entry: Mapping[str, Any], parameter: Any) -> Mapping[str, Any]:
    """An entry of [uncertain] shares the `unit` of its parameter, if both take the same number."""
    is_same = isinstance(parameter, Mapping) and all(parameter.get(key) == entry.get(key) for key in ("file", "column"))
    return {**parameter, **entry} if is_same else entry
