"""Pipes with fluid = "water", and the gauges of pipes."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy import integrate, interpolate, linalg, optimize

from hpcocp.physics.pipes.film import nusselt, poiseuille, shape_of
from hpcocp.physics.pipes.fluid import water_at

# IAPWS-95, with the viscosity of 2008 and the conductivity of 2011, from the package iapws.
IAPWS = np.array(  # degC, density, specific heat, viscosity, conductivity, vapour pressure
    [
        [0.02, 999.84, 4219.4, 1790.51e-6, 0.55570, 612.1],
        [12, 999.50, 4192.2, 1234.04e-6, 0.58289, 1402.8],
        [22, 997.77, 4182.8, 954.40e-6, 0.60149, 2645.2],
        [33, 994.70, 4179.4, 748.81e-6, 0.61884, 5035.1],
        [47, 989.36, 4180.6, 575.23e-6, 0.63717, 10626],
        [62, 982.16, 4185.9, 452.29e-6, 0.65288, 21866],
        [78, 973.03, 4195.3, 363.09e-6, 0.66566, 43703],
        [99, 959.07, 4214.5, 284.57e-6, 0.67683, 97852],
        [131, 933.98, 4263.5, 211.20e-6, 0.68296, 2.7844e5],
        [168, 899.49, 4360.9, 161.80e-6, 0.67625, 7.545e5],
        [199, 865.83, 4490.6, 135.30e-6, 0.66067, 1.5224e6],
    ]
)
LOGARITHMS = interpolate.CubicSpline(IAPWS[:, 0], np.log(IAPWS[:, 1:5]))
BORE, LENGTH, LITRES = 0.006, 0.6, 1e-3 / 60
PIPE = {"name": "w", "diameter": BORE, "fluid": "water", "transfer": "auto", "inlet": 20, "flow": "q / 6e4"}


def block(litres, watts=None, **pipe):
    """A block of one temperature, which is heated, or else held at 90 degrees."""
    case = {
        "parameters": {"q": litres},
        "mesh": {"box": [[0, 0, 0], [LENGTH, 0.03, 0.03]], "cells": [24, 1, 1]},
        "equation": {"conductivity": 1e7, "source": (watts or 0) / (LENGTH * 9e-4)},
        "pipe": [PIPE | {"path": [[0, 0.012, 0.016], [LENGTH, 0.012, 0.016]]} | pipe],
    }
    return case | ({} if watts else {"boundary": [{"on": "boundary", "type": "dirichlet", "value": 90}]})


def channel(litres, wall, resistance=0.0):
    """Integrates along the bore, with the local film. Gives the outlet, the heat and the pressure drop."""
    mass, section = litres * LITRES * math.exp(LOGARITHMS(20)[0]), math.pi * BORE**2 / 4

    def slopes(x, y):
        rho, c, mu, k = np.exp(LOGARITHMS(y[0]))
        re, pr = mass * BORE / (section * mu), mu * c / k
        f = (0.79 * math.log(max(re, 100)) - 1.64) ** -2
        s = np.clip((re - 2300) / 1700, 0, 1)
        weight = 6 * s**5 - 15 * s**4 + 10 * s**3

        def mean(x):
            gz = re * pr * BORE / x
            laminar = 3.657 / math.tanh(2.264 * gz ** (-1 / 3) + 1.7 * gz ** (-2 / 3)) + 0.0499 * gz * math.tanh(1 / gz)
            turbulent = f / 8 * (re - 1000) * pr / (1 + 12.7 * math.sqrt(f / 8) * (pr ** (2 / 3) - 1))
            return (1 - weight) * laminar + weight * turbulent * (1 + (BORE / x) ** (2 / 3))

        local = mean(BORE) if x <= BORE else (1.0001 * mean(1.0001 * x) - 0.9999 * mean(0.9999 * x)) / 0.0002
        heat = math.pi * BORE * (wall - y[0]) / (BORE / (local * k) + resistance)
        friction = (1 - weight) * 64 / re + weight * f
        return heat / (mass * c), heat, friction / BORE * (mass / section) ** 2 / (2 * rho)

    return integrate.solve_ivp(slopes, (0, LENGTH), [20, 0, 0], rtol=1e-6, atol=1e-8).y[:, -1]


def warned(run, case, overrides=None):
    return " ".join(map(str, run.simulate(case, overrides).summary["warnings"]))


def test_the_properties_are_those_of_iapws():
    assert np.transpose(water_at(IAPWS[:, 0])) == approx(IAPWS[:, 1:], rel=5e-4)


def test_the_laminar_film_solves_the_problem_of_graetz():
    """By finite volumes across the bore: (1 - r^2) dT/dx = 2 (r T')' / r, with x in diameters over Re Pr."""
    edges = np.sin(np.linspace(0, math.pi / 2, 101))
    middles = (edges[1:] + edges[:-1]) / 2
    flows = np.diff(edges**2 / 2 - edges**4 / 4)
    differences = np.eye(100) - np.eye(100, k=1)
    stiffness = differences.T * (2 * edges[1:] / np.diff(np.append(middles, 1))) @ differences
    rates, modes = linalg.eigh(stiffness, np.diag(flows))
    lengths = np.array([1, 5, 50, 500, 5000])
    bulk = np.exp(-np.outer(lengths / 5000, rates)) @ (flows @ modes) ** 2 / flows.sum()
    mean = nusselt(np.array(1000.0), np.array(5.0), np.array([0 * lengths, lengths]))
    assert mean == approx(-np.log(bulk) * 5000 / (4 * lengths), rel=0.015)


@pytest.mark.parametrize("ratio", [1, 0.5, 0.2, 0.05])
def test_a_rectangle_has_the_laminar_flow_of_its_section(ratio):
    """By finite volumes in a quarter of it: -lap u = 1, and u dT/dx = lap T with x in diameters over Re Pr."""
    edges = np.sin(np.linspace(0, math.pi / 2, 21))
    differences = np.eye(20) - np.eye(20, k=1)
    line = differences.T / np.diff(np.append((edges[1:] + edges[:-1]) / 2, 1)) @ differences
    widths = np.diag(np.diff(edges))
    stiffness = np.kron(line, widths) * ratio + np.kron(widths, line) / ratio
    areas, diameter = np.diag(np.kron(widths, widths)) * ratio, 4 * ratio / (1 + ratio)
    flows = areas * np.linalg.solve(stiffness, areas)
    rates, modes = linalg.eigh(stiffness * diameter**2 * flows.sum() / ratio, np.diag(flows))
    shape = shape_of((1 + ratio) ** 2 / ratio)
    assert shape == approx((rates[0] / 4, 2 * diameter**2 * ratio / flows.sum()), rel=0.015)
    lengths = np.array([5, 50, 500, 5000])
    bulk = np.exp(-np.outer(lengths / 5000, rates)) @ (flows @ modes) ** 2 / flows.sum()
    mean = nusselt(np.array(1000.0), np.array(5.0), np.array([0 * lengths, lengths]), shape)
    assert mean == approx(-np.log(bulk) * 5000 / (4 * lengths), rel=0.08)


def test_film_and_friction_rise_with_the_flow_from_rest():
    """At rest Nu is 3.657. At Re = 1e5, Prandtl's law for smooth pipes gives f = 0.01799."""
    reynolds = np.linspace(0, 1e4, 2001)
    for prandtl, ends in ((7.0, [0, 50]), (7.0, [0, 500]), (1.0, [0, 5]), (13.0, [0, 2])):
        film = nusselt(reynolds, np.array(prandtl), np.array(ends)[:, None])
        assert film[0] == approx(3.657) and np.diff(film).min() > -1e-9
    assert np.diff(poiseuille(reynolds)).min() >= 0
    assert poiseuille(np.array([0, 1e5])) == approx([64, 1799], rel=1e-3)


@pytest.mark.parametrize(("litres", "resistance"), [(0.03, 0), (0.5, 0), (6, 0), (6, 1e-3)])
def test_water_takes_its_properties_where_it_is(run, litres, resistance):
    """Against the integration along the bore. At 0.5 L/min the water enters laminar, and leaves turbulent."""
    summary = run.simulate(block(litres, resistance=resistance)).summary
    outlet, heat, drop = channel(litres, 90, resistance)
    assert summary["pipes"]["w"]["outlet"] - 20 == approx(outlet - 20, rel=3e-3)
    assert summary["energy"]["pipes"]["w"] == approx(-heat, rel=3e-3)
    assert summary["pipes"]["w"]["pressure_drop"] == approx(drop, rel=3e-3)


def test_standing_water_takes_no_heat(run):
    summary = run.simulate(block(0)).summary
    assert summary["energy"]["pipes"]["w"] == approx(0, abs=1e-9)
    assert summary["pipes"]["w"] == approx({"outlet": 90, "reynolds": 0, "pressure_drop": 0, "transfer": 410}, rel=0.01)
    for water in ({}, {"fluid": None, "capacity": 4e6, "transfer": 500}):
        assert "no stationary state" in run.refusal(block(0, 100, **water), command="simulate")


@pytest.mark.parametrize("water", [{}, {"fluid": None, "capacity": 998.21 * 4190, "transfer": 500}])
def test_the_first_drop_of_water_leaves_at_the_temperature_of_the_wall(run, water):
    """Closed form. By IAPWS-95, water at 20 degrees has 998.21 kg/m^3, and takes 293 kJ/kg up to 90 degrees."""
    case = block(0, **water) | {"objective": [{"type": "value", "of": "w.heat"}]}
    with run.reduced(case | {"control": [{"name": "q", "type": "parameter", "varies": "none"}]}) as f:
        assert run.gathered(f.gradient(f.start))[0] == approx(998.21 * 293e3 * LITRES, rel=3e-3)


def least_flow(start, watts, **drop):
    return block(start, watts) | {
        "control": [{"name": "q", "type": "parameter", "varies": "none", "lower": 0, "upper": 20}],
        "objective": [{"type": "value", "of": "q"}],
        "constraint": [{"type": "maximum", "limit": 70}, {"type": "maximum", "of": "w.pressure_drop"} | drop],
    }


@pytest.mark.parametrize(("start", "litres"), [(0.2, 0.7), (8, 0.7), (0.2, 5), (8, 0.1)])
def test_the_least_flow_is_found_from_the_other_regime(run, start, litres):
    """The block gets the heat that the integration takes from it at 70 degrees. 0.7 L/min are in the transition."""
    _, watts, drop = channel(litres, 70)
    summary = run.solve(least_flow(start, watts, limit="0.5 bar")).summary
    assert summary["controls"]["q"]["value"] == approx(litres, rel=4e-3)
    limit = summary["constraints"][1]
    assert (limit["value"], limit["margin"], limit["point"]) == (approx(drop, rel=0.01), approx(5e4 - drop, 0.01), [])


def test_the_pump_limits_the_cooling(run):
    """Against the integration along the bore."""
    case = least_flow(0.3, None, limit=3000) | {"objective": [{"type": "value", "of": "-w.heat"}]}
    del case["constraint"][0]
    litres = optimize.brentq(lambda litres: channel(litres, 90)[2] - 3000, 1, 9, xtol=1e-4)
    summary = run.solve(case).summary
    assert summary["controls"]["q"]["value"] == approx(litres, rel=2e-3)
    assert summary["objective"] == approx(-channel(litres, 90)[1], rel=3e-3)


def test_a_schedule_of_the_flow_has_its_curvature(run):
    """Against the integration along the bore. At each price of heat, one flow has the least pumping less that worth."""
    pumping = {"type": "integral", "of": "q * w.pressure_drop / 2500 - w.heat * (0.5 + t) / 200"}
    case = block(15) | {"objective": [pumping], "time": {"end": 2, "steps": 2, "scheme": "euler"}}
    case["equation"] |= {"capacity": 1, "initial": 90}
    case["control"] = [{"name": "q", "type": "parameter", "varies": "time", "lower": 0, "upper": 20}]
    result = run.solve(case)

    def loss(litres, price):
        _, heat, drop = channel(litres, 90)
        return litres * drop / 2500 - heat * price / 200

    least = [optimize.minimize_scalar(loss, bounds=(1, 9), args=(price,), options={"xatol": 0.01}) for price in (1, 2)]
    assert result.summary["objective"] == approx(sum(each.fun for each in least), rel=0.01)
    assert result.summary["iterations"] <= 7


def test_an_extreme_at_a_bore_that_is_not_resolved_states_no_error(run):
    case = block(1.5, 500) | {"output": {"accuracy": True}}
    case["mesh"]["cells"] = [20, 4, 4]
    case["equation"]["conductivity"] = 200
    errors = run.simulate(case).summary["accuracy"]["state"]
    assert errors["min"] is None and errors["max"] > 0


def test_half_a_pipe_on_a_plane_of_symmetry_has_the_film_of_the_whole(run):
    """Against the integration along the whole bore."""
    path = [[0, 0, 0.016], [LENGTH, 0, 0.016]]
    summary = run.simulate(block(1, path=path)).summary
    half = summary["pipes"]["w"]
    assert "1/2 of the whole" in str(summary["warnings"])
    outlet, _, drop = channel(2, 90)
    assert (half["outlet"] - 20, half["pressure_drop"]) == approx((outlet - 20, drop), rel=3e-3)
    in_a_groove = run.simulate(block(1, path=path, share=1, inlet=47), {"boundary.0.value": 47}).summary["pipes"]["w"]
    assert in_a_groove["reynolds"] == approx(4 * 989.36 * LITRES / (math.pi * BORE * 575.23e-6), rel=1e-3)


@pytest.mark.parametrize("water", [{}, {"fluid": None, "capacity": 4e6, "transfer": "3000 * q"}])
def test_gauges_have_exact_derivatives(run, water):
    """A Taylor test in the transition, with two pipes side by side."""
    case = block(0.7, 900, inlet="inlet", resistance="1e-4 * scale", **water)
    case["pipe"].append(PIPE | {"name": "v", "path": [[0.5, 0.02, 0.016], [-0.1, 0.02, 0.016]]} | water)
    case["parameters"] |= {"inlet": 20, "scale": 1}
    case["mesh"]["cells"][0] = 6
    case["equation"] |= {"conductivity": 60 if water else "60 - 0.2 * T", "capacity": 3e6, "initial": 60}
    case["time"] = {"end": 60, "steps": 3}
    varying = {"q": "time", "inlet": "time", "scale": "none"}
    case["control"] = [{"name": name, "type": "parameter", "varies": varies} for name, varies in varying.items()]
    case["objective"] = [{"of": "w.outlet", "target": 25}, {"type": "integral", "of": "v.heat / 10"}]
    if not water:
        of_flow = "q * (w.pressure_drop + v.pressure_drop) + v.reynolds / 10 + w.transfer / 10"
        case["objective"].append({"type": "integral", "of": of_flow})
    with run.reduced(case) as f:
        orders = [test["gradient_order"] for test in f.taylor_test().values()]
    assert orders == approx([2, 2, 2], abs=0.05)


def test_water_that_is_no_liquid_is_told(run):
    """Water boils at 120 degrees under 1.99 bar."""
    assert "the water reaches" in run.refusal(block(0.01, 300), command="simulate")
    assert "the water reaches -5" in run.refusal(block(1, inlet=-5), command="simulate")
    assert "Does it lack a unit" in run.refusal(block(1, flow=2), command="simulate")
    assert "above 1.99 bar" in warned(run, block(1), {"boundary.0.value": 120})
    assert not warned(run, block(1, pressure="3 bar"), {"boundary.0.value": 120})
    assert "ice would form" in warned(run, block(1), {"boundary.0.value": -10})


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ({"constraint.1.of": "w.pressure"}, "has: w.heat, w.outlet, w.pressure_drop, w.reynolds, w.transfer"),
        ({"constraint.1.limit": "2 m"}, "constraint.1.limit"),
        ({"constraint.1.type": "spread"}, "no spread in space"),
        ({"equation.source": "w.heat"}, "only the `of` of a goal"),
        ({"pipe.w.capacity": 4e6}, "a pipe with a fluid takes no capacity"),
        ({"pipe": block(1, fluid=None, capacity=4e6, transfer=9)["pipe"]}, "no w.pressure_drop without pipe.w.fluid"),
        ({"pipe": block(1, fluid=None, capacity=4e6)["pipe"], "constraint.1.of": "w.heat"}, '"auto" needs fluid'),
    ],
)
def test_one_mistake_has_one_message(run, overrides, words):
    message = run.refusal(least_flow(1, 500, limit=1e4), overrides)
    assert words in message and "\n" not in message
