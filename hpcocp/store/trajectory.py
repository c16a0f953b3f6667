"""Trajectories on disk: a file for each rank, so that the folder may be local to a node."""

from contextlib import suppress
from functools import lru_cache
from pathlib import Path

from hpcocp.expr.arrays import Array
from hpcocp.runtime.team import Team
from hpcocp.store.table import DiskArray, SpareFiles


class Trajectory:
    """Levels of equal size. A failed write or read surfaces when the ranks next agree."""

    def __init__(self, team: Team, folder: Path, size: int) -> None:
        self._levels = DiskArray(team, folder, 0, size, "a trajectory")  # it grows as it is written
        self.read = lru_cache(3)(self._levels.__getitem__)  # the caller must not change the level
        self.recordings = 0
        team.own(self, collective=False)

    def write(self, index: int, level: Array) -> None:
        self.read.cache_clear()
        self._levels.write(index, level)

    def record(self) -> "Recording":
        """Begins a new sweep's levels, in place of the last one's."""
        self.recordings += 1
        return Recording(self)

    def destroy(self) -> None:
        del self._levels, self.read  # which closes its file


class Recording:
    """The levels of one sweep. They are `on_disk` until the next sweep records in the same trajectory."""

    def __init__(self, trajectory: Trajectory) -> None:
        self._trajectory = trajectory
        self._number = trajectory.recordings
        self.write = trajectory.write

    @property
    def on_disk(self) -> bool:
        return self._number == self._trajectory.recordings

    def read(self, index: int) -> Array:
        assert self.on_disk
        return self._trajectory.read(index)

    def pair(self, index: int) -> tuple[Array, Array]:
        return self.read(index), self.read(index + 1)


class Scratch:
    """The folder for trajectories. If it had to be made, it is removed again."""

    def __init__(self, team: Team, folder: Path) -> None:
        self._team = team
        self.folder = folder
        self._spares = SpareFiles()
        self._made = [path for path in (folder, *folder.parents) if not path.exists()]
        team.own(self, collective=False)
        with team.together():
            folder.mkdir(parents=True, exist_ok=True)

    def trajectory(self, size: int) -> Trajectory:
        return Trajectory(self._team, self.folder, size)

    def table(self, rows: int, size: int) -> DiskArray:
        return DiskArray(self._team, self.folder, rows, size, spares=self._spares)

    def destroy(self) -> None:
        self._spares.close()
        with suppress(OSError):
            for path in self._made:
                path.rmdir()
