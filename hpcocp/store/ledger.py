"""The list of the files that hpcocp wrote into a folder. No other is ever replaced or removed."""

import os
import re
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from hpcocp.errors import InputError, listing
from hpcocp.store.lock import Lock
from hpcocp.store.raw import partial, write_whole

RESTART = "restart"
REPORT = "report.html"
_LISTING = ".hpcocp-files"
_LOCK = ".hpcocp-lock"
_RESTART_POINT = re.compile(r"(level\d+-)?\d+\.point(\.partial)?|run-[0-9a-f-]+\.npz")  # or a survey's run


class Ledger:
    """Keeps the list for one process, which holds the folder's lock from `claim` to `destroy`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._lock: Lock | None = None
        self._made: list[Path] = []
        self._written: set[str] = set()

    def claim(self, names: Collection[str], may_reuse: bool, remedy: str) -> None:
        """`names` are the files that may be written. `remedy` is for one of them that is somebody else's."""
        try:
            self._made = [path for path in (self.path, *self.path.parents) if not path.exists()]
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock = Lock(self.path / _LOCK)
        except (FileExistsError, NotADirectoryError, PermissionError) as error:
            cause = "it is not writable" if isinstance(error, PermissionError) else "a file is in the way"
            raise self._refusal(f"cannot be the results folder: {cause}. Choose another with -o.") from None
        with suppress(FileNotFoundError):
            listed = (self.path / _LISTING).read_text(errors="replace").split()
            self._written = {name for name in listed if re.fullmatch(r"\w+(\.\w+)?", name)}
        if foreign := [name for name in names if name not in self._written and os.path.lexists(self.path / name)]:
            raise self._refusal(f"holds {listing(foreign)}, which hpcocp did not write and will not replace{remedy}")
        if not may_reuse and any((self.path / name).exists() for name in self._written):
            remedy = "Use --overwrite to replace them, --resume to go on, or another folder with -o."
            raise self._refusal(f"holds results already. {remedy}")

    def _refusal(self, message: str) -> InputError:
        return InputError(message, source=str(self.path))

    def file(self, name: str) -> Path:
        """Notes that the file is ours; so call this before writing it."""
        if name not in self._written:
            self._written.add(name)
            self._save_listing()
        return self.path / name

    def write(self, name: str, content: str | bytes) -> None:
        write_whole(self.file(name), content)

    def remove(self, *names: str) -> None:
        for name in [name for name in dict.fromkeys(names) if name in self._written]:
            path = self.path / name
            if name == RESTART and path.is_dir():
                for point in path.iterdir():
                    if _RESTART_POINT.fullmatch(point.name):
                        point.unlink()
                with suppress(OSError):
                    path.rmdir()
            else:
                path.unlink(missing_ok=True)
                partial(path).unlink(missing_ok=True)
            if not path.exists():
                self._written.remove(name)
                self._save_listing()

    def size(self, *names: str, finished: bool) -> int:
        """Gives the bytes of our unfinished files of these names, and if `finished` of the finished ones too."""
        paths = [self.path / name for name in names if name in self._written]
        return sum(512 * path.stat().st_blocks for path in [*map(partial, paths), *paths * finished] if path.is_file())

    def files(self) -> list[Path]:
        """Lists all that `clear` would remove."""
        paths = [self.path / name for name in sorted(self._written)]
        return [*paths, *map(partial, paths)]

    def clear(self, but: Collection[str] = ()) -> None:
        """Removes our files. The summary goes first, since it vouches for the rest."""
        names = ("summary.json", "solution.xdmf", RESTART, *sorted(self._written)[::-1])
        self.remove(*(name for name in names if name not in but))

    def _save_listing(self) -> None:
        if self._written:
            write_whole(self.path / _LISTING, "".join(f"{name}\n" for name in sorted(self._written)))
        else:
            (self.path / _LISTING).unlink(missing_ok=True)

    def destroy(self) -> None:
        if self._lock is not None:
            self._lock.release()
        with suppress(OSError):
            for path in self._made:
                path.rmdir()
