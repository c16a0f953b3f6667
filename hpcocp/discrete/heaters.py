"""Keeps heaters along paths inside the body, and clear of each other and of pipes.

What no control moves is checked once. The rest becomes limits on the parameter controls.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hpcocp.case.case import keyed
from hpcocp.diagnostics import Code
from hpcocp.errors import InputError, Mistakes
from hpcocp.expr.arrays import Array
from hpcocp.goals.number_limits import NumberLimit
from hpcocp.physics.activation.clock import Numbers
from hpcocp.physics.heaters.axis import lengths
from hpcocp.physics.heaters.clearance import Rows
from hpcocp.physics.heaters.heater import Heater
from hpcocp.physics.model import Model

_SLACK = 0.02  # of a diameter, by which a heater that stays where it is may be too near, as facets are not exact
_BINDS = 1e-3  # of a diameter


class Gap(NamedTuple):
    """The room between a heater and an `obstacle`: the surface, another heater, or the axis and radius of a pipe."""

    heater: Heater
    obstacle: str
    other: Heater | tuple[Array, float] | None = None

    @property
    def _moving(self) -> list[Heater]:
        return [self.heater, self.other] if isinstance(self.other, Heater) else [self.heater]

    @property
    def names(self) -> list[str]:
        return sorted({name for heater in self._moving for name in heater.axis.names})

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
        return rows[0].gaps, dict(zip(self.names, slopes, strict=True))

    def limit(self) -> NumberLimit:
        names = self.names
        kept = lru_cache(4)(lambda *values: self.at(dict(zip(names, values, strict=True))))
        key = f"{self.heater.axis.key} (clear of {self.obstacle})"
        return NumberLimit(key, lambda numbers: kept(*map(numbers.get, names)), 0.0, 2 * self.heater.axis.radius, -1)

    def binds(self, numbers: Numbers) -> bool:
        return bool(self._rows(numbers)[0].gaps.min() < _BINDS * 2 * self.heater.axis.radius)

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


def gaps_of(model: Model) -> Iterator[Gap]:
    for index, heater in enumerate(model.heaters):
        yield Gap(heater, "the surface")
        yield from (Gap(heater, f"control.{other.control.name}", other) for other in model.heaters[:index])
        for key, pipe in keyed("pipe", model.setting.tables.pipe) if heater.axis.dimension == 3 else ():
            yield Gap(heater, key, (np.array(pipe.path), pipe.diameter / 2))


def _tell_how_it_is_read(heater: Heater) -> None:
    axis, clearance, team = heater.axis, heater.clearance, heater.space.team
    if any(map(len, clearance.mirrors)):
        text = "lies in an insulated face, as on a plane of symmetry. Its power is that of the part in the mesh."
        team.warn(Code.INPUT_READ_AS, f"{axis.key}: {text}")
    legs = enumerate(lengths(np.diff(axis.nominal, axis=0)))
    outside = sum(length * (1 - np.ptp(clearance.inner_part(axis.nominal, leg)[0])) for leg, length in legs)
    if outside > axis.radius / 10:
        unit = team.units.length
        text = f"{unit(outside):.3g} {unit.symbol or 'm'} of it lie outside the body. All its power goes into the rest."
        team.warn(Code.INPUT_READ_AS, f"{axis.key}: {text}")


def _refuse_stages(heater: Heater) -> None:
    axis = heater.axis
    if axis.names:
        raise InputError(f"{axis.key}: cannot name parameter controls in a case with stages.")
    cells = heater.wall.cells(axis.nominal)
    if cells.phases[heater.wall.pieces(axis.nominal, cells).cells].any():
        raise InputError(f"{axis.key}: a heater must lie in the body that is there from the start, not in a stage.")


def clearances(model: Model) -> list[NumberLimit]:
    """Refuses heaters that are out of place, each with one message, and gives the limits of those that move."""
    mistakes = Mistakes()
    gaps = list(gaps_of(model))
    for heater in model.heaters:
        with mistakes.catch():
            for gap in gaps:
                if gap.heater is heater and not gap.names:
                    gap.refuse_overlap()
            if model.arrivals:
                _refuse_stages(heater)
            _tell_how_it_is_read(heater)
    mistakes.raise_any()
    return [gap.limit() for gap in gaps if gap.names]
