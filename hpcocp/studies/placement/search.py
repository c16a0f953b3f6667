"""The D-optimal choice among candidates: the greatest determinant of the sum of the sensors' information.

Sensors are picked greedily, and then exchanged one at a time while that gains. As this may end at a local optimum, it
starts several times. Each rank judges its own candidates, and ties go by position, so the ranks do not matter.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.runtime.team import Team

_TIE = 1e-4  # of the determinant. It is above the noise of the sensitivities, and changes no sigma that is shown


class Sensor(NamedTuple):
    """A candidate that all ranks know."""

    point: Array
    information: Array


def _faint_prior(best: Array, widths: Array, share: float = 1e-6, spread: float = 1e-3) -> Array:
    """Gives a diagonal that keeps the determinant above 0 while the sensors are too few for the parameters.

    It is the prior's 1 / width^2, scaled to at most a `share` of what the `best` candidate tells of each parameter. So
    it only says which to determine first. Its `spread` is limited, or round-off would decide.
    """
    gains = best * widths**2
    return np.diag(share * best * np.maximum(gains.min() / gains, spread))


class Search:
    """`points` and `information` are this rank's candidates. Some candidate must show each parameter."""

    def __init__(self, team: Team, points: Array, information: Array, widths: Array, tolerance: float) -> None:
        """Lengths that differ by less than the `tolerance` are equal."""
        self._team = team
        self._points = points
        self._information = information
        self._tolerance = tolerance
        self._prior = _faint_prior(team.max(np.einsum("nii->ni", information).max(axis=0, initial=0)), widths)

    def _value(self, sensors: list[Sensor]) -> float:
        return float(np.linalg.slogdet(self._prior + sum(sensor.information for sensor in sensors))[1])

    def _distances(self, sensor: Sensor) -> Array:
        return np.asarray(np.linalg.norm(self._points - sensor.point, axis=1))

    def _too_near(self, distances: Array | np.floating, apart: float) -> Array:
        return np.asarray(distances < max(apart - self._tolerance, self._tolerance))

    def _in_the_way(self, sensor: Sensor, apart: float) -> Array:
        return self._too_near(self._distances(sensor), apart)

    def _first(self, among: Array) -> Sensor | None:
        """Gives the one with the least x, then y, then z."""
        among = among.copy()
        for along in self._points.T:
            among &= along <= self._team.min(along[among].min(initial=np.inf)) + self._tolerance
        own = [Sensor(self._points[node], self._information[node]) for node in np.flatnonzero(among)[:1]]
        return next((sensor for part in self._team.comm.allgather(own) for sensor in part), None)

    def _best(self, beside: list[Sensor], free: Array) -> Sensor | None:
        values = np.full(len(free), -np.inf)
        known = self._prior + sum(sensor.information for sensor in beside)
        values[free] = np.linalg.slogdet(known + self._information[free])[1]
        return self._first(free & (values >= self._team.max(values.max(initial=-np.inf)) - _TIE))

    def _filled(self, count: int, apart: float, pick: Callable[[list[Sensor], Array], Sensor | None]) -> list[Sensor]:
        """Picks among the free candidates, until it has enough or none is left."""
        sensors: list[Sensor] = []
        free = np.ones(len(self._points), bool)
        while len(sensors) < count and (sensor := pick(sensors, free)):
            sensors.append(sensor)
            free &= ~self._in_the_way(sensor, apart)
        return sensors

    def _spread(self, count: int) -> Iterator[Sensor]:
        """Gives candidates of which each is the farthest from those before."""
        distances = np.full(len(self._points), np.inf)
        for _ in range(count):
            if sensor := self._first(distances >= self._team.max(distances.max(initial=0)) - self._tolerance):
                distances = np.minimum(distances, self._distances(sensor))
                yield sensor

    def _starts(self, count: int, apart: float, picks: int = 48) -> Iterator[list[Sensor]]:
        """Gives the greedy design; about so many `picks` of others; and a tight packing, which may alone have room."""
        yield self._filled(count, apart, self._best)
        for seed in self._spread(picks // count if count > 1 else 0):

            def pick(sensors: list[Sensor], free: Array, seed: Sensor = seed) -> Sensor | None:
                return self._best(sensors, free) if sensors else seed

            yield self._filled(count, apart, pick)
        yield self._filled(count, apart, lambda _, free: self._first(free))

    def _nearest(self, sensor: Sensor, free: Array, times: float = 1.0) -> Array:
        """Gives the `free` candidates that are at most so many `times` as far as the nearest of them."""
        distances = self._distances(sensor)
        least = self._team.min(distances[free].min(initial=np.inf))
        return np.asarray(free & (distances <= times * least + self._tolerance))

    def _pushed(self, sensor: Sensor, others: list[Sensor], apart: float) -> list[Sensor] | None:
        """Moves it to its best neighbour, and pushes aside those in its way. Sensors that touch cannot move alone."""
        step = self._best(others, self._nearest(sensor, ~self._in_the_way(sensor, 0), times=2))
        others = list(others)
        unmoved = list(range(len(others)))
        free = np.ones(len(self._points), bool)
        moved = [step]
        for pusher in moved:  # which grows
            if pusher is None:
                return None
            free &= ~self._in_the_way(pusher, apart)
            for index in [i for i in unmoved if self._too_near(np.linalg.norm(others[i].point - pusher.point), apart)]:
                unmoved.remove(index)
                moved.append(aside := self._first(self._nearest(others[index], free)))
                if aside:
                    others[index] = aside
                    free &= ~self._in_the_way(aside, apart)
        return [*others, step] if step else None

    def _exchanged(self, sensors: list[Sensor], apart: float) -> list[Sensor]:
        """Moves each in turn to its best place beside the others, until none has moved in a whole turn."""
        blocked = sum(self._in_the_way(sensor, apart).astype(int) for sensor in sensors)
        unmoved = 0
        while unmoved < len(sensors):
            sensor, *others = sensors
            to_beat = self._value(sensors) + _TIE
            rival = self._best(others, np.equal(blocked, self._in_the_way(sensor, apart)))
            is_better = rival and self._value([*others, rival]) > to_beat
            trial = [*others, rival] if rival and is_better else self._pushed(sensor, others, apart)
            sensors = [*others, sensor]
            unmoved += 1
            if trial and self._value(trial) > to_beat:
                for old, new in zip(sensors, trial, strict=True):
                    if new is not old:
                        blocked = blocked + self._in_the_way(new, apart) - self._in_the_way(old, apart)
                sensors, unmoved = trial, 0
        return sensors

    def design(self, count: int, apart: float) -> list[Sensor]:
        """Gives the best that it finds, in the order of position. They are fewer if it finds no room for all."""
        starts = list(self._starts(count, apart))
        designs = [self._exchanged(start, apart) for start in starts if len(start) == count]
        if not designs:
            return max(starts, key=len)
        values = np.array([self._value(design) for design in designs])
        best = designs[int(np.argmax(values >= values.max() - _TIE))]
        return sorted(best, key=lambda sensor: tuple(np.rint(sensor.point / self._tolerance)))
