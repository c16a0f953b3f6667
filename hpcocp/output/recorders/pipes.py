"""The pipes' numbers at the end, and whether their water stays liquid throughout."""

from collections.abc import Iterator

import numpy as np

from hpcocp.diagnostics import Code, Diagnostic
from hpcocp.errors import InputError
from hpcocp.expr.arrays import Array
from hpcocp.expr.pointwise import T
from hpcocp.physics.model import Model
from hpcocp.physics.pipes.film import FASTEST
from hpcocp.physics.pipes.fluid import COLDEST, HOTTEST, water_at
from hpcocp.physics.pipes.gauges import OF_A_FLUID, Latest
from hpcocp.physics.term import Point

_SLACK = 0.1  # K, by which the water may pass the ends of its range


class PipeRecords:
    """Of the `tables`, "fluids" has the figures of each pipe, and "wetted" the greatest of -T and T on its wall."""

    def __init__(self, model: Model) -> None:
        self._pipes = pipes = model.setting.tables.pipe
        self._zero = model.setting.zero_celsius
        self._unit = model.space.team.units.state
        self._latest = Latest(model.setting, model.pipes.data) if model.pipes else None
        self.tables: dict[str, Array] = {"outlets": np.zeros(len(pipes))}
        if any(pipe.fluid for pipe in pipes):
            self.tables["fluids"] = np.zeros((len(pipes), len(OF_A_FLUID)))
            self.tables["wetted"] = np.full((len(pipes), 2), -np.inf)

    def record_end(self, at: Point) -> None:
        if self._latest:
            figures = self._latest.at(at).figures
            self.tables["outlets"][:] = figures["outlet"]
            if "fluids" in self.tables:
                self.tables["fluids"][:] = np.column_stack([figures[name] for name in OF_A_FLUID])

    def check(self, at: Point) -> None:
        """Refuses a run whose pipes are not what the model takes them for. Standing water does not count."""
        if not self._latest:
            return
        data = self._latest.term.data
        data.check_surroundings(at)
        if "wetted" not in self.tables or not (solution := self._latest.at(at).solution):
            return
        network, water, given = data.network, solution.water, solution.given
        exchange, walls = solution.exchange, data.bores.walls
        resistances = given.resistances[network.pipe_of_arc] / data.bores.areas
        wetted = np.where(exchange.conductances > 0, solution.walls - exchange.taken(water) * resistances, np.nan)
        uneven = walls.unevenness(at.x[: network.means.shape[1]], solution.means[T.value])
        meshed = walls.ranges(wetted, 1 - exchange.conductances * resistances, uneven)
        for index, pipe in enumerate(self._pipes):
            if pipe.fluid and given.flows[index] > 0:
                self._refuse_too_fast(pipe.name, given.flows[index], self._latest.at(at).figures["reynolds"][index])
                bulk = np.append(given.inlets[index], (water.entering + water.rises)[network.pipe_of_segment == index])
                self._refuse_beyond_range(pipe.name, bulk)
                seen = np.append(bulk, meshed.get(index, wetted[network.pipe_of_arc == index]))
                seen = seen[np.isfinite(seen)]
                self.tables["wetted"][index] = np.maximum(self.tables["wetted"][index], [-seen.min(), seen.max()])

    def _refuse_too_fast(self, name: str, flow: float, reynolds: float) -> None:
        if reynolds > FASTEST:
            raise InputError(
                f"pipe.{name}.flow: {flow:.3g} in the case's units gives a Reynolds number of {reynolds:.2g}, and film "
                f'and friction are known up to {FASTEST:.0e}. Does it lack a unit, as in "2 L/min"?'
            )

    def _refuse_beyond_range(self, name: str, bulk: Array) -> None:
        low, high = COLDEST + self._zero, HOTTEST + self._zero
        if bulk.min() < low - _SLACK or bulk.max() > high + _SLACK:
            reached = self._unit.text(bulk.min() if bulk.min() < low else bulk.max(), ".4g")
            raise InputError(
                f"pipe.{name}.fluid: the water reaches {reached}, and is known as a liquid from "
                f"{self._unit.span(low, high)}. Change the flow or the inlet, or limit {name}.outlet. For another "
                "coolant, give capacity and transfer."
            )

    def doubts(self) -> Iterator[Diagnostic]:
        wetted = self.tables["wetted"].tolist() if "wetted" in self.tables else []
        for pipe, (below, highest) in zip(self._pipes, wetted, strict=False):
            needed = water_at(np.array([highest - self._zero])).vapour_pressure[0]
            if needed > pipe.pressure:
                yield Diagnostic(
                    Code.SUSPECT_DATA,
                    f"pipe.{pipe.name}: its water reaches {self._unit.text(highest, '.4g')} at the wall, and would "
                    f"boil, which the model does not know. It needs an absolute pressure above {needed / 1e5:.3g} bar. "
                    "If it has that, give `pressure`.",
                )
            if -below < COLDEST + self._zero - _SLACK:
                yield Diagnostic(
                    Code.SUSPECT_DATA,
                    f"pipe.{pipe.name}: its wall falls to {self._unit.text(-below, '.4g')}, so ice would form on it, "
                    "which the model does not know.",
                )

    def summary(self) -> dict[str, dict[str, float]]:
        return {
            pipe.name: {"outlet": self.tables["outlets"][index]}
            | (dict(zip(OF_A_FLUID, self.tables["fluids"][index], strict=True)) if pipe.fluid else {})
            for index, pipe in enumerate(self._pipes)
        }
