"""Rows of numbers on disk that live as long as their object: the limits' excesses, multipliers and derivatives."""

import os
import re
import tempfile
import weakref
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.runtime.team import Team
from hpcocp.store.raw import naming, read_at, write_at

_ENTRIES_AT_ONCE = 500_000  # 4 MB
_RUN = re.compile(b"\1+")


class SpareFiles:
    """The files of the `most` latest tables that are gone. To write over one is far quicker than to fill a new one."""

    def __init__(self, most: int = 6) -> None:
        self._most = most
        self._files: list[tuple[int, int]] = []  # size and descriptor

    def take(self, size: int) -> int | None:
        sizes = [own for own, _ in self._files]
        return self._files.pop(sizes.index(size))[1] if size in sizes else None

    def give(self, size: int, descriptor: int) -> None:
        self._files.append((size, descriptor))
        if len(self._files) > self._most:
            os.close(self._files.pop(0)[1])

    def close(self) -> None:
        self._most = 0
        while self._files:
            os.close(self._files.pop()[1])


class DiskArray:
    """One rank's rows. What was never written is 0, and a failure surfaces when the ranks next agree."""

    def __init__(
        self, team: Team, folder: Path, rows: int, size: int, what: str = "a table", spares: SpareFiles | None = None
    ) -> None:
        self.rows = rows
        self.size = size
        self._team = team
        self._folder = folder
        self._name = f"{what} in {folder}"  # for errors
        self._spares = spares
        self._descriptor: int | None = None
        self._written = bytearray(rows)  # 1 for each row that is

    def __len__(self) -> int:
        return self.rows

    def __getitem__(self, row: int) -> Array:
        return np.asarray(self.read(slice(row, row + 1))[0])

    def __setitem__(self, row: int, values: Array) -> None:
        self.write(row, values)

    def _opened(self, first: int) -> int:
        if self._descriptor is None:
            size = 8 * self.rows * self.size
            spares = None if first else self._spares  # a table that begins later is mostly holes
            self._descriptor = spares.take(size) if spares else None
            if self._descriptor is None:
                # It has no name, so even a killed run leaves nothing behind.
                with tempfile.TemporaryFile(dir=self._folder, prefix="hpcocp-") as file:
                    self._descriptor = os.dup(file.fileno())
            weakref.finalize(self, partial(spares.give, size) if spares else os.close, self._descriptor)
            os.ftruncate(self._descriptor, size)
        return self._descriptor

    def write(self, first: int, values: Array) -> None:
        """Writes one row, or several from `first` on."""
        if not values.size:
            return
        count = values.size // self.size
        try:
            write_at(self._opened(first), 8 * first * self.size, np.ascontiguousarray(values, float).ravel())
        except OSError:
            self._fail()
            return
        self._written += bytes(max(first - len(self._written), 0))
        self._written[first : first + count] = b"\1" * count

    def _fail(self) -> None:
        """Defers the error at hand. Sweeps read and write so often that entering these each time would show."""
        with self._team.deferring(), naming(self._name):
            raise

    def read(self, rows: slice) -> Array:
        shape = (rows.stop - rows.start, self.size)
        written = self._written[rows]
        values = np.empty(shape) if written.count(1) == shape[0] else np.zeros(shape)
        try:
            for run in _RUN.finditer(written):
                first, stop = run.span()
                read_at(self._opened(0), 8 * (rows.start + first) * self.size, values[first:stop])
        except OSError:
            values[:] = 0
            self._fail()
        return values

    def blocks(self) -> Iterator[slice]:
        """Cuts the rows into a few MB each. The ranks cut differently, so work on a block must not communicate."""
        count = max(1, _ENTRIES_AT_ONCE // max(self.size, 1))
        return (slice(first, min(first + count, self.rows)) for first in range(0, self.rows, count))
