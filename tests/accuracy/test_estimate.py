"""The estimated errors of runs on given grids, against their true errors."""

import math
from functools import partial

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import brentq
from support import HELD, box

from hpcocp.studies.accuracy import companions

PLUNGED = {
    "equation": {"capacity": 4e6, "conductivity": 25, "initial": 850},
    "boundary": [{"on": "xmax", "type": "robin", "transfer": 1500, "ambient": 50}],
    "output": {"probes": {"deep": [0.04]}},
}


def estimated(run, case, command="simulate"):
    return getattr(run, command)(case, {"output.accuracy": True})


def is_near(estimate, error):
    return 0.8 < estimate / abs(error) < 2


def plunged(cells, steps, scheme=None):
    time = {"end": 300, "steps": steps} | ({"scheme": scheme} if scheme else {})
    return PLUNGED | {"mesh": {"box": [[0], [0.05]], "cells": [cells]}, "time": time}


def error_of_plunged(result):
    """Fourier's series for a plate with a Biot number of 3."""
    table = result.table("probes")
    roots = np.array([brentq(lambda z: z * np.tan(z) - 3, n * np.pi, (n + 0.499999) * np.pi) for n in range(100)])
    terms = 4 * np.sin(roots) / (2 * roots + np.sin(2 * roots)) * np.cos(0.8 * roots)
    exact = 50 + 800 * np.exp(-np.outer(table["t"][1:], roots**2) / 400) @ terms
    return np.abs(table["deep"][1:] - exact).max()


@pytest.mark.parametrize(
    "cells, steps, scheme, blamed",
    [(10, 100, None, "in_space"), (4, 50, None, "in_space"), (100, 12, None, "in_time"), (50, 30, "euler", "in_time")],
)
def test_a_probes_error_and_the_grid_to_blame(run, cells, steps, scheme, blamed):
    """The run on four cells is lumped."""
    result = estimated(run, plunged(cells, steps, scheme))
    accuracy = result.summary["accuracy"]
    assert is_near(accuracy["probes"]["deep"], error_of_plunged(result))
    (deep,) = (entry for entry in accuracy["quantities"] if entry["name"] == "deep")
    assert max(("in_space", "in_time"), key=deep.get) == blamed
    state = result.summary["state"]
    assert deep["tolerance"] == approx(0.005 * (state["max"] - state["min"]), rel=0.01)
    assert result.summary["safeguards"]["lumped"] == (cells == 4) and not result.summary["warnings"]


def test_a_large_box_is_compared_with_a_coarser_one(run, monkeypatch):
    monkeypatch.setattr(companions, "Settings", partial(companions.Settings, cheap=0))
    result = estimated(run, plunged(40, 100))
    accuracy = result.summary["accuracy"]
    assert accuracy["companion"] == "doubled edges" and is_near(accuracy["probes"]["deep"], error_of_plunged(result))


def test_a_region_that_ends_within_a_cell(run):
    """Closed form: a source of 1 in x < a puts a^2 / 2 through the right half, and halved cells would miss it too."""
    case = {
        "mesh": box(10) | {"regions": {"hot": "x < 0.32"}},
        "equation": {"source": {"domain": 0, "hot": 1}},
        "boundary": HELD,
        "output": {"probes": {"middle": [0.5]}},
    }
    summary = estimated(run, case).summary
    assert is_near(summary["accuracy"]["probes"]["middle"], summary["probes"]["middle"] - 0.32**2 / 4)


def test_a_peak_and_a_limit_between_the_time_nodes(run):
    """Closed form: T = sin t has its peak a sixth of a step from a node, and a third from the next halved one."""
    step = math.pi / 2 / (6 + 1 / 6)
    case = {
        "mesh": box(2),
        "time": {"end": 12 * step, "steps": 12},
        "equation": {"source": "cos(t)"},
        "control": [{"name": "idle", "type": "source", "varies": "time", "cost": 1}],
        "constraint": [{"type": "maximum", "limit": 2}, {"type": "total", "controls": ["idle"], "limit": 1}],
    }
    summary = estimated(run, case).summary
    assert is_near(summary["accuracy"]["extremes"], summary["state"]["max"] - 1)
    assert [limit["error"] for limit in summary["constraints"]] == [approx(summary["accuracy"]["extremes"]), 0]


def test_an_initial_peak_between_the_nodes(run):
    """The peak of 1 lies in the middle of a cell, and so beyond the range that the run knows of."""
    case = {"mesh": box(5), "time": {"end": 0.1, "steps": 8}, "equation": {"initial": "sin(pi*x)"}, "boundary": HELD}
    summary = estimated(run, case).summary
    assert is_near(summary["accuracy"]["state"]["max"], summary["state"]["max"] - 1)


def test_a_variable_and_the_heat_have_their_errors(run):
    """Closed forms: T = exp(-t), so its integral is 1 - exp(-t), and as much heat is lost."""
    case = {
        "mesh": box(2),
        "time": {"end": 2, "steps": 10, "scheme": "euler"},
        "equation": {"reaction": 1, "initial": 1},
        "variable": [{"name": "dose", "rate": "T"}],
    }
    summary = estimated(run, case).summary
    accuracy = summary["accuracy"]
    assert summary["fields"]["dose"]["min"] == 0
    assert is_near(accuracy["fields"]["dose"]["max"], summary["fields"]["dose"]["max"] + math.expm1(-2))
    assert is_near(accuracy["energy"]["stored"], summary["energy"]["stored"] - math.expm1(-2))
    assert accuracy["tolerances"]["dose"] == approx(-0.01 * math.expm1(-2), rel=0.05)


def test_a_stress_is_compared_with_that_of_a_higher_degree(run):
    """Timoshenko's long tube, here at T = r^2: the hoop stress at its bore is E alpha (mean - T) / (1 - nu)."""
    case = {
        "mesh": {"box": [[1, 0], [2, 0.25]], "cells": [4, 1], "axisymmetric": True},
        "equation": {"source": -4},
        "boundary": [{"on": ["xmin", "xmax"], "type": "dirichlet", "value": "x^2"}],
        "mechanics": {"young": 1e9, "poisson": 0.3, "expansion": 1e-5, "reference": 0},
        "support": [{"on": ["ymin", "ymax"], "fixed": "normal"}],
        "output": {"probes": {"bore": [1, 0]}},
    }
    result = estimated(run, case)
    error = result.table("probes")["bore.stress_zz"][-1] - 1e4 * 1.5 / 0.7
    assert is_near(result.summary["accuracy"]["probes"]["bore.stress_zz"], error)


@pytest.mark.parametrize("scheme", ["pg", "cn1"])
def test_a_companion_puts_in_the_heat_of_the_found_controls(run, scheme):
    """Consistency: the controls are constant in each step, on any finer ones too."""
    case = {
        "mesh": box(4),
        "time": {"end": 1, "steps": 8, "scheme": scheme},
        "control": [{"name": "heater", "type": "source", "varies": "time", "cost": 1e-2, "smoothness": 1e-4}],
        "objective": [{"target": "1 + t"}],
    }
    summary = estimated(run, case, "solve").summary
    accuracy = summary["accuracy"]
    assert accuracy["objective_terms"]["control.heater"] < 1e-10 * summary["objective"]
    # The last half step of pg lies beyond its last level, and halved steps take half of it.
    last = 0.05 * (scheme == "pg")
    assert accuracy["energy"]["controls"]["heater"] < (last + 1e-9) * summary["energy"]["controls"]["heater"]


@pytest.mark.parametrize(
    "goal, least",
    [({"target": "x*(1 - x)"}, (0.005 / 4) ** 2 / 2), ({"type": "integral", "of": "T - 1/6"}, 0.005 / 4)],
)
def test_an_objective_of_zero_has_a_tolerance(run, goal, least):
    """Closed form: T = x (1 - x) has the range 1/4 and the mean 1/6. It counts as off by 0.5 %, however loose T is."""
    case = {"mesh": box(4) | {"degree": 2}, "equation": {"source": 2}, "boundary": HELD, "objective": [goal]}
    case["accuracy"] = {"T": 10}
    summary = estimated(run, case).summary
    assert summary["accuracy"]["tolerances"]["objective"] == approx(0.01 * least, rel=1e-3)
    assert summary["accuracy"]["objective"] < 0.01 * least


def test_the_misfit_of_readings_is_quadratic_in_both_errors(run):
    """Closed form: one mode decays. The readings are the run's own, so their true misfit is that of its errors."""
    case = {
        "mesh": box(8),
        "time": {"end": 0.2, "steps": 5, "scheme": "cn1"},
        "equation": {"initial": "sin(pi*x)"},
        "boundary": HELD,
        "output": {"probes": {"middle": [0.5]}},
    }
    table = run.simulate(case).table("probes")
    points = np.column_stack([table["t"], table["middle"]]).tolist()
    summary = estimated(run, case | {"measurement": [{"probe": "middle", "sigma": 1e-3, "points": points}]}).summary
    errors = (table["middle"] - np.exp(-(np.pi**2) * table["t"])) / 1e-3
    assert summary["objective"] < 1e-6 and is_near(summary["accuracy"]["objective"], errors @ errors / 2)


def test_a_uniform_temperature_is_accurate(run):
    case = {"mesh": box(4), "time": {"end": 1, "steps": 4}, "equation": {"initial": 20}, "accuracy": {}}
    summary = estimated(run, case).summary
    assert summary["accuracy"]["met"] and (summary["unknowns"], summary["steps"]) == (5, 4)


def test_a_probe_of_an_elastic_body_with_a_variable_has_its_error(run):
    """The halved steps have no stress at their new nodes. The variable is 1 - exp(-t)."""
    case = {
        "mesh": {"box": [[0, 0], [1, 1]], "cells": [2, 2]},
        "time": {"end": 1, "steps": 4},
        "equation": {"source": 1},
        "variable": [{"name": "cure", "rate": "1 - cure"}],
        "mechanics": {"young": 1, "poisson": 0.25, "expansion": 1e-3},
        "support": [{"on": ["xmin", "xmax", "ymin"], "fixed": "normal"}],
        "output": {"probes": {"p": [0.3, 0.4]}, "accuracy": True},
    }
    result = run.simulate(case)
    probes = result.table("probes")
    (entry,) = (each for each in result.summary["accuracy"]["quantities"] if each["name"] == "p.cure")
    assert entry["error"] == approx(np.abs(probes["p.cure"] - 1 + np.exp(-probes["t"])).max(), rel=0.3)
