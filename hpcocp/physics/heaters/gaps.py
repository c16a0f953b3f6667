"""The room between each heater and the surface, the other heaters and the pipes, as a function of the parameters."""

from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hpcocp.case.case import keyed
from hpcocp.case.schema.pipes import Pipe
from hpcocp.errors import InputError
from hpcocp.expr.arrays import Array
from hpcocp.physics.activation.clock import Numbers
from hpcocp.physics.heaters.clearance import Rows
from hpcocp.physics.heaters.heater import Heater
from hpcocp.physics.setting import Setting

_SLACK = 0.02  # of a diameter, by which a heater that stays where it is may be too near, as facets are not exact
_BINDS = 1e-3  # of a diameter


class Gap(NamedTuple):
    """The room between a heater and an `obstacle`: the surface, another heater, or the axis and radius of a pipe.

    `outer` has the same room at the edge of the uncertain data, wherever it differs. That is to be kept too.
    """

    heater: Heater
    obstacle: str
    other: Heater | tuple[Array, float] | None = None
    outer: tuple["Gap", ...] = ()

    @property
    def _moving(self) -> list[Heater]:
        return [self.heater, self.other] if isinstance(self.other, Heater) else [self.heater]

    @property
    def names(self) -> list[str]:
        return sorted({name for heater in self._moving for name in heater.axis.names})

    @property
    def layout(self) -> Hashable:
        """Is equal for gaps between the same things in the same places."""
        pipe = (self.other[0].tobytes(), self.other[1]) if isinstance(self.other, tuple) else None
        return pipe, *((*heater.formulas, heater.axis.radius) for heater in self._moving)

    def _rows(self, numbers: Numbers) -> Sequence[Rows]:
        clearance = self.heater.clearance
        points, *others = (each.clearance.drawn_back(each.axis.points(numbers)) for each in self._moving)
        if self.other is None:
            return [clearance.to_surface(points)]
        apart = np.zeros(points.shape[1])
        for name in self.names:
            own, *theirs = (each.axis.moves(numbers, name).mean(axis=0) for each in self._moving)
            apart = apart if apart.any() else own - sum(theirs)
        if isinstance(self.other, Heater):
            return clearance.to_axis(points, others[0], self.other.axis.radius, apart)
        return clearance.to_axis(points, *self.other, apart)[:1]

    def at(self, numbers: Numbers) -> tuple[Array, dict[str, Array]]:
        """Gives the gaps, and their slopes by the parameters."""
        rows = self._rows(numbers)
        slopes = np.zeros((len(self.names), len(rows[0].gaps)))
        for heater, own in zip(self._moving, rows, strict=True):
            slopes += [
                own.slopes(moves) for moves in heater.axis.slopes(heater.clearance.drawn_back, numbers, self.names)
            ]
        parts = [(rows[0].gaps, dict(zip(self.names, slopes, strict=True))), *(gap.at(numbers) for gap in self.outer)]
        by_name = {name: np.concatenate([by.get(name, 0 * gaps) for gaps, by in parts]) for name in self.names}
        return np.concatenate([gaps for gaps, _ in parts]), by_name

    def binds(self, numbers: Numbers) -> bool:
        least = min(gap._rows(numbers)[0].gaps.min() for gap in (self, *self.outer))
        return bool(least < _BINDS * 2 * self.heater.axis.radius)

    def refuse_overlap(self) -> None:
        axis, mesh = self.heater.axis, self.heater.space.mesh
        rows = self._rows({})[0]
        if (gap := rows.gaps.min()) < -_SLACK * 2 * axis.radius:
            unit = mesh.team.units.length
            place = unit.point(rows.place_of_least(self.heater.clearance.drawn_back(axis.nominal)))
            depth = f"{unit(-gap):.3g} {unit.symbol or 'm'}"
            if self.other is None:
                raise InputError(
                    f"{axis.key}: the heater sticks out of the body by {depth} at {place}. Move it inside, or make it "
                    f"thinner. The mesh spans {mesh.extent()}."
                )
            raise InputError(f"{axis.key}: the heater overlaps {self.obstacle} by {depth} at {place}. Move them apart.")


def _gaps(pipes: tuple[Pipe, ...], heaters: Sequence[Heater]) -> Iterator[Gap]:
    for index, heater in enumerate(heaters):
        yield Gap(heater, "the surface")
        yield from (Gap(heater, f"control.{other.control.name}", other) for other in heaters[:index])
        for key, pipe in keyed("pipe", pipes) if heater.axis.dimension == 3 else ():
            if not pipe.given("wall"):  # a meshed bore is a part of the surface
                yield Gap(heater, key, (np.array(pipe.path), pipe.diameter / 2))


def gaps_of(setting: Setting, heaters: Sequence[Heater]) -> Iterator[Gap]:
    """A scenario checks its fixed heaters itself. Those that move take their places from the nominal problem."""
    outer = []
    for case in setting.outer_cases() if any(heater.axis.names for heater in heaters) else ():
        moved = [Heater(setting, control) for control in case.tables.control if control.path]
        outer.append(_gaps(case.tables.pipe, moved))
    for gap, *others in zip(_gaps(setting.tables.pipe, heaters), *outer, strict=True):
        distinct = {other.layout: other for other in others if gap.names and other.layout != gap.layout}
        yield gap._replace(outer=tuple(distinct.values()))
