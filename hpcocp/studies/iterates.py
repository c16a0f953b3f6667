"""An optimisation's part of a restart point: the current control with its multipliers, and the best feasible one."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hpcocp.control.block import ControlBlock
from hpcocp.control.space import Controls
from hpcocp.expr.arrays import Array
from hpcocp.fem.vertices import VertexSet
from hpcocp.functional.reduced import ReducedFunctional, is_constrained
from hpcocp.functional.scenarios import ScenarioFunctional
from hpcocp.functional.structure import structure_of
from hpcocp.goals.multipliers import Multipliers, stored
from hpcocp.optimize.learnt import Learnt
from hpcocp.optimize.progress import Progress
from hpcocp.store import upgrade
from hpcocp.store.restart import RestartPoint, Restarts, Stored

_CURRENT = "control"
_BEST = "best"
CALMEST = "calmest"  # the result, where it is not the optimum that the search has found
_ROWS = "rows"
_LEARNT = "learnt"


class Saved(NamedTuple):
    """A control with its multipliers, and what the loop had learnt when it got there."""

    u: Array
    multipliers: Sequence[Multipliers] = ()
    control_multipliers: Array | None = None
    learnt: Learnt | None = None


def of_controls(controls: Controls, u: Array, prefix: str = _CURRENT) -> dict[str, Stored]:
    inputs = controls.unpack(u)
    return {
        f"{prefix}.{b.name}": Stored(inputs[b.name], b.vertices.slabs) if b.vertices else Stored(inputs[b.name].T)
        for b in controls.blocks
    }


def _names(reduced: ReducedFunctional) -> list[str]:
    """Gives those under which the multipliers of the state constraints are stored."""
    if isinstance(reduced, ScenarioFunctional):
        pairs = zip(reduced.state_constraints, reduced.places, strict=True)
        return [f"scenario{index}.{constraint.case_key}" for constraint, (index, _) in pairs]
    return [constraint.key for constraint in reduced.state_constraints]


def to_save(reduced: ReducedFunctional, progress: Progress) -> tuple[dict[str, Any], dict[str, Stored]]:
    current = progress.current
    best = progress.best
    arrays = of_controls(reduced.controls, current.u)
    multipliers = dict(zip(_names(reduced), current.multipliers, strict=False))
    arrays |= {name: stored(m.constraint, m.table) for name, m in multipliers.items()}
    if current.control_multipliers is not None and len(current.control_multipliers):
        arrays[_ROWS] = Stored(current.control_multipliers[None])
    if is_constrained(reduced) and best.u is not current.u and best.state.feasible:
        arrays |= of_controls(reduced.controls, best.u, _BEST)
    record: dict[str, Any] = {
        "gradient_scale": progress.judge.reference,
        "multipliers": {name: {"allowance": m.allowance, "stiffness": m.stiffness} for name, m in multipliers.items()},
    }
    if learnt := progress.learnt:
        record[_LEARNT] = {"numbers": learnt.numbers, "vectors": len(learnt.vectors)}
        for index, vector in enumerate(learnt.vectors):
            arrays |= of_controls(reduced.controls, vector, f"{_LEARNT}{index}")
    return record, arrays


def saved_control(controls: Controls, restarts: Restarts, point: RestartPoint, prefix: str = _CURRENT) -> Array:
    def values(name: str, block: ControlBlock) -> Array:
        def read(vertices: VertexSet) -> Array:
            rows = np.empty((block.shape[0], len(vertices.weights)))
            restarts.load(point, {name: Stored(rows, vertices.slabs)})
            return rows

        if block.vertices:
            return upgrade.control_in_space(block.vertices, point.arrays[name]["columns"], read)
        column = np.empty(block.shape)
        restarts.load(point, {name: Stored(column.T)})
        return column

    return controls.pack({block.name: values(f"{prefix}.{block.name}", block) for block in controls.blocks})


def has(point: RestartPoint, prefix: str) -> bool:
    """Tells whether it holds controls under this name."""
    return any(name.startswith(f"{prefix}.") for name in point.arrays)


def result(controls: Controls, restarts: Restarts, point: RestartPoint) -> Array:
    """Gives the controls that a run would have ended with."""
    prefix = next(prefix for prefix in (CALMEST, _BEST, _CURRENT) if has(point, prefix))
    return saved_control(controls, restarts, point, prefix)


def load(reduced: ReducedFunctional, restarts: Restarts, point: RestartPoint) -> list[Saved]:
    """Gives the best feasible control if that is another one, and then the current one."""
    controls = reduced.controls
    control = partial(saved_control, controls, restarts, point)
    multipliers = []
    for name, constraint in zip(_names(reduced), reduced.state_constraints, strict=True):
        if name in point.arrays:
            scratch = reduced.scratch if isinstance(reduced, ScenarioFunctional) else structure_of(reduced).scratch
            table = scratch.table(len(constraint.times), constraint.size)
            restarts.load(point, {name: stored(constraint, table)})
            multipliers.append(Multipliers(constraint, table, **point.record["multipliers"].get(name, {})))
    control_multipliers = np.empty(point.arrays[_ROWS]["columns"]) if _ROWS in point.arrays else None
    if control_multipliers is not None:
        restarts.load(point, {_ROWS: Stored(control_multipliers[None])})
    learnt = None
    if entry := point.record.get(_LEARNT):
        learnt = Learnt(entry["numbers"], [control(f"{_LEARNT}{index}") for index in range(entry["vectors"])])
    current = Saved(control(_CURRENT), multipliers, control_multipliers, learnt)
    return [Saved(control(_BEST)), current] if has(point, _BEST) else [current]
