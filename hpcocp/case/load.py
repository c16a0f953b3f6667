"""Makes a case of a file or a dict."""

import os
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from hpcocp.case import limits
from hpcocp.case.case import Case, keyed, leaves
from hpcocp.case.corners import with_recipes
from hpcocp.case.loading.found_numbers import FoundNumbers
from hpcocp.case.loading.key_dimensions import KeyDimensions, entries
from hpcocp.case.loading.library import with_materials
from hpcocp.case.loading.messages import one_for_each_mistake, reworded, without_sequels
from hpcocp.case.loading.overrides import override
from hpcocp.case.loading.parameters import (
    Parameters,
    controlled_parameters,
    declare_variables,
    key_dimensions,
    uncertain_limits,
)
from hpcocp.case.loading.uncertain_keys import UncertainKeys, add_fitted_parameters, distribution_of
from hpcocp.case.rules import consistency as rules
from hpcocp.case.rules import scenarios
from hpcocp.case.schema.goals import Measurement
from hpcocp.case.schema.roles import Like
from hpcocp.case.schema.tables import CaseTables
from hpcocp.case.schema.values import NO_UNIT, Scope
from hpcocp.case.tabulated.contents import Contents
from hpcocp.case.tabulated.found import SUMMARY
from hpcocp.case.tabulated.tabulations import Tabulations
from hpcocp.diagnostics import Code, Diagnostic
from hpcocp.errors import InputError, Mistakes, blame, near_miss, printable
from hpcocp.expr.formula import ZERO, Formula
from hpcocp.expr.text import decoded
from hpcocp.units.quantity import has_units

FORMAT = 1


def load_case(
    source: str | os.PathLike[str] | Mapping[str, Any] | Case,
    overrides: Mapping[str, Any] | Iterable[tuple[str, Any]] = (),
) -> Case:
    """Reads and validates a case: a TOML file, a dict of the same shape, or another case to vary.

    `overrides` maps dotted keys, such as "time.steps", to values. Paths in a dict start at the current folder.
    """
    if isinstance(source, Case):
        name, label, folder, document = source.name, source.source, source.folder, source.document
    elif isinstance(source, Mapping):
        name, label, folder, document = "case", "case", Path.cwd(), dict(source)
    else:
        path = Path(source)
        with blame(str(path)):
            name, label, folder, document = path.stem, str(path), path.absolute().parent, _read(path)
    with blame(label), one_for_each_mistake():
        document = _plain(document)
        mistakes = Mistakes()
        for key, value in overrides.items() if isinstance(overrides, Mapping) else overrides:
            with mistakes.catch():
                override(document, key, _plain(value))
        build = partial(_built, name, label, folder, known=None)
        with without_sequels(document, build, mistakes.problems):
            case = build(document, mistakes=mistakes)
        rules.check(case, mistakes)
        mistakes.raise_any()
        if case.uncertain:
            scenarios.check(case, partial(_unchecked_scenario, case))
        return case


def scenario_of(case: Case, values: Mapping[str, float]) -> Case:
    """Gives the case in which the uncertain parameters have these values, and nothing is uncertain.

    It reads no file again, and has no warnings, since the case has given them.
    """
    with in_scenario(case, values):
        scenario = _unchecked_scenario(case, values)
        rules.check(scenario, mistakes := Mistakes())
        mistakes.raise_any()
    return replace(scenario, warnings=[], simulated=case.simulated, is_scenario=True)


@contextmanager
def in_scenario(case: Case, values: Mapping[str, float], most: int = 3) -> Iterator[None]:
    """Makes one problem of an input error's first `most`, which is led by the scenario's values."""
    assert case.uncertain
    try:
        yield
    except InputError as error:
        if not error.problems[0].startswith("uncertain"):
            problems = " ".join(error.problems[:most])
            error.args = (f"uncertain: at {case.uncertain.bare_text(values)}, {problems}",)
            error.problems = list(error.args)  # in place, since a refusal that a finer grid cures must keep its kind
        error.source = error.source or case.source
        raise


def _unchecked_scenario(case: Case, values: Mapping[str, float]) -> Case:
    assert case.contents
    document = {key: table for key, table in case.document.items() if key != "uncertain"}
    written = {name: case.as_written(name, float(value)) for name, value in values.items()}
    document["parameters"] = document["parameters"] | written
    scenario = _built(case.name, case.source, case.folder, document, case.contents, mistakes := Mistakes())
    mistakes.raise_any()
    return replace(scenario, uncertain_limits=case.uncertain_limits, corners=case.corners)


def _read(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            content = file.read(limits.CASE_BYTES + 1)
    except OSError as error:
        hint = near_miss(path.name, [entry.name for entry in path.parent.glob("*.toml")])
        raise InputError(f"cannot read the case file: {error.strerror}.{hint}") from None
    if len(content) > limits.CASE_BYTES:
        raise InputError(f"a case file may have {limits.CASE_BYTES >> 20} MB. Is this a mesh?")
    text = decoded(content)
    try:
        return tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except (ValueError, RecursionError) as error:
        cause = "lists are nested too deeply" if isinstance(error, RecursionError) else error
        raise InputError(f"this is not valid TOML: {cause}. Text and formulas go in straight quotes.") from None


def _plain(value: Any, depth: int = 0) -> Any:
    """Copies a value in TOML's types, so that callers may pass tuples, arrays and paths."""
    if depth > limits.NESTING:
        raise InputError("lists or tables are nested too deeply.")
    if isinstance(value, Mapping):
        return {str(key): _plain(entry, depth + 1) for key, entry in value.items() if entry is not None}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(entry, depth + 1) for entry in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _built(
    name: str, label: str, folder: Path, document: dict[str, Any], known: Contents | None, mistakes: Mistakes
) -> Case:
    """Validates each table, but applies no rule that spans several. A scenario comes with the files `known`."""
    if isinstance(version := document.get("format"), int) and version > FORMAT:
        raise InputError(f"format: this is a case of format {version}, and this hpcocp reads {FORMAT}. Upgrade hpcocp.")
    for key, entries_of_key in document.items():
        if isinstance(entries_of_key, list) and len(entries_of_key) > limits.ENTRIES:
            raise InputError(f"{printable(key)}: a case may have {limits.ENTRIES:,} of these. Join some.")
    scope = Scope(folder)
    declare_variables(scope, document, mistakes)
    dimensions = KeyDimensions(document, scope)
    contents = known or Contents()
    tabulations = Tabulations(document.get("time"), dimensions.units, contents, key_dimensions)
    add_fitted_parameters(document, scope, tabulations)
    parameters = Parameters(scope, dimensions, controlled_parameters(document), tabulations, mistakes)
    for index, entry in enumerate(entries(document, "measurement")):  # their dates count for the origin too
        with suppress(InputError, ValidationError):  # it is raised again below
            without_parameters = {"sigma": 1, "of": 0, "lag": 0, "offset": 0}
            table = Measurement.model_validate(entry | without_parameters, context=scope)
            tabulations.read_log(table, f"measurement.{table.name or index}")
    rest = dict(with_materials(document))
    if isinstance(rest.get("parameters"), dict):
        parameters.resolve(rest.pop("parameters"))
    dimensions.settle_parameters(mistakes)
    uncertain = rest.pop("uncertain", {})
    uncertain_keys = UncertainKeys(document, scope, dimensions)
    rest = dimensions.converted(rest, mistakes) | {"uncertain": uncertain_keys.converted(uncertain, mistakes)}
    try:
        tables = CaseTables.model_validate(rest, context=scope)
    except ValidationError as error:
        # A value whose units could not be converted has been named already.
        named = bool(mistakes.problems)
        problems = [text for text in reworded(error, rest, scope) if not (named and text.endswith(NO_UNIT))]
        raise InputError(*mistakes.problems, *problems) from None
    for key, leaf in leaves(tables):
        if isinstance(leaf, Formula):
            leaf.key = key
    starts, earlier = _starts(tables, tabulations, mistakes)
    written = dict(zip((control.name for control in tables.control), entries(document, "control"), strict=False))
    for control, start in starts.items():  # a file may have given it a unit
        with mistakes.catch(f"control.{control}.start"):
            starts[control] = dimensions.value(start, Like.CONTROL, written[control])
    end = tables.time.end if tables.time else 0.0
    readings = {}
    for (key, table), entry in zip(
        keyed("measurement", tables.measurement), entries(document, "measurement"), strict=True
    ):
        with mistakes.catch():
            readings[key] = tabulations.log(table, key, end, dimensions.observed(entry.get("of", "state")))
    with mistakes.catch():
        tabulations.repeat_until(end)
    if tabulations.origin_is_idle:
        tabulations.warnings.append(Diagnostic(Code.NO_EFFECT, "time.origin: has no effect, as no series has dates."))
    of_controls = {name: dimension for name, entry in written.items() if (dimension := dimensions.control(entry))}
    with_units = {name: value for name, value in scope.parameters.items() if name in written and has_units(value)}
    case = Case(
        name,
        label,
        folder,
        document,
        tables,
        scope.defaults,
        tabulations.fields,
        starts,
        tabulations.warnings,
        tabulations.time_columns,
        earlier=earlier,
        readings=readings,
        units=dimensions.units,
        has_units=bool(dimensions.written),
        dimensions=dimensions.parameters | of_controls,
        control_units={name: formula.value.unit for name, formula in with_units.items()},
        end=scope.formula(rest["time"]["end"]).labelled("time.end") if tables.time else ZERO,
    )
    case = with_recipes(case, tabulations.recipes.values())
    if not (known or mistakes.problems):
        FoundNumbers(document, scope, dimensions, tabulations).check(tables.control, mistakes)
    if tables.uncertain and not mistakes.problems:
        with mistakes.catch():
            units = {name: unit for name in tables.uncertain if (unit := uncertain_keys.unit(name))}
            distribution = distribution_of(case, tabulations)
            case = replace(
                case,
                uncertain=distribution,
                uncertain_limits=uncertain_limits(document),
                contents=contents,
                control_units={**case.control_units, **units},
            )
    return case if known else _with_doubts(case, tabulations)


def _with_doubts(case: Case, tabulations: Tabulations) -> Case:
    """Adds the doubts about the fits from which a case takes values.

    The starts in a best.toml come from the run beside it. A simulation applies them, but a solve goes on from them,
    and forms its own doubts.
    """
    is_best = Path(case.source).name == "best.toml"
    own = case.folder / SUMMARY
    if is_best and case.tables.measurement:
        tabulations.note_run_beside(own, "control")
    doubts = tabulations.doubts()
    of_starts = doubts.pop(own.resolve(), None) if is_best else None
    case.warnings.extend(doubts.values())
    return replace(case, doubt_of_starts=of_starts)


def _starts(
    tables: CaseTables, tabulations: Tabulations, mistakes: Mistakes
) -> tuple[dict[str, Formula], dict[str, Path]]:
    """Gives by control the starts that are formulas, and those that are the results of an earlier run."""
    starts = {}
    earlier = {}
    for key, control in keyed("control", tables.control):
        with mistakes.catch():
            if isinstance(control.start, Formula):
                starts[control.name] = control.start
            elif control.start and control.in_space and (folder := control.start.results):
                if control.start.unit:
                    raise InputError(f"{key}.start.unit: a control in space is taken as that run found it. Remove it.")
                earlier[control.name] = folder
                tabulations.note_run_beside(folder / SUMMARY, f"{key}.start")
            elif control.start is not None:
                starts[control.name] = tabulations.formula(control.start, f"{key}.start", control.name)
    return starts, earlier
