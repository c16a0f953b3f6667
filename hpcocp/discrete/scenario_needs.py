"""How the ranks share the scenarios of an uncertain case, and what room those take."""

from dataclasses import replace
from typing import NamedTuple

from hpcocp.discrete.problem import Problem
from hpcocp.hessians import tangent_space
from hpcocp.hessians.full_model import PROJECTED_TANGENTS
from hpcocp.physics.mechanics import stiffness
from hpcocp.physics.mechanics.spaces import spaces_of
from hpcocp.runtime import machine

# Measured on jobs/platen.toml.
_MESH_BYTES = 60  # for each node of each cell
_MATRICES = 4  # of a model, beside one for each of its nonlinear terms
_VECTORS = 24
_FILES = 16  # that a scenario has open, and so many more for each of its constraints

REMEDY = "Leave fewer parameters uncertain, use a coarser mesh or more nodes"


class Footprint(NamedTuple):
    """The bytes of one scenario on each rank of its group."""

    mesh: float  # once for all scenarios of the group, unless it is the only group
    model: float
    solvers: float  # their factorisations, which a scenario that is sparing has only during a sweep
    basis: float  # of a nonlinear model's tangents
    patterns: float  # the projections on that basis, which a scenario that is sparing does not keep either

    @property
    def of_run(self) -> float:
        """That of a survey's run."""
        return self.model + self.solvers

    @property
    def held(self) -> float:
        """What the optimiser must keep of each scenario."""
        return self.model + self.basis

    @property
    def spare(self) -> float:
        """What it keeps if there is room."""
        return self.solvers + self.patterns


def footprint(problem: Problem, groups: int, optimising: bool) -> Footprint:
    """Estimates it from the nominal problem."""
    team, space, stepper = problem.team, problem.space, problem.stepper
    ranks = team.size // groups
    work = replace(stepper.solvers.workload, ranks=ranks)
    terms = len(stepper.model.nonlinear_storage) + len(stepper.model.nonlinear_fluxes)
    # Those of this rank of the world:
    mesh = _MESH_BYTES * space.cell_nodes.size * (groups > 1)
    model = 8.0 * _VECTORS * stepper.layout.size + (_MATRICES + terms) * work.matrix_bytes / team.size
    if problem.case.tables.mechanics:
        model += stiffness.memory(spaces_of(stepper.model.setting).displacement, not stepper.model.solid_grows)
    basis = whole = 0.0
    if optimising and not stepper.linear:
        with team.scope():
            reduced = problem.reduced(constrained=True)
            if not PROJECTED_TANGENTS.objection(reduced):
                basis = 8.0 * space.size * tangent_space.planned(reduced)
                whole = PROJECTED_TANGENTS.memory(reduced)
    mesh, model, basis, whole = team.sum([mesh, model, basis, whole]) / ranks
    solvers = work.memory(symmetric=problem.case.tables.equation.velocity is None)
    return Footprint(mesh, model, solvers, basis, whole - basis)


def usual_count(problem: Problem) -> int:
    """Gives about how many scenarios the optimiser will hold: two for each parameter, and two for each limit."""
    assert problem.case.uncertain
    limits = sum(not constraint.weight for constraint in problem.state_constraints)
    return max(2 * len(problem.case.uncertain), 3) + 2 * limits


def count_of_groups(problem: Problem, fewest_unknowns: int = 10_000, most_unknowns: int = 300_000) -> int:
    """Scenarios need no communication, so ranks share a mesh only if there are more ranks than scenarios.

    Even then each must have `fewest_unknowns`. A mesh with more than `most_unknowns` for each is shared anyway, and so
    is one whose copies would take over half of the free memory. A control in space lies on the one mesh of all ranks.
    """
    team, unknowns = problem.team, problem.space.total
    if team.size == 1 or any(block.vertices for block in problem.controls.blocks):
        return 1
    in_a_group = max(min(team.size // usual_count(problem), unknowns // fewest_unknowns), -(-unknowns // most_unknowns))
    count = max(team.size // in_a_group, 1)
    free = machine.free_memory(team) / team.size
    while count > 1 and (each := footprint(problem, count, optimising=False)).mesh + each.of_run > free / 2:
        count //= 2
    return count


def make_room(problem: Problem, groups: int, new: int, in_all: int, usable: float = 0.8) -> int:
    """Prepares this rank's group for so many `new` scenarios, and tells how many of them need not be sparing."""
    team = problem.team
    machine.allow_open_files(1024 + _FILES * in_all * (1 + len(problem.state_constraints)))
    each = footprint(problem, groups, optimising=True)
    needed = new * each.held + each.of_run
    machine.require_memory(team, needed, f"{in_all} scenarios of {problem.space.total:,} unknowns", REMEDY)
    left = usable * machine.free_memory(team) / team.size - needed - each.patterns
    return int(min(max(left, 0) / each.spare, new))
