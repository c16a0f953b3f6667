"""A team's ranks in groups, each of which works on jobs of its own with a mesh of its own."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI

from hpcocp.errors import Breakdown, InputError, Interrupted, RunError, explained
from hpcocp.runtime.team import Silence, Team

T = TypeVar("T")


@cache
def _key_of_parts() -> int:
    return MPI.Comm.Create_keyval()


def _part(comm: MPI.Intracomm, count: int, index: int) -> MPI.Intracomm:
    """Splits a communicator once for each count. No part is freed, for the reason that `Team` anchors them.

    The parts hang on the communicator itself: once a caller frees that, its handle may come to name other ranks.
    """
    parts: dict[int, MPI.Intracomm] = comm.Get_attr(_key_of_parts()) or {}  # type: ignore[assignment]
    if count not in parts:
        parts[count] = MPI.Intracomm(comm.Split(index, comm.rank))
        comm.Set_attr(_key_of_parts(), parts)
    return parts[count]


class _Follower(Silence):
    """A group shows its steps if it has the world's first rank, and stops when the world is asked to."""

    def __init__(self, world: Team) -> None:
        self._world = world
        self.step = world.listener.step  # type: ignore[method-assign]

    @property
    def stop_requested(self) -> bool:  # type: ignore[override]
        return self._world.is_asked_to_stop


def _precedence(error: Exception, job: int, most_jobs: int = 10**6) -> int:
    """A caller may get over a breakdown, so that must hide neither a full disk nor a signal."""
    return job + most_jobs * (2 if isinstance(error, Breakdown) else isinstance(error, Interrupted))


class Groups:
    """`count` groups of neighbouring ranks. `team` is this rank's group; a single group is the `world` itself."""

    def __init__(self, world: Team, count: int) -> None:
        self.world = self.team = world
        self.count = count
        self.index = world.rank * count // world.size
        self._job = 0
        if count > 1:
            self.team = Team(_part(world.comm, count, self.index), _Follower(world))
            self.team.units = world.units
            self.team.has_viewed_mesh = True
            world.own(self)

    def destroy(self) -> None:
        self.team.close()

    @contextmanager
    def apart(self) -> Iterator[None]:
        """Within the block, ranks communicate only within their group, and warnings are dropped.

        An error of one group is raised in all. If several fail, it is that of the first job, as in a single group.
        """
        team, world = self.team, self.world
        if self.count == 1:
            with team.quietly():
                yield
            return
        team.sweeps = team.solves = self._job = 0
        failure: Exception | None = None
        try:
            with team.quietly():
                yield
            team.stop_if_asked()
        except (InputError, RunError, Interrupted) as error:
            failure = error
        except (OSError, MemoryError) as error:
            if team.size > 1:  # the rest of the group is waiting for this rank, and would never get here
                raise
            failure = explained(error)
        sweeps, solves = self.sum([team.sweeps, team.solves])
        world.sweeps += int(sweeps)
        world.solves += int(solves)
        precedence = _precedence(failure, self._job) if failure else math.inf
        if (first := world.min(precedence)) < math.inf:
            with world.together():
                if failure and precedence == first:
                    raise failure

    def in_turn(self, jobs: Mapping[int, T]) -> Iterator[tuple[int, T]]:
        """Yields this group's jobs with their numbers, and notes which is at hand in case it fails."""
        for number, job in jobs.items():
            self._job = number
            yield number, job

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
