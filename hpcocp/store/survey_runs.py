"""The finished runs of a survey of uncertain data, a file each. A resumed survey asks for the same points again."""

import hashlib
import zipfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.store.raw import naming


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def discard(folder: Path, but: str | None = None) -> None:
    """Removes the runs in a folder, unless their names begin so."""
    for path in folder.glob("run-*-*.npz"):
        if not (but and path.name.startswith(but)):
            path.unlink()


class SurveyRuns:
    """The runs of one `subject`, a text that tells the case, the grids and the controls. No method communicates."""

    def __init__(self, folder: Path, subject: str) -> None:
        self._folder = folder
        self._prefix = f"run-{_digest(subject.encode())}-"

    def _path(self, point: Array) -> Path:
        return self._folder / f"{self._prefix}{_digest(point.tobytes())}.npz"

    def discard_others(self) -> None:
        discard(self._folder, but=self._prefix)

    def save(self, point: Array, arrays: Mapping[str, Array]) -> None:
        with naming(path := self._path(point)):
            np.savez(path, **arrays)  # type: ignore[arg-type]

    def load(self, point: Array) -> dict[str, Array] | None:
        """Gives None if the run was not made, or its file is not whole, which the archive's checksums show."""
        try:
            with self._path(point).open("rb") as file, np.load(file) as archive:
                return dict(archive)
        except (OSError, EOFError, ValueError, zipfile.BadZipFile):
            return None
