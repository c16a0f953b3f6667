"""The memory and disk that a run will need. docs/performance.md compares the estimates with measurements."""

import math
from dataclasses import dataclass

from hpcocp.driver.problem import Problem
from hpcocp.output.recorder import frames

_PROGRAM_BYTES = 190e6


@dataclass(frozen=True)
class Needs:
    """In bytes, on this rank."""

    memory: float
    scratch: float
    results: float


def estimate(problem: Problem, optimising: bool) -> Needs:
    space, model, tables = problem.space, problem.model, problem.case.tables
    vector, controls = 8.0 * space.size, 8.0 * problem.controls.size
    count = len(frames(problem.scheme.nodes, tables.output.every))
    fields = len(model.observables) + optimising + sum(bool(block.vertices) for block in problem.controls.blocks)
    cells = len(space.cell_nodes) * space.degree**space.mesh.dimension
    results = bool(count) * (vector * (3 + count * fields) + 4 * cells * (space.mesh.dimension + 1))
    results += 3 * (controls if optimising else vector * model.blocks)  # two restart points, and the one in the making
    # The state, its tangent for Hessian products, and the adjoint.
    scratch = optimising * vector * (model.steps + 1) * (2 * model.blocks + 1)
    multipliers = 8.0 * optimising * len(problem.scheme.nodes) * sum(limit.size for limit in problem.limits)
    scratch, results = scratch + multipliers, results + 3 * multipliers
    memory = _PROGRAM_BYTES + 150 * cells + 30 * controls * optimising + math.ceil(12 * model.workload.factor_entries)
    return Needs(memory, scratch, results)
