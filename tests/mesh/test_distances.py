"""The distance from a boundary, against closed forms and a search through all facets."""

import numpy as np
import pytest
from pytest import approx
from round_bodies import ANNULUS, BALL, body
from support import box

import hpcocp
from hpcocp.expr.formula import DISTANCE
from hpcocp.mesh import curves
from hpcocp.mesh.build import mesh_of
from hpcocp.mesh.nearest import Surface

COOLED = [{"on": "boundary", "type": "robin", "transfer": 1, "ambient": 0}]


def heat(run, mesh, source):
    case = {"mesh": mesh, "equation": {"source": source}, "boundary": COOLED}
    return run.simulate(case).summary["energy"]["sources"]


@pytest.mark.parametrize("dimension", [2, 3])
def test_no_point_of_any_facet_is_nearer(dimension):
    """The facets are of all sizes and shapes, and are searched on a fine lattice."""
    random = np.random.default_rng(1)
    sizes = np.geomspace(1e-3, 1, 150)[:, None, None]
    corners = random.normal(size=(150, 1, dimension)) + sizes * random.normal(size=(150, dimension, dimension))
    surface = Surface(corners, np.zeros((150, 2 * dimension - 3, dimension)))
    points = random.normal(size=(100, dimension)) * np.geomspace(0.5, 30, 100)[:, None]
    facets, feet = surface.feet(points)
    found = np.linalg.norm(points - surface.places(facets, feet), axis=1)
    lattice = (curves.lattice(dimension - 1, 20) @ corners).reshape(-1, dimension)
    searched = np.linalg.norm(points[:, None] - lattice, axis=2).min(axis=1)
    assert feet.min() > -1e-12 and (found <= searched + 1e-12).all()


def test_far_from_many_facets():
    """A cylinder's wall of 16,000 triangles is within 2e-4 of the true one, from its axis to far beyond its rim."""
    angles, heights = np.meshgrid(np.linspace(0, 2 * np.pi, 201), np.linspace(0, 1, 41))
    grid = np.stack([np.cos(angles), np.sin(angles), heights], axis=2)
    halves = [np.stack([grid[:-1, :-1], third, grid[1:, 1:]], axis=2) for third in (grid[1:, :-1], grid[:-1, 1:])]
    surface = Surface(np.reshape(halves, (-1, 3, 3)), np.zeros((16000, 3, 3)))
    points = np.random.default_rng(2).normal(size=(2000, 3))
    found = np.linalg.norm(points - surface.places(*surface.feet(points)), axis=1)
    beyond = points[:, 2] - np.clip(points[:, 2], 0, 1)
    assert found == approx(np.hypot(np.hypot(*points[:, :2].T) - 1, beyond), abs=3e-4)


def test_the_depth_in_a_curved_ball(run, team):
    """The chords are off by 0.03."""
    case = {"mesh": {"file": body(run, BALL, 0.5), "degree": 2}, "equation": {"source": 'distance("boundary")'}}
    mesh = mesh_of(team, hpcocp.load_case(case))
    at = mesh.variables(frozenset([*"xyz", DISTANCE + "boundary"]), mesh.everywhere, curves.lattice(3, 3))
    assert at[DISTANCE + "boundary"] == approx(1 - np.sqrt(at["x"] ** 2 + at["y"] ** 2 + at["z"] ** 2), abs=1.5e-3)


@pytest.mark.parametrize(
    ("mesh", "source", "total"),
    [
        (box(2), 'exp(-distance("xmax") / 1e-4)', 1e-4),
        (box(1, 1), 'distance("boundary") > 0.25', 0.25),  # all vertices are on the boundary
        (box(2, 2, 2), 'exp(-distance("zmin") / 30[mm])', 0.03),
        (box(2, 2, axisymmetric=True), 'distance("boundary") < 0.01', np.pi * (1 - 0.99**2 * 0.98)),
        # A strip, and a quarter of a disc at its end:
        (box(4, 4, boundaries={"half": "(y < 1e-9) * (x < 0.5)"}), 'distance("half") < 0.1', 0.05 + np.pi / 400),
    ],
)
def test_a_skin_gives_its_heat(run, mesh, source, total):
    assert heat(run, mesh, source) == approx(total, rel=4e-3)


def test_a_skin_thinner_than_the_bulge_of_its_facets(run):
    """On a bore of radius 1 it gives 2 pi delta (1 + delta)."""
    mesh = {"file": body(run, ANNULUS, 0.5), "degree": 2}
    assert heat(run, mesh, 'exp(-distance("bore") / 0.005)') == approx(2 * np.pi * 0.005 * 1.005, rel=3e-3)


def test_a_region_by_depth_on_an_open_mesh(run):
    """Its resistance is in series with the rest of the ring, and the first cells are twelve times as thick."""
    case = {
        "mesh": {"file": body(run, ANNULUS, 0.5), "scale": 1, "regions": {"case": 'distance("bore") < 0.04'}},
        "accuracy": {"T": "3 %"},
        "equation": {"conductivity": {"domain": 1, "case": 0.2}},
        "boundary": [{"on": "bore", "type": "neumann", "value": 1}, {"on": "rim", "type": "dirichlet", "value": 0}],
    }
    assert run.simulate(case).summary["state"]["max"] == approx(5 * np.log(1.04) + np.log(2 / 1.04), rel=0.03)


def test_regions_by_depth_in_an_open_box_are_exact(team):
    regions = {"case": 'distance("top") < 2[mm]', "core": 'distance("boundary") > 0.01'}
    table = {"box": [[0, 0], [0.3, 0.1]], "regions": regions, "boundaries": {"top": 'distance("ymax") < 1e-9'}}
    mesh = mesh_of(team, hpcocp.load_case({"mesh": table}))
    assert [mesh.measure(mesh.select("", [name])) for name in regions] == approx([0.3 * 0.002, 0.28 * 0.08])


@pytest.mark.parametrize(
    ("keys", "depth", "words"),
    [
        ({}, 'distance("xmxa")', 'no boundary "xmxa"'),
        ({"regions": {"skin": 'distance("coils") < 0.3'}, "boundaries": {"coil": "x > 0.99"}}, 1, 'mean "coil"'),
        ({}, "distance(xmax)", "in quotes"),
        ({"regions": {"a": "x < 0.5"}}, 'distance("a")', "is a region"),
        ({"regions": {"a": 'distance("a") < 0.5'}}, 'distance("a")', "is a region"),
        ({"boundaries": {"a": 'distance("b") < 1', "b": 'distance("a") < 1'}}, 'distance("a")', "(a -> b -> a)"),
        ({"boundaries": {"a": "x > 2"}, "regions": {"b": "depth < 1"}}, 'distance("a")', "no exterior facet"),
    ],
)
def test_one_mistake_gives_one_message(run, keys, depth, words):
    equation = {"source": "depth", "reaction": "1 + depth"}
    case = {"parameters": {"depth": depth}, "mesh": box(2, 2, **keys), "equation": equation}
    message = run.refusal(case, command="simulate")
    assert words in message and "\n" not in message


def test_a_distance_is_a_length(run):
    case = {"mesh": box(2), "equation": {"source": 'distance("xmin") < 2[s]'}}
    assert "compares a length (m) and a time" in run.refusal(case, command="simulate")
