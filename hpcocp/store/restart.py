"""Restart points, which any number of ranks can read. docs/formats.md describes the file."""

import json
import os
import re
import struct
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np

from hpcocp.diagnostics import Code
from hpcocp.errors import InputError
from hpcocp.expr.arrays import Array
from hpcocp.runtime.router import Slabs
from hpcocp.runtime.team import Team
from hpcocp.store import upgrade
from hpcocp.store.ledger import RESTART, Ledger
from hpcocp.store.raw import naming, open_shared, partial, publish, read_at, write_at

FORMAT = 1
_HEAD_BYTES = 32
_HEAD = re.compile(rb"hpcocp restart point (\d+) *\n")
_TAIL = struct.Struct("<QI")  # the record's length and CRC-32


class RowStore(Protocol):
    """Rows that can be read and written one at a time, in memory or on disk."""

    def __len__(self) -> int: ...

    def __getitem__(self, index: int, /) -> Array: ...

    def __setitem__(self, index: int, row: Array, /) -> None: ...


class Stored(NamedTuple):
    """Rows of this rank's entries, and their places in the file. Without `slabs`, all ranks hold the same."""

    rows: RowStore
    slabs: Slabs | None = None


@dataclass(frozen=True)
class RestartPoint:
    """A file that is whole, with its record and the places of its arrays."""

    path: Path
    record: dict[str, Any]
    arrays: dict[str, dict[str, int]]  # offset, rows, columns and checksum


def _checksum(values: Array, first: int) -> int:
    """Sums word i times 2i + 1, modulo 2^64. Parts add up, however the ranks cut the array."""
    odd = np.arange(2 * first + 1, 2 * (first + len(values)), 2, dtype=np.uint64)
    return int(np.ascontiguousarray(values, "<f8").view("<u8") @ odd)


def checksum(team: Team, stored: Stored) -> int:
    """Gives that of a whole array, on all ranks."""
    rows, slabs = stored
    if not slabs:
        return _checksum(np.ravel([rows[index] for index in range(len(rows))]), 0)
    parts = (_checksum(slabs.gather(rows[index]), index * slabs.total + slabs.start) for index in range(len(rows)))
    return int(team.comm.allreduce(sum(parts)) % 2**64)


def _plain(value: np.generic | Array) -> Any:
    """Gives one of numpy's numbers, truth values or arrays as Python's own, which JSON knows."""
    return value.tolist()


@contextmanager
def _opened(path: Path, flags: int) -> Iterator[int]:
    with naming(path):
        descriptor = os.open(path, flags)
        try:
            yield descriptor
        finally:
            os.close(descriptor)


class Restarts:
    """Keeps the last two points. `series` tells apart the runs of one folder."""

    def __init__(self, team: Team, folder: Ledger, series: str = "") -> None:
        self._team = team
        self._folder = folder
        self._series = series
        self._previous: Path | None = None

    def _paths(self) -> list[Path]:
        """Lists the points, the newest first."""
        names = (path.name for path in (self._folder.path / RESTART).glob("*.point"))
        numbered = [(int(m[1]), m[0]) for name in names if (m := re.fullmatch(rf"{self._series}(\d+)\.point", name))]
        return [self._folder.path / RESTART / name for _, name in sorted(numbered, reverse=True)]

    def save(self, record: dict[str, Any], arrays: Mapping[str, Stored]) -> None:
        team = self._team
        table = {}
        offset = _HEAD_BYTES
        for name, (rows, slabs) in arrays.items():
            columns = slabs.total if slabs else len(rows[0])
            table[name] = {"offset": offset, "rows": len(rows), "columns": columns}
            offset += 8 * len(rows) * columns
        path = team.on_root(lambda: self._begin(offset))
        several_hosts = team.several_hosts
        sums = dict.fromkeys(arrays, 0)
        with team.together():
            descriptor = open_shared(partial(path), several_hosts)
        try:
            for name, (rows, slabs) in arrays.items():
                for index in range(len(rows) if slabs or team.rank == 0 else 0):
                    slab = slabs.gather(rows[index]) if slabs else rows[index]
                    if not slab.any():  # as most multipliers are; the file has zeros there
                        continue
                    first = index * table[name]["columns"] + (slabs.start if slabs else 0)
                    sums[name] += _checksum(slab, first)
                    with team.deferring(), naming(path):
                        write_at(descriptor, table[name]["offset"] + 8 * first, slab.astype("<f8", copy=False))
            with team.together(), naming(path):
                if team.rank:
                    os.fsync(descriptor)
        finally:
            os.close(descriptor)
        for name, entry in table.items():
            entry["checksum"] = team.comm.allreduce(sums[name]) % 2**64
        content = {"record": record, "arrays": table}
        team.on_root(lambda: self._finish(path, offset, json.dumps(content, default=_plain).encode()))

    def _begin(self, size: int) -> Path:
        self._folder.file(RESTART).mkdir(exist_ok=True)
        newest = self._paths()[:1]
        number = int(newest[0].stem.removeprefix(self._series)) + 1 if newest else 0
        path = self._folder.path / RESTART / f"{self._series}{number:06d}.point"
        with naming(path):
            partial(path).write_bytes(f"hpcocp restart point {FORMAT}".ljust(_HEAD_BYTES - 1).encode() + b"\n")
            os.truncate(partial(path), size)
        return path

    def _finish(self, path: Path, offset: int, text: bytes) -> None:
        with _opened(partial(path), os.O_WRONLY | os.O_DSYNC * self._team.several_hosts) as descriptor:
            write_at(descriptor, offset, np.frombuffer(text + _TAIL.pack(len(text), zlib.crc32(text)), np.uint8))
            os.fsync(descriptor)
        publish(path)
        for old in self._paths():
            if old not in (path, self._previous):
                old.unlink()
        self._previous = path

    def latest(self) -> RestartPoint | None:
        """Gives the newest point that is whole."""
        paths = self._team.on_root(self._paths)
        for path in paths:
            point = self._team.on_root(lambda path=path: _read_record(path))  # type: ignore[misc]
            if point is not None and self._is_whole(point):
                self._previous = path
                return point
            instead = "the one before it" if path != paths[-1] else "nothing: starting afresh"
            self._team.warn(Code.RESTARTED, f"the restart point {path} is damaged. Falling back to {instead}.")
        return None

    def _is_whole(self, point: RestartPoint) -> bool:
        sums = dict.fromkeys(point.arrays, 0)
        team = self._team
        with team.together(), _opened(point.path, os.O_RDONLY) as descriptor:
            for name, entry in point.arrays.items():
                count = entry["rows"] * entry["columns"]
                start = count * team.rank // team.size
                end = count * (team.rank + 1) // team.size
                for first in range(start, end, 1 << 20):
                    values = np.empty(min(1 << 20, end - first), "<f8")
                    read_at(descriptor, entry["offset"] + 8 * first, values)
                    sums[name] += _checksum(values, first)
        totals = {name: team.comm.allreduce(part) % 2**64 for name, part in sums.items()}
        return all(totals[name] == entry["checksum"] for name, entry in point.arrays.items())

    def load(self, point: RestartPoint, arrays: Mapping[str, Stored]) -> None:
        """Fills the rows of each of the arrays from the point."""
        for name, (rows, slabs) in arrays.items():
            entry = point.arrays[name]
            if (entry["rows"], entry["columns"]) != (len(rows), slabs.total if slabs else len(rows[0])):
                message = f"{name} has another size than this case gives it. Use --overwrite."
                raise InputError(message, source=str(point.path))
            for index in range(len(rows)):
                slab = np.zeros(slabs.count if slabs else entry["columns"], "<f8")
                first = index * entry["columns"] + (slabs.start if slabs else 0)
                with self._team.deferring(), _opened(point.path, os.O_RDONLY) as descriptor:
                    read_at(descriptor, entry["offset"] + 8 * first, slab)
                rows[index] = slabs.scatter(slab) if slabs else slab
        self._team.agree()


def _read_record(path: Path) -> RestartPoint | None:
    with naming(path), path.open("rb") as file:
        head = _HEAD.fullmatch(file.read(_HEAD_BYTES))
        size = path.stat().st_size
        if head and int(head[1]) > FORMAT:
            raise InputError(
                f"this restart point has format {int(head[1])}, and this hpcocp reads up to {FORMAT}. "
                "Upgrade hpcocp, or start afresh with --overwrite.",
                source=str(path),
            )
        if not head or size < _HEAD_BYTES + _TAIL.size:
            return None
        file.seek(size - _TAIL.size)
        length, crc = _TAIL.unpack(file.read(_TAIL.size))
        if length > size - _HEAD_BYTES - _TAIL.size:
            return None
        file.seek(size - _TAIL.size - length)
        text = file.read(length)
    if not text or zlib.crc32(text) != crc:
        return None
    content = json.loads(text)
    data_bytes = sum(8 * entry["rows"] * entry["columns"] for entry in content["arrays"].values())
    if _HEAD_BYTES + data_bytes + length + _TAIL.size != size:
        return None
    return RestartPoint(path, upgrade.restart_record(content["record"]), content["arrays"])
