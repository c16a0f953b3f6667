"""The energy balance and the probes' peaks."""

import pytest
from pytest import approx
from support import box, job


def test_a_stationary_wall(run):
    """Closed form: T = 1 + 2 x - x^2/2 has the slopes 2 and 1 at its ends."""
    case = {
        "mesh": box(8),
        "equation": {"source": 1},
        "boundary": [
            {"name": "held", "on": "xmin", "type": "dirichlet", "value": 1},
            {"on": "xmax", "type": "robin", "transfer": 2, "ambient": 3},
        ],
    }
    energy = run.simulate(case).summary["energy"]
    assert energy["boundaries"] == approx({"boundary.held": -2, "boundary.1": 1})
    assert (energy["stored"], energy["sources"], energy["error"]) == approx((0, 1, 0), abs=1e-9)


@pytest.mark.parametrize("scheme", [{}, {"scheme": "sdirk2"}, {"scheme": "euler"}])
def test_every_kind_of_heat_is_booked(run, scheme):
    """Closed forms for what is given, in joules over two minutes; the rest must close the balance."""
    case = {
        "mesh": box(3, 3, 3),
        "time": {"unit": "min", "end": 2, "steps": 6, "grading": "s^1.5"} | scheme,
        "equation": {"capacity": 100, "velocity": [1e-3, 0, 0], "reaction": "x", "initial": 5},
        "boundary": [
            {"on": "zmax", "type": "neumann", "value": "4*x"},
            {"on": "zmin", "type": "dirichlet", "value": "t"},
        ],
        "pipe": [
            {"name": "p", "path": [[0, 0.5, 0.5], [1, 0.5, 0.5]], "diameter": 0.03, "transfer": 50, "flow": 1e-6}
            | {"inlet": -10, "capacity": 4e6}
        ],
        "control": [
            {"name": "heater", "type": "source", "varies": "space", "cost": 1, "start": 3},
            {"name": "wall", "type": "dirichlet", "on": "xmin", "varies": "time", "cost": 1, "start": 50},
        ],
    }
    energy = run.simulate(case).summary["energy"]
    assert (energy["controls"]["heater"], energy["boundaries"]["boundary.0"]) == approx((360, 240))
    assert energy["pipes"]["p"] < 0 < energy["controls"]["wall"] and energy["sources"] < 0
    assert energy["error"] == approx(0, abs=1e-8 * energy["controls"]["wall"])


HELD = {"on": "boundary", "type": "dirichlet", "value": 20}
WALL = {"name": "wall", "type": "dirichlet", "on": "xmin", "varies": "none", "cost": 1}
QUENCHES = {
    "degree 1": ({}, -40),
    "degree 2": ({"mesh.degree": 2}, -40),
    "degree 3": ({"mesh.degree": 3}, -40),
    "staggered": ({"time.scheme": "pg", "time.end": 1, "time.steps": 200}, -40),
    "capacity in T": ({"equation.capacity": "T / 20"}, -(60**2 - 20**2) / 40),
    "latent heat": ({"equation.latent_heat": 30, "equation.solidus": 35, "equation.liquidus": 45}, -70),
    "joint": ({"equation.initial": "where(x < 0.5, 60, 100)"}, -60),
    "initial control": ({"control": [{"name": "u", "type": "initial", "varies": "none", "cost": 1, "start": 5}]}, -45),
    "Dirichlet control": ({"boundary.0.on": "xmax", "control": [WALL | {"start": 20}]}, -40),
    "minutes": ({"time.unit": "min", "time.end": 0.2}, -40),
}


@pytest.mark.parametrize("name", QUENCHES)
def test_the_jump_to_held_values_is_booked(run, name):
    """Closed form: a unit square that cools to its walls' 20 degrees loses the difference of its enthalpies."""
    changes, lost = QUENCHES[name]
    case = {"mesh": box(2, 2), "time": {"end": 12, "steps": 12}, "equation": {"initial": 60}, "boundary": [HELD]}
    energy = run.simulate(case, changes).summary["energy"]
    supplied = sum(energy["boundaries"].values()) + sum(energy["controls"].values())
    assert (energy["stored"], supplied) == approx((lost, lost), rel=1e-3)


def test_each_wall_pays_for_its_own_jump(run):
    """Closed form: between walls a and b above its start, a unit slab takes a/3 + b/6 through a, beside (a - b) t."""
    walls = [HELD | {"on": "xmin", "value": 6}, HELD | {"on": "xmax", "value": 3}]
    case = {"mesh": box(64), "time": {"end": 2, "steps": 40, "scheme": "euler"}, "boundary": walls}
    energy = run.simulate(case).summary["energy"]
    assert energy["boundaries"] == approx({"boundary.0": 2.5 + 6, "boundary.1": 2 - 6}, rel=1e-4)


def test_hydration_is_a_source(run):
    """The slab's heat is 1.3e8 J/m^3 times its mean degree of hydration."""
    result = run.simulate(job("slab"), {"boundary": []})
    energy, degree = result.summary["energy"], result.field("hydration").mean()
    assert (energy["stored"], energy["sources"]) == approx((0.75 * 1.3e8 * degree,) * 2)


def test_a_probe_peaks_within_the_range_of_the_state(run):
    """By the maximum principle, a body that is quenched is hottest at the start."""
    case = {"mesh": {"box": [[0, 0], [1, 1]]}, "time": {"end": 0.005}, "equation": {"initial": 60}, "boundary": [HELD]}
    result = run.simulate(case, {"output.probes.p": [0.3, 0.45]})
    assert result.table("probes")["p"].max() > 60 + 1e-6  # or this case would show nothing
    assert result.summary["peaks"]["p"]["max"] == approx(60, abs=1e-9)


def test_peaks(run):
    """Closed form: T = t - t^2/2."""
    case = {"mesh": box(2), "time": {"end": 3, "steps": 6}, "equation": {"source": "1 - t"}}
    peaks = run.simulate(case, {"output.probes.p": [0.3]}).summary["peaks"]
    assert peaks["p"] == approx({"min": -1.5, "max": 0.5, "time": 1})
