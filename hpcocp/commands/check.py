"""The check command: all that can be known of a case or a mesh without solving."""

from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from hpcocp.case.case import Case
from hpcocp.case.readout import Readout
from hpcocp.case.schema.tables import DRAWINGS
from hpcocp.case.uncertain import outer_values
from hpcocp.diagnostics import Code
from hpcocp.discrete.discretisation import Discretisation
from hpcocp.discrete.methods import method_for
from hpcocp.discrete.problem import Problem
from hpcocp.discrete.scenarios import problem_at
from hpcocp.errors import InputError, blame
from hpcocp.expr.arrays import Array
from hpcocp.functional.taylor import taylor_tests
from hpcocp.mesh.build import read_part, source_of
from hpcocp.mesh.mesh import Mesh
from hpcocp.mesh.sources import MeshSource
from hpcocp.mesh.sources.drawing import Drawing
from hpcocp.mesh.survey import describe
from hpcocp.runtime.team import Team
from hpcocp.studies import needs
from hpcocp.studies.accuracy.remedies import Remedies
from hpcocp.studies.accuracy.rounds import Round
from hpcocp.studies.replay import first_controls


def check_mesh(team: Team, path: Path) -> dict[str, Any]:
    part = read_part(team, path)
    mesh = Mesh(team, part.scaled(part.unit or 1), scale=part.unit or 1, curved=True)
    mesh.add_built_in_sets()
    mesh.view_from_options()
    drawing = Drawing(path) if path.suffix.lower() in DRAWINGS else None
    if part.unit and not drawing:
        text = f"states that its unit of length is {part.unit:g} m, so these measures are converted to metres."
        team.warn(Code.INPUT_READ_AS, f"{path.name}: {text}")
    if part.axisymmetric:
        text = "has axisymmetric elements. These measures are those of the flat section, which a case turns."
        team.warn(Code.INPUT_READ_AS, f"{path.name}: {text}")
    return describe(mesh) | _centres(mesh, drawing) | {"warnings": team.warnings}


def _centres(mesh: Mesh, source: MeshSource | None) -> dict[str, Any]:
    """The centroids of a drawing's sets tell which solid or face a number stands for."""
    if not isinstance(source, Drawing):
        return {}
    centres = mesh.team.on_root(source.centres)
    for sets in centres.values():
        sets |= {name: [centre[axis] * mesh.scale for axis in mesh.part.axes] for name, centre in sets.items()}
    return {"centres": centres}


def _first_problem(team: Team, case: Case, lean: bool) -> Problem:
    """Open grids are refined until nothing refuses them, as in a run. All ranks must read the meshes on the way."""

    def new_mesh() -> Path:
        return team.on_root(lambda: Path(folders.enter_context(TemporaryDirectory(dir=".")), "mesh.xdmf"))

    def make(planned: Round) -> Problem:
        problem = Problem(team, case, planned.discretisation, lean=lean)
        for values in outer_values(case.uncertain, case.uncertain.reach) if case.uncertain else ():
            with team.scope(), team.quietly():
                problem_at(problem, values, lean=lean)  # for its mistakes
        return problem

    with ExitStack() as folders:
        return Remedies(case, new_mesh).made(Round(Discretisation.of(team, case)), make)


def _uncertain_facts(problem: Problem, start: Array, derivatives: bool) -> dict[str, Any]:
    from hpcocp.studies.uncertain import figures, mean_objective  # slow to import

    assert problem.case.uncertain
    facts: dict[str, Any] = {"uncertain": figures.parameters(problem.case.uncertain)}
    if derivatives:
        facts["derivatives"] = mean_objective.MeanObjective(problem, None).taylor_tests(start)
    return facts


def check_case(team: Team, case: Case, derivatives: bool) -> dict[str, Any]:
    with blame(case.source):
        if case.unknowns:
            method_for(case)
        elif derivatives:
            raise InputError("control: the case has no [[control]], so --derivatives has nothing to test.")
        optimising = bool(case.unknowns)
        problem = _first_problem(team, case, optimising)
        team.units = Readout(case.document, problem.mesh.dimension, problem.mesh.axisymmetric)
        start = first_controls(problem)  # for its mistakes and warnings too
        if problem.control_constraints:
            problem.control_constraints.refuse_contradictions(start)
        need = needs.estimate(problem, optimising)
        facts = describe(problem.mesh) | {
            "unknowns": problem.space.total,
            "steps": problem.scheme.intervals,
            "open": ["mesh"] * case.tables.has_open_mesh + ["steps"] * case.tables.has_open_steps,
            "ranks": team.size,
            "memory_mb": round(team.max(needs.peak_memory(problem, optimising)) / 2**20, 1),
            "disk_mb": round(team.sum(need.scratch + need.results) / 2**20, 1),
        }
        facts |= _centres(problem.mesh, source_of(team, case))
        if case.uncertain:
            facts |= _uncertain_facts(problem, start, derivatives)
        elif derivatives:
            facts["derivatives"] = taylor_tests(problem.reduced(nodal=True), problem.state_constraints, start)
        return facts | {"warnings": team.warnings}
