"""Whether a shared basis can serve a case, and how large it may grow before the full model is quicker.

Prices are microseconds on one core, fitted to jobs/heaters.toml. No clock is read, and the ranks play no part.
"""

from pathlib import Path

import numpy as np

from hpcocp.case.schema.tables import Solver
from hpcocp.discrete.problem import Problem
from hpcocp.stepping.linear import LinearSystem

_FLOPS = 30_000  # in a microsecond, in products of large matrices
_BYTES = 2e9  # of the basis on each rank,
_SCENARIO_BYTES = 100e6  # and of one scenario's maps and coefficients


def can_serve(problem: Problem, scratch: Path) -> bool:
    """A tolerance below the default asks for more digits than the basis gives."""
    stepper = problem.stepper
    if not (stepper.linear and stepper.plain) or stepper.first_arrival or stepper.sensors or stepper.model.second_order:
        return False
    if any(block.vertices for block in problem.controls.blocks):
        return False
    if problem.case.tables.solver.tolerance < Solver.model_fields["tolerance"].default:
        return False
    with problem.team.scope():
        return LinearSystem(problem.sweeps(scratch)).separates


def most_vectors(problem: Problem, optimising: bool, ranks: int, gain: float = 1.3, checks: int = 3) -> int:
    """Gives the largest basis with which all scenarios take 1 / `gain` of the time, or 0. A group has these `ranks`."""
    assert problem.case.uncertain
    stepper, work = problem.stepper, problem.stepper.solvers.workload
    n, steps, stages = work.unknowns, stepper.steps, len(problem.scheme.stages)
    parameters = len(problem.case.uncertain)
    runs = 7 * (parameters + 1) + optimising * 15 * (parameters + 1)  # of the surveys, and the optimiser's sweeps
    solve = 5e-4 * work.factor_entries + 0.02 * n
    factor = solve * (10 if work.refactored else 1.2 * n ** (1 / 3))
    either = 10_000 + n + 100 * steps  # to build a scenario, and to follow its goals
    full = either + 4 * n + work.matrices * factor + steps * stages * (solve + 50)

    k = np.arange(1, min(n // 2, 1000) + 1)
    kinds = min(work.matrices, steps)
    dense = kinds * stages * 4 * k**3 / _FLOPS + steps * (stages * 50 + k**2 / 2000)
    projected = either + dense + steps * 2 * k * n / _FLOPS
    building = 2 * factor + k * solve + 20 * k**2 * n / _FLOPS + k * (either + 2 * dense) / 16
    pays = gain * (building + runs * projected + checks * full) < runs * full
    fits = (8 * k * n / ranks <= _BYTES) & (8 * k * (kinds * stages * k + steps) <= _SCENARIO_BYTES)
    return int(k[pays & fits].max(initial=0))
