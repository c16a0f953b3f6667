"""The ranges at each time node: of the state and of each field in the whole body, and of the state on output.sets."""

from collections.abc import Mapping

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.expr.formula import ONE
from hpcocp.fem.assembly import Integrand, assemble_load
from hpcocp.fem.space import Space
from hpcocp.mesh.mesh import Patch
from hpcocp.physics.checks.maximum_principle import SIDES, extremes
from hpcocp.physics.term import STATE
from hpcocp.stepping.stepper import Stepper


class Ranges:
    """The table is the same on every rank. Its columns are the least and the greatest state, and the stress."""

    def __init__(self, stepper: Stepper) -> None:
        self._team = stepper.space.team
        self._stress = next((name for name in ("stress_ratio", "von_mises") if name in stepper.outputs), "")
        self._table = np.zeros((len(stepper.scheme.nodes), 3))
        self.tables = {"range": self._table}

    def record(self, node: int, fields: Mapping[str, Array], present: Array, for_greatest: Array) -> None:
        """The greatest state is that of `for_greatest`. The stress is NaN at a node whose `fields` leave it out."""
        stress = fields[self._stress][present].max(initial=0) if self._stress in fields else 0
        ends = extremes(fields["state"][present])[0], extremes(for_greatest[present])[1]
        *sides, stress = self._team.max([*ends, stress])
        self._table[node, :2] = SIDES * sides
        self._table[node, 2] = np.nan if self._stress and self._stress not in fields else stress

    def record_arrival(self, node: int, state: Array) -> None:
        """The node's extremes also cover the state with what arrives at its time, which is gone a step later."""
        self._table[node, :2] = SIDES * np.maximum(self._team.max(list(extremes(state))), SIDES * self._table[node, :2])

    def record_between(self, node: int, values: Array) -> None:
        """A heater's bore may pass all nodes, and so may a probe above degree 1. What is not there yet is NaN."""
        self._table[node, :2] = SIDES * np.maximum(extremes(values[~np.isnan(values)]), SIDES * self._table[node, :2])

    def columns(self, within: tuple[float, float]) -> dict[str, Array]:
        """The state's extremes are cut off where they pass a range that the true ones lie `within`."""
        columns = {end: np.clip(self._table[:, side], *within) for side, end in enumerate(("min", "max"))}
        if self._stress:
            columns[f"{self._stress}.max"] = self._table[:, 2]
        return columns

    def summary(self, within: tuple[float, float]) -> dict[str, float]:
        columns = self.columns(within)
        return {"min": columns["min"].min(), "max": columns["max"].max()}


class FieldRanges:
    """The extremes of every field, on the two sides of `maximum_principle.py`. The tables are the same on every rank.

    `table` is (time node, field, side), and NaN where a field was left out. `peaks` is (field, side, column), with the
    extreme of the whole run and its point.
    """

    def __init__(self, stepper: Stepper) -> None:
        self._space = stepper.space
        self._names = list(stepper.outputs)
        self.table = np.full((len(stepper.scheme.nodes), len(self._names), 2), np.nan)
        self.peaks = np.tile([-np.inf, 0, 0, 0], (len(self._names), 2, 1))
        self.tables = {"fields": self.table, "peaks": self.peaks}

    @property
    def names(self) -> list[str]:
        """A run that was resumed from a restart point without these tables has the extremes of the state alone."""
        return [STATE] if np.isnan(self.table[0, 0, 0]) else self._names

    def record(self, node: int, fields: Mapping[str, Array], present: Array) -> None:
        team = self._space.team
        shown = [index for index, name in enumerate(self._names) if name in fields]
        local = np.full((len(shown), 2, 4), -np.inf)
        nodes = slice(self._space.size) if present.all() else present.nonzero()[0]
        points = self._space.points[nodes]
        for rows, field in zip(local, fields.values(), strict=True) if len(points) else ():
            values = field[nodes]
            ends = [values.argmin(), values.argmax()]
            rows[:, 0], rows[:, 1:] = SIDES * values[ends], points[ends]
        by_rank = np.array(team.comm.allgather(local) if team.size > 1 else [local])
        furthest = np.take_along_axis(by_rank, by_rank[..., :1].argmax(axis=0)[None], axis=0)[0]
        self.table[node, shown] = furthest[..., 0]
        self.peaks[shown] = np.where(furthest[..., :1] > self.peaks[shown, :, :1], furthest, self.peaks[shown])

    def summary(self) -> dict[str, dict[str, float]]:
        ends = zip(self.names, SIDES * self.peaks[..., 0], strict=False)
        return {name: {"min": low, "max": high} for name, (low, high) in ends if name != STATE}


class Sets:
    """`table` is (time node, set, figure), and the same on every rank."""

    def __init__(self, space: Space, patches: Mapping[str, Patch], nodes: int) -> None:
        self._team = space.team
        self._names = list(patches)
        self._nodes = [space.owned_nodes(patch) for patch in patches.values()]
        self._masses = [assemble_load(space, [Integrand(ONE, patch)], {}) for patch in patches.values()]
        self.table = np.zeros((nodes, len(patches), 3))

    def record(self, node: int, state: Array) -> None:
        """What is not there yet is NaN, and is left out."""
        for row, nodes, masses in zip(self.table[node], self._nodes, self._masses, strict=True):
            there = nodes[np.isfinite(state[nodes])]
            below, highest = self._team.max([(-state[there]).max(initial=-np.inf), state[there].max(initial=-np.inf)])
            total, measure = self._team.sum([masses[there] @ state[there], masses[there].sum()])
            row[:] = (-below, total / measure, highest) if measure else np.nan

    def columns(self) -> dict[str, Array]:
        return {
            f"{name}.{figure}": self.table[:, index, column]
            for index, name in enumerate(self._names)
            for column, figure in enumerate(("min", "mean", "max"))
        }
