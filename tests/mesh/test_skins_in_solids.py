"""Distances in curved solids, where most cells interpolate them, against closed forms."""

import numpy as np
from pytest import approx
from round_bodies import BALL, body

import hpcocp
from hpcocp.case.case import formulas
from hpcocp.expr.formula import DISTANCE
from hpcocp.fem.assembly import Integrand, assemble_load
from hpcocp.fem.element import quadrature
from hpcocp.fem.space import Space
from hpcocp.mesh.build import mesh_of

DEPTH = DISTANCE + "boundary"


def ball(run, team, source):
    case = hpcocp.load_case({"mesh": {"file": body(run, BALL, 0.35), "degree": 2}, "equation": {"source": source}})
    return mesh_of(team, case), case


def test_cubics_give_the_depth_but_for_its_kink_at_the_centre(run, team):
    mesh, _ = ball(run, team, 'distance("boundary")')
    at = mesh.variables(frozenset([*"xyz", DEPTH]), mesh.everywhere, quadrature(3, 4)[0])
    assert at[DEPTH] == approx(1 - np.sqrt(at["x"] ** 2 + at["y"] ** 2 + at["z"] ** 2), rel=5e-3, abs=1e-3)
    is_interpolated = mesh.are_interpolated(frozenset([DEPTH]), mesh.everywhere)
    assert team.sum(is_interpolated.sum()) > team.sum((~is_interpolated).sum()) > 0


def test_a_skin_on_a_ball_gives_its_heat(run, team):
    """The integral of 4 pi (1 - d)^2 exp(-d / delta) is 4 pi delta (1 - 2 delta + 2 delta^2)."""
    mesh, case = ball(run, team, 'exp(-distance("boundary") / 0.03)')
    skin = next(formula for formula in formulas(case.tables) if DEPTH in formula.symbols)
    load = assemble_load(Space(mesh, 2), [Integrand(skin, mesh.everywhere, subdivided=True)], {})
    assert team.sum(load.sum()) == approx(4 * np.pi * 0.03 * (1 - 0.06 + 0.0018), rel=2e-3)
