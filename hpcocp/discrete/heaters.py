"""Keeps heaters along paths inside the body, and clear of each other and of pipes.

What no control moves is checked once. The rest becomes limits on the parameter controls.
"""

from functools import lru_cache

import numpy as np

from hpcocp.diagnostics import Code
from hpcocp.errors import InputError, Mistakes
from hpcocp.goals.number_limits import NumberLimit
from hpcocp.physics.heaters.axis import lengths
from hpcocp.physics.heaters.gaps import Gap, gaps_of
from hpcocp.physics.heaters.heater import Heater
from hpcocp.physics.model import Model


def _limit(gap: Gap) -> NumberLimit:
    names, axis = gap.names, gap.heater.axis
    kept = lru_cache(4)(lambda *values: gap.at(dict(zip(names, values, strict=True))))
    key = f"{axis.key} (clear of {gap.obstacle})"
    return NumberLimit(key, lambda numbers: kept(*map(numbers.get, names)), size=2 * axis.radius, sign=-1)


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


def strides(model: Model) -> dict[str, float]:
    """Gives the change of each parameter that takes a heater across the body, where that is thinnest."""
    mesh, numbers = model.setting.space.mesh, model.setting.numbers
    speeds: dict[str, float] = {}
    for heater in model.heaters:
        for name in heater.axis.names:
            speeds[name] = max(speeds.get(name, 0.0), lengths(heater.axis.moves(numbers, name)).max())
    spans = (mesh.high - mesh.low)[mesh.high > mesh.low]
    return {name: float(spans.min() / speed) for name, speed in speeds.items() if speed}


def clearances(model: Model) -> list[NumberLimit]:
    """Refuses heaters that are out of place, each with one message, and gives the limits of those that move."""
    mistakes = Mistakes()
    gaps = list(gaps_of(model.setting, model.heaters))
    for heater in model.heaters:
        with mistakes.catch():
            for gap in gaps:
                if gap.heater is heater and not gap.names:
                    gap.refuse_overlap()
            if model.arrivals:
                _refuse_stages(heater)
            _tell_how_it_is_read(heater)
    mistakes.raise_any()
    return [_limit(gap) for gap in gaps if gap.names]
