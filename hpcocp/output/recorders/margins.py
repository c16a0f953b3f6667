"""How near the state comes to each constraint at each of its times, and the controls to those that they share."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from hpcocp.case.schema.goals import ON_CONTROLS
from hpcocp.expr.arrays import Array
from hpcocp.goals.control_constraints import ControlExcesses
from hpcocp.goals.state_constraints import ABSENT, TOLERANCE, StateConstraint, least_scale
from hpcocp.physics.term import Inputs
from hpcocp.stepping.observables import Enthalpy
from hpcocp.stepping.scheme import midpoints
from hpcocp.stepping.sweeps import Pair


class Margins:
    """`tables` are (a limit's own time, limit, column), and the same on every rank.

    "limits" has, where the excess is worst: it over max(|limit|, 1), the value, the limit and the point. "ranges" has
    the greatest of: -value, value, the field's magnitude, and the excesses that only a range can excuse.
    """

    def __init__(self, limits: Sequence[StateConstraint], nodes: Array, true_nodes: Array, axes: list[int]) -> None:
        self._limits = limits
        self._nodes = nodes
        self._true_nodes = true_nodes
        self._axes = axes
        times = max([len(nodes), *(len(limit.times) for limit in limits)])
        self._worst = np.zeros((times, len(limits), 6))
        self._ranges = np.full((times, len(limits), 4), -np.inf)
        self.tables = {"limits": self._worst, "ranges": self._ranges}

    def record(self, m: int, levels: Pair, u: Inputs) -> None:
        for index, limit in enumerate(self._limits):
            for node in limit.within(m):
                self._record(index, limit, node, limit.field(node, levels, u))

    def record_arrival(self, m: int, arrived: Array, u: Inputs) -> None:
        """A bound holds for what arrives at the start of step m too. If that is worse, it stands for the step."""
        for index, limit in enumerate(self._limits):
            for node in limit.within(m)[:1] if limit.kind in ("maximum", "minimum") else ():
                if node and limit.is_on_state:
                    later = self._worst[node, index].copy(), self._ranges[node, index].copy()
                    self._record(index, limit, node, limit.field(node, (arrived, arrived), u))
                    self._worst[node, index] = max(self._worst[node, index], later[0], key=lambda row: row[0])
                    self._ranges[node, index] = np.maximum(self._ranges[node, index], later[1])

    def _record(self, index: int, limit: StateConstraint, node: int, field: Array) -> None:
        values = limit.values(node, field)
        bounds = limit.offsets(node)
        excess = values - bounds
        shares = excess if limit.weight else excess / np.maximum(np.abs(bounds), 1)
        i = shares.argmax() if limit.size else None
        sign = _sign(limit)
        shown = np.clip(sign * values, 0, 1) if isinstance(limit.observable, Enthalpy) else sign * values
        local = [-np.inf] if i is None else [shares[i], shown[i], sign * bounds[i], *limit.points[i]]
        self._worst[node, index] = limit.team.comm.allreduce(local, op=max)
        columns = (-values[values > ABSENT / 2], values, np.abs(field), excess[excess > TOLERANCE * np.abs(bounds)])
        self._ranges[node, index] = limit.team.max([column.max(initial=-np.inf) for column in columns])

    def _each(self) -> Iterator[tuple[int, StateConstraint, Array]]:
        return ((index, limit, self._worst[: len(limit.times), index]) for index, limit in enumerate(self._limits))

    def columns(self) -> dict[str, Array]:
        """A node has the worst of a limit's times that are nearest to it, or else NaN."""
        columns = {"t": self._true_nodes}
        for _, limit, rows in self._each():
            worst_first = np.argsort(-rows[:, 0], kind="stable")
            nearest, first = np.unique(
                np.searchsorted(midpoints(self._nodes), limit.times)[worst_first], return_index=True
            )
            shown = {"value": rows[:, 0]} if limit.weight else {"value": rows[:, 1], "limit": rows[:, 2]}
            for name, values in shown.items():
                columns[f"{limit.key}.{name}"] = np.full(len(self._nodes), np.nan)
                columns[f"{limit.key}.{name}"][nearest] = values[worst_first[first]]
        return columns

    def _where(self, limit: StateConstraint, node: int, point: Any) -> dict[str, Any]:
        time = np.interp(limit.times[node], self._nodes, self._true_nodes)
        if limit.kind in ON_CONTROLS:  # a time just beside a node is told as that
            nearest = self._true_nodes[np.abs(self._true_nodes - time).argmin()]
            return {"time": nearest if abs(nearest - time) < 1e-8 * self._true_nodes[-1] else time, "point": []}
        if np.isnan(point).any():  # a gauge has none
            return {"time": time, "point": []}
        return {"time": time, "point": np.round(point, 14)[self._axes]}  # a mesher's 1e-16 is 0

    def bounds(self) -> dict[str, dict[str, Any]]:
        """Gives the least bound of each minimax and spread, by key."""
        bounds = {}
        for _, limit, rows in self._each():
            if limit.weight:
                node = int(rows[:, 0].argmax())
                value, _, _, *point = rows[node]
                bounds[limit.key] = {"type": limit.kind, "value": value} | self._where(limit, node, point)
        return bounds

    def entries(self) -> dict[str, dict[str, Any]]:
        """Gives the summary's entry for each state constraint, by key."""
        entries = {}
        for index, limit, rows in self._each():
            if not limit.weight:
                node = int(rows[:, 0].argmax())
                share, value, bound, *point = rows[node]
                below, highest, magnitude, unexcused = self._ranges[:, index].max(axis=0)
                met = share <= TOLERANCE and unexcused <= TOLERANCE * least_scale(-below, highest, magnitude)
                entry = _entry(limit.key, limit.kind, met, _sign(limit) * (bound - value), value, bound)
                entries[limit.key] = entry | self._where(limit, node, point)
        return entries


def _sign(limit: StateConstraint) -> int:
    return -1 if limit.kind == "minimum" else 1


def _entry(key: str, kind: str, met: bool, margin: float, value: float, limit: float) -> dict[str, Any]:
    named = {"name": key.removeprefix("constraint."), "type": kind, "satisfied": bool(met)}
    return named | {"margin": margin, "value": value, "limit": limit, "time": None, "point": [], "price": None}


def shared_entries(rows: ControlExcesses, kinds: Mapping[str, str]) -> dict[str, dict[str, Any]]:
    """Gives the summary's entries for the constraints on the controls alone. `kinds` has their types by key."""
    entries = {}
    excesses = rows.by_key(rows.excesses)
    scales = rows.by_key(rows.scales)
    for group in rows.groups:
        if (key := group.key) in kinds:
            worst = (excesses[key] / scales[key]).argmax()
            excess = excesses[key][worst]
            sign = -1 if kinds[key] == "minimum" else 1
            limit = sign * group.limits[worst]
            met = excess <= TOLERANCE * scales[key][worst]
            entry = _entry(key, kinds[key], met, -excess, limit + sign * excess, limit)
            entries[key] = entry | {"time": None if group.times is None else group.times[worst]}
    return entries


def broken_rules(rows: ControlExcesses) -> Iterator[str]:
    """Names the broken limits that are no [[constraint]], such as a slew."""
    for key, shares in rows.by_key(rows.excesses / rows.scales).items():
        if not key.startswith("constraint.") and shares.max(initial=0) > TOLERANCE:
            yield f"{key}: is not met by these controls."
