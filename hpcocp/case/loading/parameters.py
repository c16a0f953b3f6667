"""Resolves [parameters], which may use each other in any order."""

import graphlib
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from hpcocp.case.loading.key_dimensions import KeyDimensions, entries, named_entries
from hpcocp.case.loading.messages import reworded
from hpcocp.case.schema.gauges import Gauges
from hpcocp.case.schema.series import IN_TIME, Tabulated
from hpcocp.case.schema.values import RESERVED, Scope, changed
from hpcocp.case.tabulated.tabulations import Tabulations
from hpcocp.errors import InputError, Mistakes, printable, quoted
from hpcocp.expr.formula import COORDINATES, ONE, ZERO, Formula, symbol, symbols_of
from hpcocp.expr.parser import NAME, RESERVED_FUNCTIONS, names_in
from hpcocp.expr.pointwise import field
from hpcocp.units.quantity import Written, has_units, number_and_rest, quantity, read_quantity
from hpcocp.units.reading import read_unit

TAKEN = {*COORDINATES, "t", "pi", *RESERVED, *RESERVED_FUNCTIONS}


@dataclass(frozen=True)
class Parameters:
    """Fills a scope. A parameter that is a control stays a symbol there, and `scope.defaults` has its value."""

    scope: Scope
    dimensions: KeyDimensions
    controlled: Mapping[str, Formula]
    tabulations: Tabulations | None  # without them no file is read, and a series stands as a symbol
    mistakes: Mistakes

    def resolve(self, written: Mapping[str, Any]) -> None:
        for name in written:
            if name in TAKEN:
                self.mistakes.add(f"parameters.{name}: this name is reserved. Choose another.")
            elif not re.fullmatch(NAME, name):
                remedy = "Use letters, digits and _."
                self.mistakes.add(f"parameters.{printable(name)}: a formula cannot use this name. {remedy}")
            elif self.tabulations and isinstance(written[name], Mapping) and "file" in written[name]:
                undelayed = {key: value for key, value in written[name].items() if key not in IN_TIME}
                with suppress(InputError):  # it is raised again below
                    self.tabulations.read(self._table(name, undelayed), f"parameters.{name}", name)
        # A parameter in error stands in as 1, so that its users are checked but not blamed.
        self.scope.parameters.update(dict.fromkeys(written, ONE))
        for name in self._in_order(written):
            if isinstance(written[name], Mapping):  # nor are the controls that a table in error names called idle
                used = symbols_of(self.scope.parameters[one] for one in _names_used(written[name]) & written.keys())
                self.scope.parameters[name] = sum((c for c in self.controlled.values() if c.value in used), ONE)
            with self.mistakes.catch():
                value = self.scope.defaults[name] = self._value(name, written[name])
                self.scope.parameters[name] = self.controlled.get(name, value)
                if has_units(value):
                    self.scope.has_units = True
                    self.scope.parameters[name] = self.dimensions.named(name, value, self.controlled.get(name))

    def _in_order(self, written: Mapping[str, Any]) -> list[str]:
        names = written.keys() - TAKEN
        uses = {name: sorted(_names_used(value) & names) for name, value in written.items()}
        while True:
            try:
                return list(graphlib.TopologicalSorter(uses).static_order())
            except graphlib.CycleError as error:
                cycle = error.args[1][::-1]
                self.mistakes.add(f"parameters.{cycle[0]}: depends on itself ({' -> '.join(cycle[:20])}).")
                uses = {name: [u for u in used if u not in cycle] for name, used in uses.items() if name not in cycle}

    def _value(self, name: str, value: Any) -> Formula:
        key = f"parameters.{printable(name)}"
        if not isinstance(value, Mapping):
            try:
                formula = self.scope.formula(value).labelled(key)
            except InputError as error:
                raise InputError(f"{key}: {error}") from None
            if formula.is_number and np.isnan(formula.value):
                raise InputError(f"{key}: {quoted(value)} is not a number.")
            return formula
        try:
            value, typed = self.dimensions.rows(value)
        except InputError as error:
            raise InputError(f"{key}.points: {error}") from None
        for time in (time for time in IN_TIME if time in value):
            try:
                value = {**value, time: self.dimensions.time(value[time])}
            except InputError as error:
                raise InputError(f"{key}.{time}: {error}") from None
        tabulations = self.tabulations
        table = self._table(name, value) if tabulations else None

        def series(values: Sequence[Formula]) -> Formula:
            if not (tabulations and table):
                return symbol(name)
            points = tuple((at, one) for (at, _), one in zip(table.points or (), values, strict=True))
            return tabulations.formula(changed(table, points=points) if points else table, key, name)

        bare = [one for _, one in table.points or ()] if table else [ZERO] * len(typed and value["points"])
        if typed:  # its uses tell what its values are converted to
            return Formula("points", tuple(typed.get(row, one) for row, one in enumerate(bare)), series, key)
        if not tabulations and isinstance(text := value.get("unit"), str) and (unit := read_unit(text)):
            return quantity(series(bare), Written(unit))
        return series(bare)

    def _table(self, name: str, value: Any) -> Tabulated:
        try:
            return Tabulated.model_validate(value, context=self.scope)
        except ValidationError as error:
            raise InputError(*reworded(error, value, self.scope, ("parameters", name))) from None


def _names_used(value: Any) -> set[str]:
    if isinstance(value, str):
        is_quantity = (parts := number_and_rest(value)) and parts[1][0] != "/" and read_quantity(value)
        return set() if is_quantity else names_in(value)
    if isinstance(value, Mapping):
        rows = points if isinstance(points := value.get("points"), list) else []
        cells = [cell for row in rows if isinstance(row, list) for cell in row]
        return {name for cell in (*cells, *map(value.get, IN_TIME)) for name in _names_used(cell)}
    return set()


def uncertain_limits(document: dict[str, Any]) -> frozenset[str]:
    """Gives the keys of the constraints that name an uncertain parameter, be it through others."""
    uses = {name: _names_used(value) for name, value in document["parameters"].items()}
    names = set(document["uncertain"])
    while more := {name for name, used in uses.items() if used & names} - names:
        names |= more
    return frozenset(
        f"constraint.{name}"
        for name, entry in named_entries(entries(document, "constraint"))
        if names & (_names_used(entry.get("of")) | _names_used(entry.get("limit")))
    )


def key_dimensions(document: dict[str, Any], dimension: int | None = None) -> KeyDimensions:
    """Gives the dimensions in a valid document, without reading its files. `dimension` is that of its mesh."""
    scope = Scope(Path())
    mistakes = Mistakes()
    declare_variables(scope, document, mistakes)
    dimensions = KeyDimensions(document, scope, dimension)
    parameters = Parameters(scope, dimensions, controlled_parameters(document), None, mistakes)
    parameters.resolve(document.get("parameters", {}))
    dimensions.settle_parameters(mistakes)
    dimensions.converted(document, mistakes)  # for `written`
    return dimensions


def declare_variables(scope: Scope, document: dict[str, Any], mistakes: Mistakes) -> None:
    """Declares the gauges too."""
    scope.gauges = Gauges(document)
    parameters = document.get("parameters")
    for entry in entries(document, "variable"):
        if not isinstance(name := entry.get("name"), str):
            continue
        if name in TAKEN or name == "T" or not re.fullmatch(NAME, name):
            mistakes.add(f"variable.{printable(name)}.name: is reserved, or no name that a formula can use.")
        elif isinstance(parameters, dict) and name in parameters:
            mistakes.add(f"variable.{name}.name: is the name of a parameter too. Choose another.")
        else:
            scope.fields[name] = field(name)


def controlled_parameters(document: dict[str, Any]) -> dict[str, Formula]:
    """Gives their symbols. One that varies in space, or that a controller drives, is taken at the nodes as T is."""
    driven = [entry.get("drives") for entry in entries(document, "controller")]
    symbols = {}
    for entry in entries(document, "control"):
        if entry.get("type") == "parameter":
            name = str(entry.get("name"))
            at_nodes = entry.get("varies") == "space" or name in driven
            symbols[name] = field(name) if at_nodes else symbol(name)
    return symbols
