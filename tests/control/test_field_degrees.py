"""Controls that vary in space, on elements of a higher degree."""

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import lsq_linear
from support import HELD, box

from hpcocp.fem.vertices import VertexSet

FIELD = {"name": "u", "type": "source", "varies": "space"}
ROD = {
    "mesh": box(13),
    "boundary": HELD,
    "control": [FIELD | {"cost": 1e-3, "lower": -2, "upper": 12}],
    "objective": [{"target": "1 + x/2"}],
}


def _least(response, target, cost, bounds):
    """Of the mean of ((response u - target)^2 + cost u^2) / 2 over equal cells."""
    count = len(target)
    matrix = np.vstack([response, np.sqrt(cost) * np.eye(count)])
    return lsq_linear(matrix, np.append(target, np.zeros(count)), bounds, method="bvls").cost / count


def _errors(run, case, exact, degrees):
    return [abs(run.solve(case, {"mesh.degree": p}).summary["objective"] / exact - 1) for p in degrees]


def test_a_bounded_source_gains_with_the_degree(run):
    """Against Green's function of the rod, by the midpoint rule."""
    x = (np.arange(400) + 0.5) / 400
    green = np.minimum.outer(x, x) * (1 - np.maximum.outer(x, x)) / len(x)
    linear, quadratic, cubic = _errors(run, ROD, _least(green, 1 + x / 2, 1e-3, (-2, 12)), (1, 2, 3))
    assert max(quadratic, cubic) < min(linear, 2e-4)


def test_a_bounded_flux_gains_with_the_degree(run):
    """Against the cosine series: a flux cos(k x) warms its edge by cos(k x) / (r tanh r), r^2 = k^2 + 1."""
    x = (np.arange(300) + 0.5) / 300
    k = np.pi * np.arange(len(x))
    modes = np.cos(np.outer(x, k))
    rates = np.hypot(k, 1)
    response = modes / (rates * np.tanh(rates)) @ np.linalg.inv(modes)
    case = {
        "mesh": box(8, 8),
        "equation": {"reaction": 1},
        "control": [FIELD | {"type": "flux", "on": "ymin", "cost": 0.03, "lower": -1, "upper": 1.5}],
        "objective": [{"on": "ymin", "target": "sin(5*x)"}],
    }
    linear, quadratic = _errors(run, case, _least(response, np.sin(5 * x), 0.03, (-1, 1.5)), (1, 2))
    assert quadratic < min(linear, 2e-3)


@pytest.mark.parametrize(
    ("mesh", "control", "source"),
    [
        (box(2, 2, 2, degree=2), {}, {"equation": {"source": 3}}),
        (box(2, 2, degree=3, axisymmetric=True), {}, {"equation": {"source": 3}}),
        (box(2, 2, 2, degree=2), {"type": "flux", "on": "ymin"}, None),
        (box(3, degree=2), {"type": "flux", "on": "xmin"}, None),
    ],
)
def test_an_even_field_acts_as_that_number(run, mesh, control, source):
    """A consistency check against the same load as a datum."""
    wall = [{"on": "xmax", "type": "dirichlet", "value": 0}]
    datum = source or {"boundary": [{"on": control["on"], "type": "neumann", "value": 3}, *wall]}
    case = {"mesh": mesh, "boundary": wall}
    by_control = run.simulate(case | {"control": [FIELD | control | {"start": 3}]})
    assert by_control.field("state") == approx(run.simulate(case | datum).field("state"), abs=1e-8)


def test_derivatives_in_space_and_time(run):
    control = FIELD | {"varies": "space-time", "cost": 0.1, "smoothness": 0.01}
    case = ROD | {"mesh": box(3, 2, degree=2), "time": {"end": 0.1, "steps": 3}, "control": [control]}
    with run.reduced(case) as objective:
        assert objective.taylor_test()["u"]["gradient_order"] == approx(2, abs=0.05)


@pytest.mark.parametrize("at_corners", [False, True])
def test_a_replay_keeps_the_field_between_its_nodes(run, monkeypatch, at_corners):
    """It is linear there, and so within its bounds. The first release stored it at the cells' corners alone."""
    with monkeypatch.context() as patch:
        if at_corners:
            patch.setattr("hpcocp.physics.actuators.VertexSet", lambda *place, subdivided: VertexSet(*place))
        best = run.solve(ROD, {"mesh.degree": 2})
    replay = run.simulate(best.folder / "best.toml", {"mesh.refine": 1})
    x, fine_x = (result.mesh()[0][:, 0] for result in (best, replay))
    order = np.argsort(x)
    assert replay.field("u") == approx(np.interp(fine_x, x[order], best.field("u")[order]), abs=1e-9)
