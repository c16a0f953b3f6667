"""The temperatures of the heaters along paths, and where those lie."""

from typing import Any

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.physics.heaters.gaps import gaps_of
from hpcocp.physics.term import Point, row
from hpcocp.stepping.recurrence import Recurrence
from hpcocp.stepping.sheaths import sheath_of, without_bores


class Heaters:
    """`table` has the hottest place of each sheath, as (time node, heater). It is the same on every rank."""

    def __init__(self, recurrence: Recurrence, times: Array) -> None:
        self._model = model = recurrence.stepper.model
        self._u = recurrence.u
        self._times = times
        self._sheaths = [(sheath_of(model, heater), sheath_of(model, heater, fit=False)) for heater in model.heaters]
        self.table = np.zeros((len(times), len(model.heaters)))

    def outside_bores(self, at: Point) -> Array:
        """Gives the state of which the greatest value counts."""
        return without_bores([wall for _, wall in self._sheaths], at, self._model.space.size)

    def record(self, node: int, at: Point) -> Array:
        """Gives the temperatures along the walls of all bores, which belong to the body's range."""
        walls = [np.zeros(0)]
        for index, (sheath, wall) in enumerate(self._sheaths):
            walls.append(wall.value(at))
            self.table[node, index] = (sheath.value(at) if sheath.heater.control.transfer else walls[-1]).max()
        return np.concatenate(walls)

    def summary(self) -> dict[str, dict[str, Any]]:
        model = self._model
        names = {name for heater in model.heaters for name in heater.axis.names}
        numbers = {name: float(row(self._u[name], 0)[0]) for name in names}
        binding = [gap for gap in gaps_of(model.setting, model.heaters) if gap.names and gap.binds(numbers)]
        summary = {}
        for heater, sheath in zip(model.heaters, self.table.T, strict=True):
            touches = [gap.obstacle for gap in binding if gap.heater is heater]
            touches += [f"control.{gap.heater.control.name}" for gap in binding if gap.other is heater]
            summary[heater.control.name] = {
                "path": heater.axis.points(numbers)[: 1 if heater.axis.dimension == 2 else None].tolist(),
                "diameter": heater.control.diameter,
                "sheath": sheath.max(),
                "time": self._times[sheath.argmax()],
                "touches": touches,
            }
        return summary
