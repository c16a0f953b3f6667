"""Reads [uncertain]: it converts each entry to the units of its parameter, and joins all into a distribution."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np
from pydantic import ValidationError

from hpcocp.case import limits
from hpcocp.case.case import Case
from hpcocp.case.loading.found_numbers import with_unit
from hpcocp.case.loading.key_dimensions import KeyDimensions, entries, first_unit
from hpcocp.case.loading.messages import reworded
from hpcocp.case.readout import Readout
from hpcocp.case.schema.uncertain import Uncertain
from hpcocp.case.schema.values import Scope
from hpcocp.case.tabulated.column_units import unit_of
from hpcocp.case.tabulated.found import FoundRun
from hpcocp.case.tabulated.tabulations import Tabulations
from hpcocp.case.uncertain import Distribution
from hpcocp.diagnostics import Code, Diagnostic
from hpcocp.errors import InputError, Mistakes, listing, near_miss, printable, quoted
from hpcocp.expr.arrays import Array
from hpcocp.expr.formula import ZERO, Formula, symbol
from hpcocp.expr.pointwise import fields_in
from hpcocp.units.dimensions import natural
from hpcocp.units.quantity import has_units
from hpcocp.units.reading import Unit

_PERCENT = ("%", "percent")


def add_fitted_parameters(document: dict[str, Any], scope: Scope, tabulations: Tabulations) -> None:
    """Writes into [parameters] those that [uncertain] alone takes from a calibration."""
    table = document.get("uncertain")
    parameters = document.get("parameters", {})
    if not (isinstance(table, dict) and isinstance(parameters, dict)):
        return
    for name, entry in table.items():
        # A case that a run has stored has the entry in both tables.
        if not isinstance(entry, dict) or "file" not in entry or parameters.get(name, entry) != entry:
            continue
        try:
            fitted = Uncertain.model_validate(entry, context=scope)
        except ValidationError as error:
            raise InputError(*reworded(error, entry, scope, ("uncertain", name))) from None
        assert fitted.file
        key = f"uncertain.{printable(name)}"
        tabulations.run(fitted.file, key).estimate(fitted.column or name, key)
        document.setdefault("parameters", parameters)[name] = dict(entry)
        tabulations.written_as[f"parameters.{printable(name)}"] = key


@dataclass(frozen=True)
class UncertainKeys:
    """Converts the entries of [uncertain] before they are validated. The parameters must be settled."""

    document: Mapping[str, Any]
    scope: Scope
    dimensions: KeyDimensions

    def converted(self, table: Any, mistakes: Mistakes) -> Any:
        """Gives the table in the case's units, without the entries that are at fault."""
        if not isinstance(table, dict):
            return table
        if len(table) > limits.UNCERTAIN:
            remedy = "Keep those that matter most: `hpcocp simulate` gives each one's share."
            raise InputError(f"uncertain: has {len(table)} parameters, and may have {limits.UNCERTAIN}. {remedy}")
        copy = {}
        for name, entry in table.items():
            if name in self.scope.parameters and name not in self.scope.defaults:
                continue  # its own fault has been named
            key = f"uncertain.{printable(name)}"
            if fault := self._fault(name):
                mistakes.add(f"{key}: {fault}")
                continue
            with mistakes.catch():
                copy[name] = self._entry(name, entry) if isinstance(entry, dict) else entry
        return copy

    def unit(self, name: str) -> Unit | None:
        """Gives the unit in which a scenario writes a parameter's value, if the parameter has one."""
        value = self.scope.parameters[name]
        return self.dimensions.named(name, value, symbol(name)).value.unit if has_units(value) else None

    def _fault(self, name: str) -> str:
        """Says why this name cannot be uncertain, if it cannot."""
        controls = {str(entry.get("name")) for entry in entries(self.document, "control")}
        if name in controls:
            return "is a control too. Either the optimiser chooses it, or it is uncertain: remove one."
        if (value := self.scope.defaults.get(name)) is None:
            hint = near_miss(name, self.document.get("parameters", {}))
            return f"[parameters] has no {quoted(name)}.{hint} Give it its nominal value there."
        if used := {used.removesuffix(":") for used in value.symbols} & controls:
            return f"depends on the control {listing(sorted(used))}. Give it a factor, and make that uncertain."
        if not value.is_number:
            what = "a field" if value.space_symbols else "a table in T" if fields_in(value) else "a series"
            delay = " A shift in time is its key delay." if what == "a series" else ""
            return (
                f'is {what}, and only a number can be uncertain. Write "{name} + shift" or "{name} * factor" where it '
                f"is used, and make that new parameter uncertain.{delay}"
            )
        return "" if math.isfinite(value.value) else "its value in [parameters] is no finite number in any one unit."

    def _entry(self, name: str, entry: dict[str, Any]) -> dict[str, Any]:
        copy = dict(entry)
        key = "range"
        try:
            if isinstance(ends := entry.get(key), list):
                copy[key] = [self._value(name, end, is_sigma=False) for end in ends]
            if (key := "sigma") in entry:
                copy[key] = self._value(name, entry[key], is_sigma=True)
        except InputError as error:
            raise InputError(f"uncertain.{name}.{key}: {error}") from None
        return copy

    def _value(self, name: str, written: Any, is_sigma: bool) -> Formula:
        formula = self.scope.formula(written)
        if not has_units(formula):
            self._check_bare(name, formula, is_sigma)
            return formula
        unit = first_unit(formula)
        if is_sigma and formula.operation == "quantity" and unit.text in _PERCENT:
            return self._share(name, formula.args[0] / 100)
        if (dimension := self.dimensions.parameters.get(name)) is None:
            dimension = natural(unit.powers)
            if not math.isclose(unit.size, self.dimensions.units.size(dimension)) and unit.text not in _PERCENT:
                raise InputError(
                    f"the case does not tell what {name} measures, so {quoted(unit.text)} cannot be converted. "
                    f"Give parameters.{name} its unit, or write a bare number here."
                )
        return self.dimensions.value(formula, dimension.difference if is_sigma else dimension, {})

    def _check_bare(self, name: str, formula: Formula, is_sigma: bool) -> None:
        """A bare number is in the case's units. Beside "10 mm", a sigma of 1 would be a metre."""
        if (unit := self.unit(name)) is None or unit.text in _PERCENT or not formula.is_number:
            return
        dimension = self.dimensions.parameters[name]
        factor, offset = self.dimensions.units.affine(unit, dimension.difference if is_sigma else dimension)
        if offset or (formula != ZERO and not math.isclose(factor, 1)):
            example = quoted(f"{formula.value:g} {unit.text}")
            raise InputError(
                f"is a bare number, but parameters.{name} is in {unit.text}. Give it a unit, as in {example}."
            )

    def _share(self, name: str, share: Formula) -> Formula:
        """Gives the sigma that is this share of a parameter's value."""
        value = float(self.scope.defaults[name].value)
        unit = self.unit(name)
        dimension = self.dimensions.parameters.get(name)
        if share.is_number and share.value <= 0:
            raise InputError(f"must be above 0, not {100 * share.value:g} %.")
        if unit and unit.text in _PERCENT:
            remedy = f'Write 0.01 for a point, or "0.01 * {name}" for a hundredth of its value.'
            raise InputError(f"{name} is in per cent itself, so this may mean two things. {remedy}")
        if dimension and dimension.absolute:
            if unit.zero if unit else self.dimensions.units.zero:
                fault = f"{name} is a temperature, and a share of it would depend on where the scale has its zero."
                raise InputError(f'{fault} Write a difference, such as "2 K".')
            value += self.dimensions.units.zero
        if value == 0:
            raise InputError(f"{name} is 0, and so is any share of it. Write the sigma itself.")
        return share * abs(value)


def distribution_of(case: Case, tabulations: Tabulations) -> Distribution:
    """Joins the entries of [uncertain]. What is to be said of the calibrations goes to the case's warnings."""
    table = case.tables.uncertain
    readout = Readout(case.document)
    units = {name: readout.parameter(name) for name in table}
    nominal = {name: case.parameters[name].value for name in table}
    moments = {}  # the centre and the width, by name
    runs = {}
    mistakes = Mistakes()
    for name, entry in table.items():
        with mistakes.catch():
            own = f"parameters.{name} is {units[name].text(nominal[name])}"
            if entry.range:
                low, high = entry.range
                moments[name] = ((low + high) / 2, (high - low) / 2)
                if abs(nominal[name] - moments[name][0]) > (1 + 1e-9) * moments[name][1]:
                    span = units[name].span(low, high)
                    raise InputError(f"uncertain.{name}.range: goes from {span}, but {own}. It must hold that value.")
            elif entry.sigma:
                moments[name] = (nominal[name], entry.sigma)
            elif entry.file:
                runs[name] = tabulations.run(entry.file, f"uncertain.{name}")
                centre, sigma = moments[name] = _fitted(case, name, runs[name], tabulations)
                if abs(nominal[name] - centre) > sigma:
                    found = f"{units[name].text(centre)} +- {units[name].difference.text(sigma, '.2g')}"
                    text = f"the fit found {found}, but {own}. The scenarios lie about the fit's value, and the fields"
                    case.warnings.append(Diagnostic(Code.SUSPECT_DATA, f"uncertain.{name}: {text} show the other."))
    mistakes.raise_any()
    case.warnings.extend(_widenings(runs))
    centres, widths = np.array(list(moments.values())).T
    is_range = np.array([entry.range is not None for entry in table.values()])
    confidence = max((constraint.confidence for constraint in case.tables.constraint), default=0.5)
    reach = max(3.0, NormalDist().inv_cdf(confidence) + 0.75)
    return Distribution(tuple(table), centres, widths, is_range, _root(table, runs), nominal, reach, units)


def _fitted(case: Case, name: str, run: FoundRun, tabulations: Tabulations) -> tuple[float, float]:
    """Gives the mean and the sigma of a parameter that a calibration has found."""
    key = f"uncertain.{name}"
    column = case.tables.uncertain[name].column or name
    written = with_unit(case.document["uncertain"][name], case.document["parameters"][name]).get("unit")
    value, sigma, found = tabulations.estimate(run, column, key) if written is None else run.estimate(column, key)
    remedy = "Give a range or a sigma in place of file."
    if sigma is None:
        if not run.has_measurements:
            cause = f", as that run fitted no measurements. {remedy}"
        elif run.status == "simulated":
            cause = ", as that run was a simulation. Solve its case to fit it."
        elif run.status != "converged":
            cause = ", as that fit has not converged. Solve its case until it does, or give a range or a sigma here."
        else:
            cause = f". {remedy}"
        raise InputError(f"{key}: {run.name} has no sigma of {column}{cause}")
    if not 0 < sigma < math.inf:
        raise InputError(
            f"{key}: the measurements of {run.name} do not determine {column}, so it has no sigma. {remedy}"
        )
    try:
        if written is not None and (unit := unit_of(written, (), np.zeros(1), case.units)):
            factor, offset = case.units.affine(unit, case.dimensions.get(name) or found or natural(unit.powers))
            value, sigma = value * factor + offset, sigma * factor
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    return value, sigma * run.excess


def _widenings(runs: Mapping[str, FoundRun]) -> Iterator[Diagnostic]:
    for name, run in runs.items():
        if run.excess > 1:
            text = f"the residuals of {run.name} are {run.excess:.3g} times what the sigma of its readings explains"
            yield Diagnostic(Code.INPUT_ADJUSTED, f"uncertain.{name}: {text}, so its sigma is widened by that factor.")


def _root(table: Mapping[str, Uncertain], runs: Mapping[str, FoundRun], least: float = 1e-12) -> Array:
    """Gives the symmetric root of the correlations, which join the parameters of one calibration alone.

    An eigenvalue below `least` is rounding error.
    """
    root = np.eye(len(table))
    for path, run in {run.path: run for run in runs.values()}.items():
        names = [name for name in runs if runs[name].path == path]
        if len(names) == 1:
            continue
        columns = [table[name].column or name for name in names]
        key = ", ".join(f"uncertain.{name}" for name in names)
        if twice := next((column for column in columns if columns.count(column) > 1), None):
            takers = ", ".join(f"uncertain.{n}" for n, column in zip(names, columns, strict=True) if column == twice)
            remedy = "Write one parameter as a formula in the other."
            raise InputError(f"{takers}: take the number {printable(twice)} of {run.name} twice. {remedy}")
        matrix = np.array([[run.correlations.get(a, {}).get(b, math.nan) for b in columns] for a in columns])
        if not np.isfinite(matrix).all():
            raise InputError(f"{key}: {run.name} lacks their correlations. Run that calibration again.")
        spectrum, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
        if spectrum[0] < least:
            remedy = "Fix one of them there, or add a sensor."
            raise InputError(f"{key}: their correlations are singular, as {run.name} cannot tell them apart. {remedy}")
        rows = [list(table).index(name) for name in names]
        root[np.ix_(rows, rows)] = (vectors * np.sqrt(spectrum)) @ vectors.T
    return root
