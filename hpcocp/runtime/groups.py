"""A team's ranks in groups, each of which works on jobs of its own with a mesh of its own."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI

from hpcocp.runtime.team import Silence, Team

T = TypeVar("T")

# By the communicator and the number of groups. None is freed, for the reason that `Team` anchors them.
_PARTS: dict[tuple[int, int], MPI.Intracomm] = {}


class _Follower(Silence):
    """A group tells of nothing, but stops when its world is asked to."""

    def __init__(self, world: Team) -> None:
        self._world = world

    @property
    def stop_requested(self) -> bool:  # type: ignore[override]
        return self._world.is_asked_to_stop


class Groups:
    """`count` groups of neighbouring ranks. `team` is this rank's group; a single group is the `world` itself."""

    def __init__(self, world: Team, count: int) -> None:
        self.world = self.team = world
        self.count = count
        self.index = world.rank * count // world.size
        if count > 1:
            key = (world.comm.py2f(), count)
            _PARTS[key] = _PARTS.get(key) or MPI.Intracomm(world.comm.Split(self.index, world.rank))
            self.team = Team(_PARTS[key], _Follower(world))
            self.team.units = world.units
            self.team.has_viewed_mesh = True
            world.own(self)

    def destroy(self) -> None:
        self.team.close()

    @contextmanager
    def apart(self) -> Iterator[None]:
        """Within the block, ranks communicate only within their group. An error of one group is raised in all."""
        if self.count == 1:
            yield
            return
        team, world = self.team, self.world
        team.sweeps = team.solves = 0
        with world.together():
            yield
            team.stop_if_asked()
        sweeps, solves = self.sum([team.sweeps, team.solves])
        world.sweeps += int(sweeps)
        world.solves += int(solves)

    def sum(self, value: Any) -> Any:
        """Adds up a value that all ranks of a group hold alike, over the groups."""
        if self.count == 1:
            return value
        return self.world.sum(value if self.team.rank == 0 else np.zeros_like(value))

    def collected(self, own: Mapping[int, T], everywhere: bool = True) -> list[T]:
        """Joins the groups' results in the order of the jobs. Unless `everywhere`, only rank 0 is sure of them."""
        if self.count > 1:
            comm = self.world.comm
            parts = (comm.allgather if everywhere else comm.gather)(own if self.team.rank == 0 else {})
            own = {job: result for part in parts or () for job, result in part.items()}
        return [own[job] for job in sorted(own)]
