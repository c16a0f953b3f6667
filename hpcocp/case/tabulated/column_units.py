"""The unit of a series, a table or a measurement: that of its key, or else that which its file gives the column."""

import re
from collections.abc import Sequence
from pathlib import Path

from hpcocp.errors import InputError, quoted
from hpcocp.expr.arrays import Array
from hpcocp.series.labels import unit_in
from hpcocp.units.conversion import CaseUnits
from hpcocp.units.dimensions import NUMBER, TEMPERATURE, Dimension
from hpcocp.units.reading import Unit, read_unit

AS_IS = "as is"
_AS_A_RUN_WRITES = re.compile(rb"t,.*\n(-?\d+[.e][-+e\d]+[,\r])*(-?\d+[.e][-+e\d]+)?\n")


def is_from_a_run(path: Path, heading: str, is_start: bool) -> bool:
    """Tells whether a run has written a table. It is then in the case's units, even if a probe is called T_K."""
    is_named_so = path.name in ("schedule.csv", "control.csv", "probes.csv")
    if is_named_so and path.resolve().with_name("summary.json").is_file():
        return True
    if not (is_named_so or is_start) or not re.fullmatch(r"[\w.]+", heading) or "deg" in heading:
        return False
    with path.open("rb") as file:
        return bool(_AS_A_RUN_WRITES.match(file.read(1 << 16)))


def unit_of(
    written: str | None, labels: Sequence[str], values: Array, units: CaseUnits, key: str = "unit"
) -> Unit | None:
    """`written` is the value of the case's `key`, which overrules the column's `labels`."""
    if written is None:
        try:
            return unit_in(labels, values.min(), units.temperature, is_temperature=key == "temperature_unit")
        except InputError as error:
            raise InputError(f'{error} Say which with {key} = "...", or {key} = "{AS_IS}".') from None
    if written.lower() == AS_IS:
        return None
    if (unit := read_unit(written)) is None:
        raise InputError(f'{key} = {quoted(written)} is no unit, as "degF" and "kW/m^2" are, and is not "{AS_IS}".')
    return unit


def converted(
    written: str | None,
    labels: Sequence[str],
    values: Array,
    units: CaseUnits,
    key: str,
    dimension: Dimension | None = TEMPERATURE,
) -> Array:
    """Gives a column in the case's units. If its `dimension` is open, only a pure number's unit can be converted."""
    if (unit := unit_of(written, labels, values, units, key)) is None:
        return values
    try:
        if dimension is None and any(unit.powers):
            raise InputError(
                f"is in {quoted(unit.text)}, which cannot be converted, as the case does not tell what `of` measures. "
                f'Give each factor of `of` its unit, or write {key} = "{AS_IS}".'
            )
        return units.to_case(values, unit, dimension or NUMBER)
    except InputError as error:
        if written:
            raise InputError(f"{key} {error}") from None
        raise InputError(f"the column {quoted(labels[0])} {error} If it is not in that unit, set {key}.") from None
