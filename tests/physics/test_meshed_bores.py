"""Pipes whose bore is meshed."""

import math

import numpy as np
import pytest
from pytest import approx
from round_bodies import body

RATE = 4.18e6 * 2e-6  # W/K
WATER = {"name": "p", "diameter": 0.01, "transfer": 800, "inlet": 10, "capacity": 4.18e6, "flow": 2e-6}
AUTOMATIC = {"capacity": None, "fluid": "water", "transfer": "auto"}
# A tube of 10 and 30 mm, 0.5 m long, about the axis of an axisymmetric mesh.
TUBE = {
    "mesh": {"box": [[0.005, 0], [0.015, 0.5]], "cells": [8, 20], "axisymmetric": True},
    "equation": {"conductivity": 2},
    "boundary": [{"on": "xmax", "type": "dirichlet", "value": 60}],
    "pipe": [WATER | {"wall": "xmin", "path": [[0, 0], [0, 0.5]]}],
}
ROD = """Cylinder(1) = {0,0,0, 60,0,0, 15}; Cylinder(2) = {0,0,0, 60,0,0, 5};
BooleanDifference(3) = {Volume{1}; Delete;}{Volume{2}; Delete;};"""
HALF = "Box(4) = {0,-20,0, 60,40,20}; BooleanIntersection(5) = {Volume{3}; Delete;}{Volume{4}; Delete;};"
DUCT = """Box(1) = {0,-15,-15, 60,30,30}; Box(2) = {0,-10,-2, 60,20,4};
BooleanDifference(3) = {Volume{1}; Delete;}{Volume{2}; Delete;};"""
# A channel of 10 by 10 mm that turns back beside itself, behind a rib of 2 mm.
HAIRPIN = """Box(1) = {0,-15,-8, 120,30,16}; Box(2) = {0,-11,-5, 110,22,10}; Box(3) = {0,-1,-5, 100,2,10};
BooleanDifference(4) = {Volume{2}; Delete;}{Volume{3}; Delete;};
BooleanDifference(5) = {Volume{1}; Delete;}{Volume{4}; Delete;};"""


def outlet(result):
    return result.summary["pipes"]["p"]["outlet"]


def through_the_tube(transfer, length=0.5, rate=RATE):
    """Closed form for the outlet, with radial conduction from an outside at 60 degrees."""
    resistance = 1 / (transfer * math.pi * 0.01) + math.log(3) / (2 * math.pi * 2)
    return 60 - 50 * math.exp(-length / (resistance * rate))


def rod(run, shape=ROD, size=6, bore="(y^2 + z^2 < 0.0051^2) * (x > 1e-6) * (x < 0.06 - 1e-6)", **options):
    """Gives a case for a body of 60 mm along x."""
    sets = {"bore": bore, "outside": "(y^2 + z^2 > 0.014^2) * (abs(z) > 1e-6) * (abs(x - 0.03) < 0.03 - 1e-6)"}
    return {
        "mesh": {"file": body(run, shape, size, **options), "scale": 1e-3, "boundaries": sets},
        "equation": {"conductivity": 2},
        "boundary": [{"on": "outside", "type": "dirichlet", "value": 60}],
        "pipe": [WATER | {"wall": "bore", "path": [[0, 0, 0], [0.06, 0, 0]]}],
    }


@pytest.mark.parametrize(("transfer", "within"), [(800, 0.02), (1e8, 0.15)])
def test_a_thick_tube_has_the_closed_form_under_any_film(run, transfer, within):
    result = run.simulate(TUBE, {"mesh.degree": 2, "pipe.p.transfer": transfer})
    assert outlet(result) == approx(through_the_tube(transfer), abs=within)
    assert result.summary["energy"]["pipes"]["p"] == approx(-RATE * (outlet(result) - 10), rel=1e-9)


def test_under_a_uniform_flux_the_wall_converges_with_second_order(run):
    """Closed form: the water rises along a line, and the wall is flux / transfer above it."""
    case = TUBE | {"equation": {"conductivity": [[1e4, 0], [0, 1e-9]]}, "output": {"probes": {"wall": [0.005, 0.25]}}}
    case["boundary"] = [{"on": "xmax", "type": "neumann", "value": "4e3 * (1 + 8 * y^2)"}]
    water = 10 + 4e3 * 0.03 * math.pi * (0.25 + 8 * 0.25**3 / 3) / RATE
    walls = [run.simulate(case, {"mesh.cells": [1, n]}).summary["probes"]["wall"] for n in (10, 20)]
    coarse, fine = np.array(walls) - water - 3 * 6e3 / 800
    assert abs(fine) < 1e-3 * (water + 22.5) and coarse / fine == approx(4, rel=0.25)


@pytest.mark.parametrize("feed", [0, 0.02])
def test_a_film_that_changes_along_the_wall(run, feed):
    """Closed form, for a wall at one temperature."""
    overrides = {"equation.conductivity": 1e9, "pipe.p.transfer": "2000 * y", "pipe.p.path": [[0, -feed], [0, 0.5]]}
    assert outlet(run.simulate(TUBE, overrides)) == approx(60 - 50 * math.exp(-250 * math.pi * 0.01 / RATE), abs=5e-3)


@pytest.mark.parametrize("flow", [0, 1e-9, 1e-7])
def test_slow_water_stays_between_its_inlet_and_the_wall(run, flow):
    case = TUBE | {"boundary": [{"on": "xmax", "type": "dirichlet", "value": "where(y < 0.25, 60, 10)"}]}
    summary = run.simulate(case, {"pipe.p.flow": flow, "pipe.p.transfer": 1e5, "mesh.cells": [2, 100]}).summary
    assert summary["state"]["min"] > 10 - 1e-6 and summary["state"]["max"] < 60 + 1e-6


def test_facets_exchange_heat_as_the_round_bore_does(run):
    """Closed form, for a wall at one temperature. The facets lack 4 % of its area, however they are refined."""
    case = rod(run, size=8, order=1, MinimumCirclePoints=6) | {"equation": {"conductivity": 1e7}}
    rise = 50 * -math.expm1(-800 * math.pi * 0.01 * 0.06 / RATE)
    assert [outlet(run.simulate(case, {"mesh.refine": n})) - 10 for n in (0, 1)] == approx([rise] * 2, rel=2e-3)


def test_curved_cells_agree_with_half_of_them_and_with_an_unmeshed_pipe(run):
    """Closed form."""
    rise = through_the_tube(800, 0.06) - 10
    assert outlet(run.simulate(rod(run))) - 10 == approx(rise, rel=5e-3)
    assert outlet(run.simulate(rod(run, ROD + HALF), {"pipe.p.flow": 1e-6})) - 10 == approx(rise, rel=5e-3)
    filled = rod(run, "Cylinder(1) = {0,0,0, 60,0,0, 15};", 4, "x < 1e-6", order=1)
    del filled["pipe"][0]["wall"]
    assert outlet(run.simulate(filled)) - 10 == approx(rise, rel=0.03)


@pytest.mark.parametrize("water", [{}, {"capacity": None, "fluid": "water"}])
def test_the_hot_side_of_a_wall_gives_more(run, water):
    """A consistency check: much water is a Robin condition."""
    case = rod(run) | {"output": {"probes": {"hot": [0.03, 0, 0.0051], "cold": [0.03, 0, -0.0051]}}}
    case["boundary"] = [{"on": "outside", "type": "neumann", "value": "1e6 * max(z, 0)"}]
    wet = run.simulate(case | {"pipe": [case["pipe"][0] | water | {"flow": 1e-3}]}).summary["probes"]
    case["boundary"].append({"on": "bore", "type": "robin", "transfer": 800, "ambient": 10})
    assert wet == approx(run.simulate(case | {"pipe": []}).summary["probes"], rel=2e-3) and wet["hot"] > wet["cold"] + 9


def test_the_path_orders_a_hairpin(run):
    """Closed form, for a wall at 60 degrees on the way out and at 20 on the way back."""
    inner = "(abs(y) < 0.012) * (abs(z) < 0.006) * (x > 1e-6) * (x < 0.115)"
    case = {
        "mesh": {"file": body(run, HAIRPIN, 5, order=1), "scale": 1e-3, "boundaries": {"bore": inner}},
        "equation": {"conductivity": 2},
        "boundary": [{"on": "bore", "type": "dirichlet", "value": "clip(40 - 2e4 * y, 20, 60)"}],
        "pipe": [WATER | {"wall": "bore", "path": [[0, -6e-3, 0], [0.105, -6e-3, 0], [0.105, 6e-3, 0], [0, 6e-3, 0]]}],
    }
    left = math.exp(-800 * 0.04 * 0.111 / RATE)
    assert outlet(run.simulate(case)) == approx(20 + (40 - 50 * left) * left, abs=0.03)


def test_a_flat_duct_needs_its_hydraulic_diameter(run):
    """Closed form, for a wall at one temperature."""
    case = rod(run, DUCT, 8, "(abs(y) < 0.011) * (abs(z) < 0.003) * (abs(x - 0.03) < 0.03 - 1e-6)", order=1)
    case["equation"] = {"conductivity": 1e7}
    assert "diameter: is 0.01 m, but the wall measures 0.00667 m" in run.refusal(case, command="simulate")
    result = run.simulate(case, {"pipe.p.diameter": 0.00667})
    assert outlet(result) == approx(60 - 50 * math.exp(-800 * 0.048 * 0.06 / RATE), abs=1e-3)


@pytest.mark.parametrize(("half", "share"), [("", 1), (HALF, 0.5)])
def test_laminar_water_in_a_flat_duct_has_the_film_and_friction_of_its_shape(run, half, share):
    """By Shah and London, sides of 1 to 5 have f Re = 76.28 and Nu = 4.83. The water is at 22 degrees."""
    bore = "(abs(y) < 0.01001) * (abs(z) < 0.003) * (abs(x - 0.03) < 0.03 - 1e-6)"
    case = rod(run, DUCT + half, 8, bore, order=1)
    case["boundary"][0]["value"] = 22
    case["pipe"][0] |= AUTOMATIC | {"diameter": 0.02 / 3, "inlet": 22, "flow": 1e-10 * share}
    found = run.simulate(case).summary["pipes"]["p"]
    drop = 76.28 * 954.4e-6 * (1e-10 / 8e-5) * 0.06 / (2 * (0.02 / 3) ** 2)
    assert (found["pressure_drop"], found["transfer"]) == approx((drop, 4.83 * 0.6015 / (0.02 / 3)), rel=0.01)


def test_a_condition_on_the_whole_boundary_ends_at_the_wall(run):
    """A consistency check."""
    air = {"type": "robin", "transfer": 50, "ambient": 60}
    whole, dry = (TUBE | {"boundary": [air | {"on": on}]} for on in ("boundary", ["xmax", "ymin", "ymax"]))
    assert outlet(run.simulate(whole)) == approx(outlet(run.simulate(dry)), rel=1e-12)


def test_a_conductivity_in_temperature(run):
    """Closed form by Kirchhoff's transform, for much water under a strong film."""
    overrides = {"equation.conductivity": "1 + T / 20", "pipe.p.flow": 1, "pipe.p.transfer": 1e8, "mesh.degree": 2}
    heat = 2 * math.pi * 0.5 * (50 + (60**2 - 10**2) / 40) / math.log(3)
    assert run.simulate(TUBE, overrides).summary["energy"]["pipes"]["p"] == approx(-heat, rel=1e-3)


def test_water_flows_through_half_of_a_bore_as_through_an_unmeshed_pipe(run):
    """A consistency check, in turbulent flow."""
    half = rod(run, ROD + HALF)
    half["pipe"][0] |= AUTOMATIC | {"flow": 5e-5}
    summary = run.simulate(half).summary
    meshed = summary["pipes"]["p"]
    assert "1/2 of its wall" in summary["warnings"][0]
    filled = rod(run, "Cylinder(1) = {0,0,0, 60,0,0, 15};", 4, "x < 1e-6", order=1)
    filled["pipe"][0] |= AUTOMATIC | {"flow": 1e-4, "wall": None}
    unmeshed = run.simulate(filled).summary["pipes"]["p"]
    for name in ("reynolds", "transfer", "pressure_drop"):
        assert meshed[name] == approx(unmeshed[name], rel=5e-3)


def test_water_boils_on_the_hot_side(run):
    case = rod(run) | {"boundary": [{"on": "bore", "type": "dirichlet", "value": "60 + 1e4 * z"}]}
    case["pipe"][0] |= AUTOMATIC
    (warning,) = run.simulate(case).summary["warnings"]
    assert float(warning.split("reaches ")[1].split()[0]) == approx(110, abs=0.5)


def test_a_wall_begins_with_its_stage(run):
    """Closed form, for a wall at one temperature."""
    case = TUBE | {"time": {"end": 2, "steps": 4}, "equation": {"conductivity": 2, "capacity": 1e14, "initial": 60}}
    case |= {
        "mesh": TUBE["mesh"] | {"regions": {"late": "y > 0.2"}},
        "stage": [{"on": "late", "at": 0.5}],
        "boundary": [],
    }
    first, second = (RATE * 50 * math.expm1(-800 * math.pi * 0.01 * length / RATE) for length in (0.2, 0.5))
    assert run.simulate(case).summary["energy"]["pipes"]["p"] == approx(0.5 * first + 1.5 * second, rel=1e-6)


@pytest.mark.parametrize("water", [AUTOMATIC, {"transfer": "3000 * q * (1 + 9 * x)"}])
def test_derivatives_beside_an_unmeshed_pipe(run, water):
    """A Taylor test, with a wall that is heated from one side. The automatic film is in its transition."""
    case = rod(run, size=9, MinimumCirclePoints=6) | {
        "parameters": {"q": 1, "cold": 20},
        "time": {"end": 9, "steps": 2},
    }
    case["equation"] = {"conductivity": 30, "capacity": 1e6, "initial": "50 + 2000 * z"}
    case["boundary"] = [{"on": "outside", "type": "neumann", "value": "2e7 * z"}]
    beside = WATER | {"name": "v", "diameter": 0.002, "path": [[0, 0.01, 0], [0.06, 0.01, 0]]}
    case["pipe"] = [case["pipe"][0] | water | {"flow": "2.5e-5 * q", "inlet": "cold"}, beside]
    case["control"] = [{"name": name, "type": "parameter", "varies": "time"} for name in ("q", "cold")]
    case["objective"] = [{"on": "bore", "target": "30 + 1000 * z"}]
    with run.reduced(case) as f:
        assert [test["gradient_order"] for test in f.taylor_test().values()] == approx([2, 2], abs=0.05)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"diameter": 10}, "diameter: is 10 m, but the wall measures 0.01 m"),
        ({"diameter": 0.008}, "diameter: is 0.008 m, but the wall measures 0.01 m"),
        ({"path": [[0, 0], [0, 500]]}, "path: is 500 m long, but its wall lies along only"),
        ({"path": [[0, 0], [0, 0.25]]}, "% of it does not lie about the path"),
        ({"path": [[0.005, 0], [0.005, 0.5]]}, "must lie on the axis"),
        ({"wall": "xmax"}, "wall: faces away from the path"),
        ({"wall": "lower"}, "leaves out 30% of the bore about the path. Add the rest, which lies in"),
        ({"transfer": "800 + 1e5 * x"}, "can change along a wall but not round it"),
    ],
)
def test_a_wall_that_does_not_fit_is_refused(run, change, message):
    overrides = {"mesh.boundaries": {"lower": "(x < 0.00501) * (y < 0.35)"}, "pipe": [TUBE["pipe"][0] | change]}
    refusal = run.refusal(TUBE, overrides, "simulate")
    assert message in refusal and len(refusal.splitlines()) == 1
