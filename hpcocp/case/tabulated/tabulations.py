"""Turns the tables that give a series or a field into formulas."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hpcocp.case.schema.goals import Measurement
from hpcocp.case.schema.series import Tabulated
from hpcocp.case.schema.values import as_moment
from hpcocp.case.tabulated.column_units import converted, is_from_a_run, unit_of
from hpcocp.case.tabulated.contents import Contents
from hpcocp.case.tabulated.found import SUMMARY, DimensionsOf, Estimate, FoundRun, read_run
from hpcocp.case.tabulated.held import held_as_found
from hpcocp.diagnostics import Code, Diagnostic
from hpcocp.errors import InputError, RunError, listing, quoted
from hpcocp.expr.arrays import Array
from hpcocp.expr.formula import FIELD, Formula, number, symbol
from hpcocp.expr.pointwise import T
from hpcocp.expr.recipe import Recipe
from hpcocp.expr.series import Series
from hpcocp.series.labels import converts
from hpcocp.series.typical_year import laid_on_run
from hpcocp.units.conversion import SECONDS, CaseUnits
from hpcocp.units.dimensions import TIME, Dimension
from hpcocp.units.quantity import Written, quantity, read_quantity

if TYPE_CHECKING:
    from hpcocp.series.files import TableFile
    from hpcocp.series.readings import Readings

_OF_A_LOG = ("file", "column", "time_column", "sheet", "dates", "decimal", "encoding")


@contextmanager
def _about(key: str, file: Path | None) -> Iterator[str]:
    """Names a series and its file in the errors about it, and gives those words."""
    words = f"{key}: {file.name}" if file else key
    try:
        yield words
    except (InputError, OSError) as error:
        raise InputError(f"{words}: {error.strerror if isinstance(error, OSError) else error}") from None
    except MemoryError:
        raise RunError(f"{words}: not enough memory to read it. Thin it out, or ask for more memory.") from None


def _repeated(series: Series, table: Tabulated, start: float, units: CaseUnits) -> Formula:
    """Its rows must lie within one period from the `start`."""
    assert table.repeat
    first, last = series.times[[0, -1]]
    if first < start or last - start > table.repeat * (1 + 1e-9):
        raise InputError(
            f"its rows go from {first:g} to {last:g} {units.time}, beyond the period from {start:g} to "
            f"{start + table.repeat:g} {units.time}. Remove those, or raise repeat."
        )
    return series.repeated(table.repeat, table.delay)


def _recipe(table: Tabulated, key: str) -> Recipe:
    """Takes points whose times depend on controls."""
    assert table.points
    times = [(at + table.delay).labelled(f"{key}.points.{row}") for row, (at, _) in enumerate(table.points)]
    moving = next(time for time in times if time.symbols)
    names = listing(sorted(name.replace(T.value, "T").rstrip(":") for name in moving.symbols))
    if table.of != "t":
        raise InputError(f"{moving.key}: a temperature of a table must be fixed, but this one depends on {names}.")
    if table.repeat:
        raise InputError(f"{moving.key}: a series that repeats needs fixed times, but this one depends on {names}.")
    return Recipe.at(key, times, table.interpolation == "hold")


def _from_points(table: Tabulated, key: str, units: CaseUnits) -> Formula:
    """A value that is no number multiplies a series which is 1 at its row, and 0 at the others."""
    assert table.points is not None
    hold = table.interpolation == "hold"
    rows = np.array([row.value for row, _ in table.points])
    if not len(rows) or (np.diff(rows) < 0).any() or (rows[2:] == rows[:-2]).any():
        what = "time" if table.of == "t" else "temperature"
        raise InputError(
            f"{key}.points: needs at least one [{what}, value] pair, with rising {what}s. Two at one {what} are a jump."
        )
    with _about(key, None):
        rows = converted(table.temperature_unit, (), rows, units, "temperature_unit")

    # Over the time that a delay leaves open, the first or the last value holds.
    more = (int(table.delay > 0), int(table.delay < 0))
    delayed = np.concatenate([rows[:1][: more[0]], rows + table.delay, rows[-1:][: more[1]]])

    def series(values: Array) -> Formula:
        if table.repeat:
            with _about(key, None):
                return _repeated(Series(rows, values, hold, key), table, 0, units)
        padded = np.pad(values, more, "edge") if table.delay else values
        return Series(delayed, padded, hold, key, open_ended=hold).formula(symbol("t") if table.of == "t" else T)

    total = series(np.array([value.value if value.is_number else 0.0 for _, value in table.points]))
    for index, (_, value) in enumerate(table.points):
        if not value.is_number:
            total += value * series(1.0 * (np.arange(len(table.points)) == index))
    return total


def _from_file(files: dict[Any, TableFile], table: Tabulated, column: str, unit: str) -> Readings:
    """`files` keeps those that have been parsed. A case without files starts without importing their readers."""
    from hpcocp.series import weather
    from hpcocp.series.files import TableFile
    from hpcocp.series.readings import read_curve, read_series

    assert table.file
    source = (table.file, table.encoding)
    file = files[source] = files.get(source) or TableFile.at(*source)
    hints = (table.decimal, table.time_column, table.sheet)
    if weather.is_epw(file.content):
        if table.of != "t" or table.dates or any(hints):
            raise InputError("is an EPW file, which takes none of the keys of, dates, decimal, time_column and sheet.")
        return weather.read_epw(file.content, column, SECONDS[unit], table.encoding)
    if table.of != "t":
        return read_curve(file, column, *hints)
    readings = read_series(file, column, unit, table.dates, *hints)
    return weather.as_its_header_says(readings, file.content, SECONDS[unit])


def _origin_of(given: datetime | None, series: Collection[Readings]) -> datetime | None:
    """Gives the date at t = 0: time.origin, or else the earliest in any series. It has a zone if any series has one.

    A typical year has no dates of its own, so it counts only if there are no others.
    """
    starts = [readings.start for readings in series if readings.start]
    zones = {start.tzname() or "": start.tzinfo for start in starts if start.tzinfo}
    lacks_zone = (given.tzinfo is None) if given else any(start.tzinfo is None for start in starts)
    if lacks_zone and len({start.utcoffset() for start in starts if start.tzinfo}) > 1:
        raise InputError(
            f"time.origin: the series are in several time zones ({listing(zones)}), so a date without one is open. "
            "Give time.origin with its zone, as in 2026-06-01T00:00:00+01:00."
        )
    zone = next(iter(zones.values()), None)

    def zoned(date: datetime) -> datetime:
        return date.replace(tzinfo=date.tzinfo or zone)

    if given:
        return zoned(given)
    if true_starts := [readings.start for readings in series if readings.start and not readings.typical]:
        return min(map(zoned, true_starts))
    return min(map(zoned, starts), key=lambda start: start.replace(year=2000), default=None)


class Tabulations:
    """Reads a case's tables. `time` is [time] as written, as parameters are needed before it can be validated."""

    def __init__(self, time: Any, units: CaseUnits, contents: Contents, dimensions_of: DimensionsOf) -> None:
        """A file is read only if the `contents` lack it, and is then added to them."""
        time = time if isinstance(time, Mapping) else {}
        self._units = units
        self._end = time.get("end")
        if isinstance(self._end, str) and (end := read_quantity(self._end)):
            with suppress(InputError):  # it is raised again when [time] is validated
                self._end = units.to_case(end.args[0].value, end.value.unit, TIME)
        self._given_origin: datetime | None = None
        with suppress(ValueError):
            self._given_origin = as_moment(time.get("origin"))
        self._origin: datetime | None = None  # it stays once a series counts from it
        self._files: dict[Any, TableFile] = {}
        self._contents = contents
        self._readings = contents.readings
        self._dimensions_of = dimensions_of
        self._takers: dict[Path, tuple[FoundRun, list[str]]] = {}  # each run, and the keys that take values from it
        self._typical_years: dict[Series, tuple[Readings, float]] = {}  # each with its delay
        self.written_as: dict[str, str] = {}  # for a parameter that [uncertain] gives, the key there
        self.fields: dict[str, Tabulated] = {}  # by key
        self.recipes: dict[str, Recipe] = {}  # by key
        self.warnings: list[Diagnostic] = []

    def read(self, table: Tabulated, key: str, name: str) -> None:
        """Read all files first: by default time starts at the earliest date in any. `name` is the default column."""
        if table.file is None or table.field is not None or table.results or key in self._readings:
            return
        with _about(key, table.file) as words:
            readings = _from_file(self._files, table, table.column or name, self._units.time)
            is_start = key.startswith("control.")
            if readings.time_heading == "t" and is_from_a_run(table.file, readings.labels[0], is_start):
                readings = replace(readings, labels=())
        self._readings[key] = readings
        self.warnings += [warning.within(words) for warning in readings.warnings]
        if table.file.name in ("control.csv", "schedule.csv"):
            self.note_run_beside(table.file, key)

    def run(self, summary: Path, key: str) -> FoundRun:
        """Gives the run from which a key takes a value."""
        runs = self._contents.runs
        run = runs[summary] = runs.get(summary) or read_run(summary, key, self._units, self._dimensions_of)
        self._takers.setdefault(run.path, (run, []))[1].append(key)
        return run

    def note_run_beside(self, file: Path, key: str) -> None:
        """Notes that a key takes its values from a run, if this file lies in the folder of one."""
        with suppress(InputError):
            self.run(file.with_name(SUMMARY), key)

    def estimate(self, run: FoundRun, name: str, key: str) -> Estimate:
        """Gives a found number in the case's units."""
        estimate, note = run.converted(run.estimate(name, key), self._units)
        if note and note.within(key) not in self.warnings:
            self.warnings.append(note.within(key))
        return estimate

    def _found(self, table: Tabulated, key: str, name: str) -> Formula:
        assert table.file
        key = self.written_as.get(key, key)
        run = self.run(table.file, key)
        if table.unit is None:
            return number(self.estimate(run, table.column or name, key).value)
        value = number(run.estimate(table.column or name, key).value)
        with _about(key, None):
            unit = unit_of(table.unit, (), np.zeros(1), self._units)
        return quantity(value, Written(unit)) if unit else value

    def doubts(self) -> dict[Path, Diagnostic]:
        """Carries on the doubts about the fits from which the case takes values, by their summaries."""
        doubts = {}
        for path, (run, keys) in self._takers.items():
            if run.doubts:
                text = f"comes from {run.name}, and so from a fit that is in doubt. {' '.join(run.doubts)}"
                doubts[path] = Diagnostic(Code.DOUBTFUL_FIT, text).within(", ".join(dict.fromkeys(keys)))
        return doubts

    def formula(self, table: Tabulated, key: str, name: str) -> Formula:
        """Gives it with its unit, if it has one. The key that uses it then says what that is converted to."""
        labels: tuple[str, ...] = ()
        values = np.zeros(1)
        if table.file and table.results:
            return self._found(table, key, name).labelled(key)
        if table.field is not None:
            self.fields[key] = table
            formula = symbol(FIELD + key)
        elif table.points and any(at.symbols for at, _ in table.points):
            recipe = self.recipes[key] = _recipe(table, key)
            formula = recipe.through([value for _, value in table.points])
        elif table.file is None:
            formula = _from_points(table, key, self._units)
        else:
            self.read(table, key, name)
            labels, values = self._readings[key].labels, self._readings[key].values
            with _about(key, table.file) as words:
                if table.of == "t":
                    formula = self._in_time(table, key, table.column or name, words)
                else:
                    formula = self._in_temperature(table, self._readings[key], words).formula(T)
        with _about(key, table.file) as words:
            unit = unit_of(table.unit, labels, values, self._units)
            self._note_conversion(words, table.unit, labels, values, "unit")
        return (quantity(formula, Written(unit, "" if table.unit else key)) if unit else formula).labelled(key)

    def _note_conversion(self, words: str, written: str | None, labels: Sequence[str], values: Array, key: str) -> None:
        """Says so if a column is converted on its file's word alone."""
        unit = None if written else unit_of(None, labels, values, self._units, key)
        if unit and labels[0] and converts(unit, self._units.temperature):
            text = f"the column {quoted(labels[0])} is converted from {unit.symbol}. If it is not in that unit"
            if (note := Diagnostic(Code.INPUT_READ_AS, f"{words}: {text}, set {key}.")) not in self.warnings:
                self.warnings.append(note)

    def _in_temperature(self, table: Tabulated, readings: Readings, words: str) -> Series:
        labels = readings.first_labels
        rows = converted(table.temperature_unit, labels, readings.times, self._units, "temperature_unit")
        self._note_conversion(words, table.temperature_unit, labels, readings.times, "temperature_unit")
        return Series(rows, readings.values, table.interpolation == "hold", words)

    def _in_time(self, table: Tabulated, key: str, column: str, words: str) -> Formula:
        assert table.file
        readings = self._readings[key]
        hold = table.interpolation == "hold" if table.given("interpolation") else readings.held
        if readings.held and not hold:  # a ramp passes through the middles of the intervals
            middles = (readings.times[:-1] + readings.times[1:]) / 2
            times = np.concatenate([readings.times[:1], middles, readings.times[-1:]])
            readings = replace(readings, times=times, values=np.append(readings.values[0], readings.values))
        times, values = self._on_run(readings, hold, 0)
        may_be_found = not table.given("interpolation") and readings.time_heading == "t"
        if may_be_found and key not in self._contents.held:
            self._contents.held[key] = held_as_found(table.file, readings.headings, column, times, values, self._end)
        if held := self._contents.held.get(key):
            times, values, hold = held.edges, np.append(held.values, values[-1]), True
        if table.repeat and readings.typical:
            raise InputError("is a typical year, which repeats by itself. Remove the key repeat.")
        if table.repeat:
            return _repeated(Series(times, values, hold, words), table, times[0] if readings.start else 0, self._units)
        series = Series(times + table.delay, values, hold, words)
        if readings.typical:
            self._typical_years[series] = (readings, table.delay)
        return series.formula()

    def _on_run(self, readings: Readings, hold: bool, end: float, delay: float = 0) -> tuple[Array, Array]:
        """Gives the rows in the run's time. A typical year is repeated until `end`, and comes later by the `delay`."""
        if readings.start is None:
            return readings.times, readings.values
        self._origin = self._origin or _origin_of(self._given_origin, self._readings.values())
        assert self._origin
        unit = SECONDS[self._units.time]
        if not readings.typical:
            start = readings.start.replace(tzinfo=readings.start.tzinfo or self._origin.tzinfo)
            return readings.times + (start - self._origin).total_seconds() / unit, readings.values
        rows = (readings.times * unit, readings.values)
        try:
            origin = self._origin - timedelta(seconds=delay * unit)
        except OverflowError:
            raise InputError("its delay leads out of the calendar.") from None
        seconds, values = laid_on_run(*rows, readings.start, hold, origin, end * unit)
        return seconds / unit, values

    def repeat_until(self, end: float) -> None:
        """Extends the typical years to the end of the run, which is known only after the parameters."""
        for series, (readings, delay) in self._typical_years.items():
            with _about(series.origin, None):
                times, values = self._on_run(readings, series.hold, end, delay)
            vars(series).update(times=times, values=values)  # in place, since the formulas already hold it

    def read_log(self, table: Measurement, key: str) -> None:
        """Reads the log of a measurement. Gaps are usual there, and need no warning."""
        self.read(Tabulated.model_construct(**{name: getattr(table, name) for name in _OF_A_LOG}), key, table.probe)
        gaps = [note for note in self.warnings if note.code == Code.SERIES_GAPS and note.text.startswith(f"{key}: ")]
        self.warnings[:] = [note for note in self.warnings if note not in gaps]

    def log(self, table: Measurement, key: str, end: float, dimension: Dimension | None) -> Series:
        """Gives the readings in the case's units. `dimension` is that of what is measured, if the case tells it."""
        labels: tuple[str, ...] = ()
        if table.file:
            self.read_log(table, key)
            if (readings := self._readings.get(key)) is None:
                raise InputError(f"{key}.file: is the summary of a run, not a log.")
            labels = readings.labels
            with _about(key, table.file):
                times, values = self._on_run(readings, False, end)
        else:
            points = [(0, table.value)] if table.points is None else table.points
            times, values = np.array(points, float).reshape(-1, 2).T
            if not len(times) or (np.diff(times) <= 0).any():
                raise InputError(f"{key}.points: needs at least one [time, reading] pair, with rising times.")
        with _about(key, table.file) as words:
            self._note_conversion(words, table.unit, labels, values, "unit")
            return Series(times, converted(table.unit, labels, values, self._units, "unit", dimension), False, key)

    @property
    def time_columns(self) -> dict[str, str]:
        return {key: readings.time_heading for key, readings in self._readings.items() if readings.time_heading}

    @property
    def origin_is_idle(self) -> bool:
        return self._given_origin is not None and not any(readings.start for readings in self._readings.values())
