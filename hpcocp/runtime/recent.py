"""A bounded cache of things that all ranks own together."""

from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

from hpcocp.runtime.team import Team

R = TypeVar("R")


class Recent(Generic[R]):
    """Keeps the things that were used last, and releases the others. All ranks must ask in the same order."""

    def __init__(self, team: Team, capacity: int) -> None:
        self._team = team
        self._lifetime = team.lifetime
        self.capacity = capacity
        self._kept: dict[Hashable, R] = {}

    def get(self, key: Hashable, make: Callable[[], R]) -> R:
        resource = self._kept.pop(key, None)
        if resource is None:
            if len(self._kept) >= self.capacity:
                self._team.release(self._kept.pop(next(iter(self._kept))))
            with self._team.lasting(self._lifetime):
                resource = make()
        self._kept[key] = resource
        return resource

    def clear(self) -> None:
        self._team.release(*self._kept.values())
        self._kept.clear()
