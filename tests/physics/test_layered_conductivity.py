"""Layers that follow a boundary, against closed forms."""

from functools import partial

import numpy as np
import pytest
from pytest import approx
from round_bodies import ANNULUS, body
from support import box

import hpcocp
from hpcocp.mesh import curves
from hpcocp.mesh.build import mesh_of
from hpcocp.mesh.layers import Normals, rounded
from hpcocp.studies.accuracy import companions

WOUND = {
    "equation": {"conductivity": {"along": 100, "across": 1, "follows": "bore"}},
    "boundary": [{"on": "bore", "type": "neumann", "value": 1}, {"on": "rim", "type": "dirichlet", "value": 0}],
}


def normals(corners, points):
    """Gives n n' at the points, for flat facets."""
    n = Normals(*rounded(np.array(corners, float)))(np.array(points, float)).T
    return n[:, :, None] * n[:, None, :]


def along(*directions):
    n = np.array(directions) / np.linalg.norm(directions, axis=1, keepdims=True)
    return n[:, :, None] * n[:, None, :]


@pytest.mark.parametrize(("order", "tolerance"), [(2, 2e-3), (1, 0.02)])
def test_a_wound_ring_feels_only_the_conductivity_across(run, order, tolerance):
    """T = ln(2 / r). The polygon of flat facets is a little smaller than the ring."""
    result = run.simulate({"mesh": {"file": body(run, ANNULUS, 0.3, order=order), "degree": 2, "scale": 1}, **WOUND})
    assert result.summary["state"]["max"] == approx(np.log(2), rel=tolerance)


def test_bubbles_see_that_linear_elements_lock(run, monkeypatch):
    monkeypatch.setattr(companions, "Settings", partial(companions.Settings, cheap=0, bearable=0, unbearable=0))
    mesh = {"file": body(run, ANNULUS, 0.1, order=1), "degree": 1, "scale": 1}
    summary = run.simulate({"mesh": mesh, "output": {"accuracy": True}, **WOUND}).summary
    error = np.log(2) - summary["state"]["max"]
    assert summary["accuracy"]["companion"] == "bubbles" and 0.8 < summary["accuracy"]["state"]["max"] / error < 2


def test_heat_that_goes_round_feels_only_the_conductivity_along(run):
    """T = cos(angle) solves it, with the source along * cos(angle) / r^2."""
    equation = {"source": "100 * x / (x^2 + y^2)^1.5 + 0.1 * x / sqrt(x^2 + y^2)", "reaction": 0.1}
    case = {"mesh": {"file": body(run, ANNULUS, 0.4), "scale": 1}, "equation": WOUND["equation"] | equation}
    assert run.simulate(case).summary["state"]["max"] == approx(1, rel=0.01)


def test_refinement_leaves_the_layers_of_a_polygon_radial(run, team):
    mesh = mesh_of(team, hpcocp.load_case({"mesh": {"file": body(run, ANNULUS, 0.5, order=1), "refine": 2}, **WOUND}))
    nx, ny = (component.value for component in mesh.layer_normals["bore",])
    at = mesh.variables(frozenset([nx, ny, "x", "y"]), mesh.everywhere, curves.lattice(2, 2))
    off = np.abs(at[nx] * at["y"] - at[ny] * at["x"]) / np.hypot(at["x"], at["y"])
    assert off.max() < 0.04  # the facets' own normals are off by 0.24


def test_layers_bend_round_a_corner_and_go_straight_on_beyond_a_rim():
    corner = [[[0, 0], [-1, 0]], [[0, 0], [0, -1]]]
    points = [[0.3, 0.4], [-2, 0.1], [0.1, -3], [-0.5, -0.1], [-0.1, -0.5]]
    assert normals(corner, points) == approx(along([3, 4], [0, 1], [1, 0], [0, 1], [1, 0]))
    roof = [[[0, 0, 0], [0, 0, 1], [-1, 0, 0]], [[0, 0, 0], [0, 0, 1], [0, -1, 0]]]
    points = [[0.3, 0.4, 0.5], [0.3, 0.4, 5], [-3, 0.1, -1]]
    assert normals(roof, points) == approx(along([3, 4, 0], [3, 4, 0], [0, 1, 0]))


def test_a_strip_of_flat_facets_is_rounded_only_about_its_axis():
    angles = np.linspace(0, np.pi / 2, 6)
    low, high = (np.column_stack([np.cos(angles), np.sin(angles), np.full(6, z)]) for z in (0, 2))
    strip = [*zip(low[:-1], low[1:], high[1:], strict=True), *zip(low[:-1], high[:-1], high[1:], strict=True)]
    points = np.random.default_rng(0).uniform(0.2, 1.8, (50, 3))
    assert normals(strip, points) == approx(along(*points * [1, 1, 0]), abs=0.015)


def test_a_slight_kink_between_two_planes_stays_a_kink():
    """Each leg keeps its own normal up to the kink of 30 degrees. Outside of it the layers bend round."""
    leg, across = np.array([[np.sqrt(3), 1], [-1, np.sqrt(3)]]) / 2
    line = np.array([[-2, 0], [-1, 0], [0, 0], leg, 2 * leg])
    points = np.array([[-0.1, 0.01], 0.1 * leg + 0.01 * across, [0.1, -1]])
    expected = np.array([[0, 1], across, [0.1, -1]])
    assert normals(np.stack([line[:-1], line[1:]], axis=1), points) == approx(along(*expected))
    grid = np.array([np.column_stack([line, np.full(5, z)]) for z in range(3)])
    halves = [np.stack([grid[:-1, :-1], third, grid[1:, 1:]], axis=2) for third in (grid[1:, :-1], grid[:-1, 1:])]
    found = normals(np.reshape(halves, (-1, 3, 3)), np.column_stack([points, [0.1, 1.9, 0.7]]))
    assert found == approx(along(*np.pad(expected, [(0, 0), (0, 1)])))


def test_flat_layers_by_region_with_units_and_in_temperature(run):
    """In series: 1 W/m^2 passes k = 2 to 0.25 K, and then k = 1 + T, whose integral rises by 0.5."""
    layers = {"along": "0.05 W/mm/K", "across": "1 + T", "follows": "top"}
    case = {
        "parameters": {"top": "3 mm"},
        "mesh": box(2, 8, regions={"across": "y > 0.5"}, boundaries={"top": "y > 0.999"}),
        "equation": {"conductivity": {"domain": 2, "across": layers}},
        "boundary": [{"on": "top", "type": "neumann", "value": 1}, {"on": "ymin", "type": "dirichlet", "value": 0}],
    }
    assert run.simulate(case).summary["state"]["max"] == approx(np.sqrt(1.25**2 + 1) - 1)


@pytest.mark.parametrize(
    ("conductivity", "words"),
    [
        ({"along": 5, "across": 1}, "layers need follows too"),
        ({"along": 5, "follows": "xmin"}, "conductivity.across: is missing"),
        ({"along": 5, "across": 0, "follows": "xmin"}, "conductivity.across: must be above 0"),
        ({"along": 5, "across": "x - 0.5", "follows": "xmin"}, "conductivity.across"),
        ({"along": 5, "across": 1, "follows": "xmni"}, "conductivity.follows: the mesh has no boundary"),
        ({"domain": {"along": 5, "across": 1, "follows": "domain"}}, 'domain.follows: "domain" is a region'),
    ],
)
def test_one_mistake_gives_one_message(run, conductivity, words):
    case = {"mesh": box(2, 2), "equation": {"conductivity": conductivity, "reaction": 1}}
    message = run.refusal(case, command="simulate")
    assert words in message and "\n" not in message
