"""What the results show of each limit's worst case, which is measured as the nominal case is."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from hpcocp.expr.arrays import Array
from hpcocp.output.files.tables import side_by_side
from hpcocp.output.recorders.margins import Margins

_UNSOLVED: dict[str, Any] = {"margin": None, "value": None, "limit": None, "time": None, "point": []}


class Measured(NamedTuple):
    """The constraints' `entries` in the summary, by key, and the `columns` of their table over time."""

    entries: dict[str, dict[str, Any]]
    columns: dict[str, Array]


def worst_cases(runs: Mapping[str, Margins | None]) -> Measured:
    """Gives what each limit's entry gains from its own run. That is None if the model has no solution there."""
    entries, tables = {}, []
    for key, run in runs.items():
        entry = run.entries()[key] if run else _UNSOLVED
        entries[key] = {f"worst_{name}": entry[name] for name in _UNSOLVED}
        if run:
            columns = run.columns()
            tables.append({name: columns[name] for name in ("t", f"{key}.value", f"{key}.limit")})
    return Measured(entries, side_by_side(tables))
