"""Peaks of the capacity and the conductivity in T, wherever a control, the place or a variable puts them."""

import pytest
from pytest import approx
from scipy.optimize import brentq
from scipy.special import erf
from support import box

GAUSSIAN = "exp(-((T - {})/w)^2)/(w*sqrt(pi))"
BOX = "where({0} - w < T < {0} + w, 0.5/w, 0)"
MOVED = [{"name": name, "type": "parameter", "varies": "none", "cost": 1e-6} for name in ("Tm", "w")]


def wax(peak, zero=0.0):
    """3e8 J/m^3 go in, and the peak holds 1.6e8."""
    equation = {"capacity": f"1.8e6 + 1.6e8*{peak}", "conductivity": 0.2, "source": 1e5, "initial": zero + 20}
    return {
        "parameters": {"Tm": zero + 58, "w": 0.05},
        "mesh": box(4, scale=0.01),
        "time": {"end": 3000, "steps": 10},
        "equation": equation | {"temperature_unit": "K" if zero else "C"},
        "output": {"probes": {"p": [0.005]}},
    }


@pytest.mark.parametrize(("peak", "zero"), [(GAUSSIAN, 0), (BOX, 273.15)])
def test_a_peak_that_controls_move_keeps_its_heat(run, peak, zero):
    """Closed form."""
    summary = run.simulate(wax(peak.format("Tm"), zero) | {"control": MOVED}).summary
    assert summary["probes"]["p"] == approx(zero + 20 + 1.4e8 / 1.8e6, abs=1e-4)


@pytest.mark.parametrize("peak", [GAUSSIAN.format("(Tm + 999*x)"), BOX.format("(Tm + 999*x)")])
def test_a_peak_that_moves_with_the_place_keeps_its_heat(run, peak):
    """Closed form, once the insulated body has evened out."""
    later = {"equation.source": "where(t < 3000, 1e5, 0)", "time.end": 12000, "time.steps": 20}
    assert run.simulate(wax(peak), later).summary["probes"]["p"] == approx(20 + 1.4e8 / 1.8e6, abs=1e-4)


@pytest.mark.parametrize(("middle", "cells"), [("Tm", (5,)), ("(Tm + 1e-9*x)", (5,)), ("(Tm + 1e-9*x*y)", (5, 2))])
def test_a_peak_of_the_conductivity_within_a_cell_carries_its_heat(run, middle, cells):
    """Closed form: the flux is the integral of k over T, which is 100 + 30."""
    case = {
        "parameters": {"Tm": 47, "w": 0.5},
        "mesh": box(*cells),
        "equation": {"conductivity": "1 + 30*" + GAUSSIAN.format(middle)},
        "boundary": [{"on": on, "type": "dirichlet", "value": value} for on, value in (("xmin", 100), ("xmax", 0))],
        "control": MOVED,
    }
    assert run.simulate(case).summary["energy"]["boundaries"]["boundary.0"] == approx(130)


@pytest.mark.parametrize(("cells", "degree", "slope", "tolerance"), [((2, 2), 2, 0, 1e-6), ((32,), 1, 0.05, 1)])
def test_a_flux_drives_the_state_through_a_peak_whose_place_varies(run, cells, degree, slope, tolerance):
    """Closed form: T rises by 200 / k for each metre, and stays in the peak until it has gained 0.1 on it."""
    case = {
        "parameters": {"Tg": 50},
        "mesh": box(*cells, degree=degree),
        "equation": {"conductivity": f"1 + where(abs(T - Tg - {slope}*x) < 0.05, 1000, 0)"},
        "boundary": [{"on": "xmin", "type": "dirichlet", "value": 0}, {"on": "xmax", "type": "neumann", "value": 200}],
        "control": [{"name": "Tg", "type": "parameter", "varies": "space", "lower": 0, "upper": 100}],
    }
    in_peak = 0.1 / (200 / 1001 - slope)
    highest = 200 * (1 - in_peak) + 200 / 1001 * in_peak
    assert run.simulate(case).summary["state"]["max"] == approx(highest, abs=tolerance)


def test_a_fit_finds_a_melting_point(run):
    """The log is the closed form of the enthalpy, inverted."""

    def enthalpy(t):
        return 1.8e6 * (t - 20) + 0.8e8 * (1 + erf((t - 58) / 0.5))

    rows = [f"{t},{brentq(lambda y, t=t: enthalpy(y) - 1e5 * t, 0, 200)}" for t in range(300, 3001, 300)]
    run.write("log.csv", "\n".join(["t,p", *rows]))
    case = wax(GAUSSIAN.format("Tm")) | {"measurement": [{"probe": "p", "file": "log.csv", "sigma": 0.2}]}
    case["control"] = [{"name": "Tm", "type": "parameter", "varies": "none", "lower": 40, "upper": 70}]
    summary = run.solve(case, {"parameters.Tm": 55, "parameters.w": 0.5}).summary
    assert summary["controls"]["Tm"]["value"] == approx(58, abs=1e-3)


@pytest.mark.parametrize("degree", [1, 2])
def test_derivatives_through_moving_peaks(run, degree):
    """Taylor tests. The jump of the capacity lies between all nodes' temperatures at two levels."""
    case = {
        "parameters": {"Tm": 0.5, "w": 0.3},
        "mesh": box(2, 2, degree=degree),
        "time": {"end": 1, "steps": 2, "scheme": "euler"},
        "equation": {
            "capacity": "where(T < Tm, 1, 2) + " + GAUSSIAN.format("(Tm + a)"),
            "conductivity": "1 + " + GAUSSIAN.format("(3*Tm + x*a)"),
            "source": "9 + x",
        },
        "variable": [{"name": "a", "rate": "T/9"}],
        "control": MOVED,
        "objective": [{"target": "2*y"}],
    }
    with run.reduced(case) as reduced:
        assert [test["gradient_order"] for test in reduced.taylor_test().values()] == approx([2, 2], abs=0.2)
