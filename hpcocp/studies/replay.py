"""Carries controls from the grids that they were found on to others, also from a results folder."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import sparse

from hpcocp.case.fingerprint import differences, fingerprint
from hpcocp.case.load import load_case
from hpcocp.control.block import ControlBlock
from hpcocp.diagnostics import Code
from hpcocp.discrete.discretisation import Discretisation
from hpcocp.discrete.problem import Problem
from hpcocp.errors import InputError, blame
from hpcocp.expr.arrays import Array
from hpcocp.fem.sampling import interpolation
from hpcocp.output.result import Result
from hpcocp.physics.term import Inputs
from hpcocp.runtime.team import Team
from hpcocp.stepping.recurrence import opening_values
from hpcocp.stepping.scheme import midpoints
from hpcocp.store.ledger import Ledger
from hpcocp.store.restart import Restarts
from hpcocp.studies import iterates


def _means(old: Array, new: Array) -> sparse.csr_array:
    """Takes values between the `old` edges to their means between the `new`. Under pg, even halved steps straddle."""
    edges = np.union1d(old, new)
    rows, columns = (np.searchsorted(each[1:-1], midpoints(edges)) for each in (new, old))
    shares = np.diff(edges) / np.bincount(rows, np.diff(edges))[rows]
    return sparse.csr_array((shares, (rows, columns)), (len(new) - 1, len(old) - 1))


def _rows_on(old: Problem, before: ControlBlock, rows: Array, new: Problem, after: ControlBlock) -> Array:
    """Gives the same function of time: constant on the old steps, or linear if it is a Dirichlet value.

    Such a value's `rows` begin at t = 0.
    """
    if not after.timing.stepwise or old.scheme.stationary:
        return rows
    if before.table.type != "dirichlet":
        return np.asarray(_means(old.scheme.level_times, new.scheme.level_times) @ rows)
    position = np.interp(after.times, np.append(0, before.times), np.arange(len(rows)))
    first = np.minimum(position.astype(int), len(rows) - 2)
    return np.asarray(rows[first] + (position - first)[:, None] * (rows[first + 1] - rows[first]))


def _carried(old: Problem, values: Inputs, new: Problem) -> dict[str, Array]:
    before, after = ({block.name: block for block in problem.controls.blocks} for problem in (old, new))
    in_space = old.space is not new.space and any(before[name].vertices for name in values)
    transfer = interpolation(old.space, new.space, linear=True) if in_space else None
    ramps = [name for name in values if after[name].timing.stepwise and after[name].table.type == "dirichlet"]
    openings = opening_values(old.recurrence(old.start(given=values))) if ramps else {}
    new_values = {}
    for name, rows in values.items():
        if before[name].timing.has_knots and after[name].timing.stepwise:  # a scenario's, on the nominal steps
            rows = before[name].timing.spread(old.case.numbers) @ rows
        if name in ramps:
            rows = np.vstack([openings[name], rows])
        if transfer and (source := before[name].vertices) and (target := after[name].vertices):
            rows = np.array([(transfer @ source.extended(row))[target.nodes] for row in rows])
        new_values[name] = _rows_on(old, before[name], rows, new, after[name])
    return new_values


def carried(old: Problem, values: Inputs, new: Problem) -> Array:
    """Gives the controls of `old` with these `values`, on the grids of `new`."""
    same_grids = old.space is new.space and old.discretisation.has_nodes_of(new.discretisation)
    return new.controls.pack(values if same_grids else _carried(old, values, new))


def stored_run(team: Team, path: Path, stopped: bool = False) -> tuple[Problem, Array]:
    """Gives the problem and the controls of the run in a results folder. One that was `stopped` has its best so far."""
    summary = team.on_root(lambda: Result(path).summary)
    command = summary["command"][0]
    if command == "converge" or (summary["status"] == "interrupted" and not stopped):
        raise InputError("holds no finished run of solve or simulate, so there is nothing to replay.")
    case = team.on_root(lambda: load_case(path / "case.toml", {"output.every": 0}))
    if case.tables.solver.method == "space-time" or (case.tables.time and case.tables.time.loads == "exact"):
        raise InputError('the method space-time, and loads = "exact", cannot be replayed. Use `hpcocp converge`.')
    restarts = Restarts(team, Ledger(path))
    if (point := restarts.latest()) is None:
        raise InputError("has lost its restart points, which hold the controls. Run the case again.")
    keys, _ = team.on_root(lambda: fingerprint(case, command == "simulate"))
    if changes := differences(point.record["problem"], keys):
        raise InputError(f"its case has changed since the run: {'; '.join(changes[:4])}. Run it again.")
    case = replace(case, simulated=command == "simulate")
    problem = Problem(team, case, Discretisation.of_point(team, case, point.record, path), lean=True)
    if case.simulated:
        return problem, first_controls(problem)
    return problem, iterates.result(problem.controls, restarts, point)


def _shapes(problem: Problem) -> dict[str, tuple[object, ...]]:
    """Gives what each control must share with one that it starts from."""
    tables = (block.table for block in problem.controls.blocks)
    return {c.name: (c.type, c.varies, c.on, c.knots, c.segments, c.interpolation) for c in tables}


def _size(problem: Problem, name: str, values: Array) -> float:
    (block,) = (block for block in problem.controls.blocks if block.name == name)
    return float(problem.team.sum(block.integral(np.abs(values))))


def first_controls(problem: Problem, changed: float = 0.1) -> Array:
    """Gives the case's starts. That of a control in space may be the summary.json of an earlier run.

    It warns if this mesh has `changed` such a control's integral by that share.
    """
    team = problem.team
    earlier = problem.case.earlier
    starts: dict[str, Array] = {}
    sizes: dict[str, float] = {}
    for path in dict.fromkeys(earlier.values()):
        with blame(str(path)), team.scope(), team.quietly():
            old, u = stored_run(team, path, stopped=True)
            names = [name for name in earlier if earlier[name] == path]
            for name in names:
                if _shapes(old).get(name) != _shapes(problem)[name]:
                    raise InputError(f"has no control {name} of this type, place and knots to start from.")
            values = old.controls.unpack(u)
            starts |= _carried(old, {name: values[name] for name in names}, problem)
            sizes |= {name: _size(old, name, values[name]) for name in names}
    for name, size in sizes.items():
        if abs((kept := _size(problem, name, starts[name])) - size) > changed * size:
            text = f"keeps {kept / size:.0%} of its integral on this mesh, which is not the one that it was found on"
            team.warn(Code.TOLERANCE_MISSED, f"control.{name}.start: {text}. Use the best.toml of that run.")
    return problem.start(given=starts)
