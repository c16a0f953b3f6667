"""The controls as columns and figures on the true time axis, and as the starts of best.toml."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from hpcocp.case.case import Case
from hpcocp.case.fingerprint import seen_from
from hpcocp.case.tabulated.held import HELD
from hpcocp.control.block import ControlBlock
from hpcocp.expr.arrays import Array
from hpcocp.output.files.tables import side_by_side
from hpcocp.physics.term import Inputs

BEST = "best.toml"
_AT_A_BOUND = 1e-6  # of the bounds' span: an interior-point method may leave a value so far off one that holds it


def _on_common_times(series: Mapping[str, tuple[Array, Array]]) -> dict[str, Array]:
    """Where controls are held at different times, each is interpolated at the times of the others."""
    times = np.unique(np.concatenate([held_at for held_at, _ in series.values()] or [np.zeros(1)]))
    return {"t": times} | {name: np.interp(times, *pair) for name, pair in series.items()}


def _extremes(block: ControlBlock, low: Array, high: Array) -> Array:
    """Gives the least of `low` and the greatest of `high` at each of the block's times."""
    least = np.broadcast_to(low, block.shape).min(axis=1, initial=np.inf)
    greatest = np.broadcast_to(high, block.shape).max(axis=1, initial=-np.inf)
    extremes: Array = block.team.max([-least, greatest]) * np.array([[-1], [1]])
    return extremes


def sigma_field(block: ControlBlock, sigmas: Array, t: float) -> Array:
    """Gives the sigmas at the control's nearest time, and NaN where the data do not determine it."""
    assert block.vertices
    nearest = sigmas[np.abs(block.times - t).argmin()]
    return block.vertices.extended(np.where(np.isfinite(nearest), nearest, np.nan))


class FoundControls:
    """A run's controls, with those that controllers drove. `values` has each by name, as (time, place)."""

    def __init__(self, blocks: Sequence[ControlBlock], values: Mapping[str, Array]) -> None:
        self.blocks = blocks
        self.values = values
        self.numbers = {b.name: float(values[b.name][0, 0]) for b in blocks if b.table.varies == "none"}

    def by_step(self, block: ControlBlock) -> Array:
        values = self.values[block.name]
        return np.asarray(block.timing.spread(self.numbers) @ values) if block.timing.has_knots else values

    def step_columns(self, true: Callable[[Array], Array]) -> dict[str, Array]:
        blocks = [block for block in self.blocks if block.table.varies == "time"]
        return _on_common_times({b.name: (true(b.timing.step_times), self.by_step(b)[:, 0]) for b in blocks})

    def knot_columns(self) -> dict[str, Array]:
        """A held value stands at its segment's start, and the last one at the end too.

        A column NAME.held, of ones, tells whoever reads the table that NAME does not ramp.
        """
        blocks = [block for block in self.blocks if block.table.varies == "time" and block.timing.has_knots]
        knots = {block.name: block.timing.marks.at(self.numbers) for block in blocks}
        times = np.unique(np.concatenate([np.zeros(1), *knots.values()]))
        times = times[np.append(np.diff(times) > 1e-9 * times[-1], True)]
        columns = {"t": times}
        for block in blocks:
            at_knots = knots[block.name]
            values = self.values[block.name][:, 0]
            held = values[np.searchsorted(at_knots[1:-1], times, side="right")]
            columns[block.name] = np.interp(times, at_knots, values) if block.timing.linear else held
        marks = {b.name + HELD: np.ones(len(times), int) for b in blocks if not b.timing.linear}
        # The first time is written as 0, not 0.0: so a ramp is not taken for an unmarked table.
        return columns | marks | {"t": np.array([0, *times[1:].tolist()], object)}

    def sigma_columns(self, sigmas: Mapping[str, Array]) -> dict[str, Array]:
        blocks = [block for block in self.blocks if block.table.varies == "time" and block.name in sigmas]
        return side_by_side([{"t": b.timing.true_times(self.numbers), b.name: sigmas[b.name][:, 0]} for b in blocks])

    def bound_columns(self) -> dict[str, Array]:
        series: dict[str, tuple[Array, Array]] = {}
        for block in [block for block in self.blocks if block.table.in_time]:
            bounds = zip(("lower", "upper"), _extremes(block, *block.bounds_at(block.times)), strict=True)
            columns = {name: bound for name, bound in bounds if np.isfinite(bound).any()}
            if block.vertices:
                u = self.values[block.name]
                weights = block.space_weights
                columns["min"], columns["max"] = _extremes(block, u, u)
                columns["mean"] = block.team.sum(u @ weights) / block.team.sum(weights.sum())
            times = block.timing.true_times(self.numbers)
            series |= {f"{block.name}.{name}": (times, column) for name, column in columns.items()}
        return _on_common_times(series)

    def _describe(self, block: ControlBlock) -> dict[str, float]:
        u = self.values[block.name]
        timing = block.timing
        low, high = _extremes(block, u, u)
        lower, upper = _extremes(block, block.lower, block.upper)
        in_time = timing.weights(timing.marks.at(self.numbers)) if timing.parameters else block.time_weights
        span = block.upper - block.lower
        near = _AT_A_BOUND * np.where(np.isfinite(span), span, 0)
        parts = ((u <= block.lower + near) | (u >= block.upper - near), u, np.ones(block.shape))
        at_bound, total, whole = block.team.sum([in_time @ part @ block.space_weights for part in parts])
        entry = {"min": low.min(), "max": high.max(), "mean": total / whole, "active": at_bound / whole}
        entry |= {"lower": lower.min(), "upper": upper.max()}
        entry |= {"smoothness": block.smoothness} if block.table.smoothness == "auto" else {}
        return entry | {"value": low.min()} if block.table.varies == "none" else entry

    def summary(self) -> dict[str, dict[str, float]]:
        return {block.name: self._describe(block) for block in self.blocks}


def _start(controls: FoundControls, block: ControlBlock, opening: Array | None) -> Any:
    values = controls.values[block.name]
    timing = block.timing
    if block.vertices:
        return {"file": "summary.json"}
    if not block.table.in_time:
        return float(values[0, 0])
    if timing.stepwise and opening is not None:  # control.csv lacks t = 0, which shorter steps need
        first = np.clip(opening[0], block.lower[0, 0], block.upper[0, 0])
        points = np.column_stack([timing.true_times(controls.numbers), values[:, 0]])
        return {"points": [[0.0, float(first)], *points.tolist()]}
    if not timing.has_knots:
        return {"file": "control.csv", "column": block.name, "time_column": "t"}
    points = np.column_stack([timing.marks.at(controls.numbers)[: len(values)], values[:, 0]])
    return {"points": points.tolist(), "interpolation": block.table.interpolation}


def best_case(case: Case, controls: FoundControls, openings: Inputs, folder: Path) -> str:
    """Writes the case with the found controls as their starts.

    A control that a controller drives keeps its start, which is the feedforward.
    `openings` are the Dirichlet controls at t = 0.
    """
    document = seen_from(case, folder)
    for entry, block in zip(document["control"], controls.blocks, strict=True):
        if block.name not in case.driven:
            entry["start"] = _start(controls, block, openings.get(block.name))
        if block.table.smoothness == "auto":
            entry["smoothness"] = float(block.smoothness)
    return tomli_w.dumps(document)
