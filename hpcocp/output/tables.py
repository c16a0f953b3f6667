"""CSV files, whose headings stay text in a spreadsheet."""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from hpcocp.case.formula import Array

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")


def as_csv(rows: Iterable[Sequence[object]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\r\n").writerows(rows)
    return text.getvalue().replace("\r\n", "\n")


def heading(name: str) -> str:
    """A spreadsheet would evaluate a heading that starts like a formula, unless an apostrophe comes first."""
    return "'" + name if name.lstrip(" ").startswith(_FORMULA_STARTS) else name


def table_text(columns: Mapping[str, Array]) -> str:
    return as_csv([[heading(name) for name in columns], *zip(*(c.tolist() for c in columns.values()), strict=True)])


def read_table(path: Path) -> dict[str, Array]:
    with path.open(newline="", encoding="utf-8") as file:
        headings, *rows = csv.reader(file)
    values = np.array([row for row in rows if len(row) == len(headings)], dtype=float).reshape(-1, len(headings))
    return {name.removeprefix("'"): column for name, column in zip(headings, values.T, strict=True)}
