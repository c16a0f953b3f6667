"""The degrees of the elements that a case may have, and the one that it starts with."""

from hpcocp.case.case import Case
from hpcocp.discrete.methods import HIGHER_DEGREES, METHODS
from hpcocp.mesh.build import has_curves
from hpcocp.mesh.sources import MeshSource
from hpcocp.runtime.team import Team

_HIGHEST = 3


def stated_degree(case: Case) -> int:
    """Gives the degree of the case's method, or its mesh.degree, which is 1 if it is left out."""
    return METHODS[case.tables.solver.method].degree or case.tables.mesh.degree


def _prefers_linear_elements(case: Case) -> bool:
    """Higher elements cannot be lumped, and they ring at a melting front, where they gain no order."""
    tables = case.tables
    is_lumped = tables.equation.lumped or (tables.safeguards and tables.safeguards.lumped)
    is_refused = not METHODS[tables.solver.method].takes(HIGHER_DEGREES)
    return bool(is_refused or is_lumped or tables.equation.latent_heat is not None)


def first_degree(team: Team, case: Case, source: MeshSource) -> int:
    """Gives the degree that the method or the case names, or else 2 where that suits.

    It suits a mesh that hpcocp makes, and a file with curves, whose nodes are then the file's own. It suits a file
    with layers too: linear elements cannot follow curved ones, so they feel the conductivity along them across as well.
    """
    mesh = case.tables.mesh
    if mesh.given("degree") or _prefers_linear_elements(case):
        return stated_degree(case)
    return 2 if mesh.is_open or (mesh.file and case.tables.equation.layers) or has_curves(team, case, source) else 1


def highest_degree(case: Case) -> int:
    """Gives the degree up to which refinement may raise it. Under [accuracy], one that is named is only the start."""
    is_kept = case.tables.mesh.given("degree") and not case.tables.accuracy
    return stated_degree(case) if is_kept or _prefers_linear_elements(case) else _HIGHEST
