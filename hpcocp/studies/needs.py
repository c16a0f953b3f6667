"""The memory and disk that a run will need. docs/performance.md compares the estimates with measurements."""

import math
from typing import NamedTuple

from hpcocp.discrete.methods import METHODS, method_for
from hpcocp.discrete.problem import Problem
from hpcocp.discrete.scenario_needs import REMEDY, count_of_groups, footprint, usual_count
from hpcocp.optimize.selector import first_strategy
from hpcocp.output.recorders.recorder import frames
from hpcocp.physics.mechanics import stiffness
from hpcocp.physics.mechanics.spaces import spaces_of
from hpcocp.runtime import machine

_LATE_IMPORTS = 12e6
_WORK_VECTORS = 16
_OTHER_COLUMNS = 5  # of the CSV files: the times, the extremes and the tracking
_VALUE_MEMORY = 110  # bytes for a number on its way to a CSV file
_VALUE_DISK = 18
_FRAME_MEMORY = 2500  # bytes for the description of a frame, in HDF5 and in XDMF
_FRAME_DISK = 1100


class Needs(NamedTuple):
    """What a run needs on this rank, in bytes. `memory` comes on top of what the problem holds already."""

    memory: float
    scratch: float
    results: float
    cause: str  # of most of the memory
    remedy: str
    spare: float = 0.0  # more memory, which the run takes if it is free


def estimate(problem: Problem, optimising: bool) -> Needs:
    """Estimates them, without what only a few solves can tell."""
    space = problem.space
    stepper = problem.stepper
    tables = problem.case.tables
    vector = 8.0 * space.size
    level = 8.0 * stepper.layout.size
    controls = 8.0 * problem.controls.size
    count = len(frames(problem.scheme.nodes, tables.output.every))
    fields = len(stepper.outputs) + optimising + sum(bool(block.vertices) for block in problem.controls.blocks)
    cells = len(space.cell_nodes) * space.degree**space.mesh.dimension
    results = bool(count) * (vector * (3 + count * fields) + 4 * cells * (space.mesh.dimension + 1))
    restart_point = controls if optimising else level
    results += 3 * restart_point  # two are kept, and one is in the making
    # The state, its stages, its tangent for Hessian products, and the adjoint.
    scratch = optimising * (stepper.steps + 1) * (2 * level + (1 + stepper.stage_values) * vector)
    if tables.time and tables.time.has_tolerance and not optimising:
        scratch = (stepper.steps + 1) * vector
    constrained = sum(constraint.size for constraint in problem.state_constraints)
    multipliers = 8.0 * optimising * len(problem.scheme.nodes) * constrained
    method = METHODS[tables.solver.method]
    memory = _LATE_IMPORTS + stepper.solvers.workload.memory(symmetric=tables.equation.velocity is None)
    memory += _WORK_VECTORS * level + controls * (method.control_vectors if optimising else 2)
    memory += optimising * method.trajectories * (stepper.steps + 1) * vector
    if tables.mechanics:
        memory += stiffness.memory(spaces_of(stepper.model.setting).displacement, not stepper.model.solid_grows)
    cause = f"{space.total:,} unknowns in {stepper.steps:,} steps"
    remedy = "Use a coarser mesh, fewer time.steps or more nodes"
    # Rank 0 writes the tables and describes the frames.
    columns = len(problem.probes.names) * len(stepper.outputs) + 3 * len(problem.sets) + _OTHER_COLUMNS
    values = len(problem.scheme.nodes) * columns
    is_writer = problem.team.rank == 0
    records = _VALUE_MEMORY * values + _FRAME_MEMORY * count if is_writer else 8 * values
    results += is_writer * (_VALUE_DISK * values + _FRAME_DISK * count)
    if records > memory:
        cause = f"the results of {stepper.steps:,} steps, with {columns:,} columns and {count:,} frames"
        remedy = "Use fewer time.steps or output.probes, raise output.every"
    # Each of three iterates has its excesses and its multipliers.
    needs = Needs(memory + records, scratch + 6 * multipliers, results + 3 * multipliers, cause, remedy)
    return _with_scenarios(needs, problem, optimising) if problem.case.uncertain else needs


def _with_scenarios(nominal: Needs, problem: Problem, optimising: bool) -> Needs:
    """Adds the scenarios that the optimiser holds, and the one run at a time that each group makes for a survey."""
    team = problem.team
    groups = count_of_groups(problem)
    each = footprint(problem, groups, optimising)
    count = optimising * usual_count(problem)
    in_a_group = math.ceil(count / groups)
    memory = each.mesh + each.of_run + in_a_group * each.held
    states = 8.0 * (problem.stepper.steps + 1) * problem.stepper.layout.size
    scratch = (1 + count) * nominal.scratch + groups * states
    needs = nominal._replace(memory=nominal.memory + memory, scratch=scratch, spare=in_a_group * each.spare)
    if optimising and team.any(memory > nominal.memory):
        return needs._replace(cause=f"some {count} scenarios of {problem.space.total:,} unknowns", remedy=REMEDY)
    return needs


def peak_memory(problem: Problem, optimising: bool) -> float:
    """Estimates the most memory that this rank holds in a whole run."""
    solver = problem.case.tables.solver
    method = method_for(problem.case, problem.stepper.model) if optimising else METHODS[solver.method]
    needs = estimate(problem, optimising)
    planned = machine.resident_bytes() + needs.memory
    if problem.case.uncertain:
        planned += max(min(needs.spare, machine.free_memory(problem.team) / problem.team.size - needs.memory), 0)
    peak = machine.peak_bytes()
    if optimising and method.selects:
        reduced = problem.reduced(constrained=True)
        counted = 8.0 * method.control_vectors * problem.controls.size
        planned += max(first_strategy(reduced, solver).memory(reduced) - counted, 0)
    return max(peak, planned)
