"""Progress that names the job to which a sweep belongs."""

from collections.abc import Iterator
from contextlib import contextmanager

from hpcocp.runtime.groups import Groups
from hpcocp.runtime.team import Listener, Silence


class _Renamed(Silence):
    """It passes on the steps alone, as those of one activity."""

    def __init__(self, listener: Listener, activity: str) -> None:
        self._listener = listener
        self._activity = activity

    def step(self, activity: str, done: int, total: int) -> None:
        self._listener.step(self._activity, done, total)


@contextmanager
def shown_as(groups: Groups, activity: str) -> Iterator[None]:
    """Within the block, the user sees the sweeps of the first group under this name."""
    team = groups.team
    before, team.listener = team.listener, _Renamed(groups.world.listener, activity)
    try:
        yield
    finally:
        team.listener = before
