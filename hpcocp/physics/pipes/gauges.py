"""The numbers of a pipe that goals may look at. Each is a sum over its segments."""

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.physics.gauges import Gauge
from hpcocp.physics.pipes.data import PipeData
from hpcocp.physics.pipes.kirchhoff import NonlinearPipes, PipeJacobian
from hpcocp.physics.setting import Setting
from hpcocp.physics.term import Point, row

OF_A_FLUID = ("transfer", "reynolds", "pressure_drop")


class Latest:
    """The pipes' term at the latest point, where several numbers and changes are asked for.

    The term that is not affine serves for affine pipes too.
    """

    def __init__(self, setting: Setting, data: PipeData) -> None:
        self.term = NonlinearPipes(setting, data)
        self._key = b""

    def at(self, at: Point) -> PipeJacobian:
        term = self.term
        means = [term.network.arc_means(term.part(at.x, name)) for name in term.fields]
        key = np.concatenate([*means, [at.t, at.step, *at.numbers(term.parameters).values()]]).tobytes()
        if key != self._key:
            self._key, self._jacobian = key, term.linearised(at)
        return self._jacobian


class _PipeGauge:
    count = 1

    def __init__(self, latest: Latest, pipe: int, quantity: str) -> None:
        self._latest = latest
        self._term = latest.term
        self._pipe = pipe
        self._quantity = quantity

    def value(self, at: Point) -> Array:
        figures = self._latest.at(at).figures
        return np.full(1, figures[self._quantity][self._pipe] if figures else np.nan)

    def _slopes(self, at: Point) -> tuple[dict[str, Array], dict[str, float]]:
        """Gives the derivatives by each field's means on the arcs, and by each parameter."""
        jacobian = self._latest.at(at)
        by_parameter = {name: of[self._quantity][self._pipe] for name, of in jacobian.figures_by_parameter.items()}
        return jacobian.figure_by_means(self._quantity, self._pipe), by_parameter

    def jvp(self, at: Point, change: Point) -> Array:
        term = self._term
        by_means, by_parameter = self._slopes(at)
        total = sum(slope @ term.network.arc_means(term.part(change.x, name)) for name, slope in by_means.items())
        total += sum(slope * row(change.u[name], at.step)[0] for name, slope in by_parameter.items())
        return np.full(1, total)

    def vjp(self, at: Point, seed: Array, total: Point) -> None:
        term = self._term
        by_means, by_parameter = self._slopes(at)
        for name, slope in by_means.items():
            term.part(total.x, name)[:] += term.network.spread @ (seed[0] * slope)
        for name, by_number in by_parameter.items():
            row(total.u[name], at.step)[0] += seed[0] * by_number * (term.network.team.rank == 0)


def pipe_gauges(setting: Setting, data: PipeData) -> dict[str, Gauge]:
    latest = Latest(setting, data)
    return {
        f"{pipe.name}.{quantity}": _PipeGauge(latest, index, quantity)
        for index, pipe in enumerate(data.tables)
        for quantity in ("outlet", "heat", *(OF_A_FLUID if pipe.fluid else ()))
    }
