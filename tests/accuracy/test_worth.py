"""The error of a least rating, film or time is what the errors of its limits are worth."""

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import brentq

from hpcocp.commands.verify import verify

TOLD = {"output": {"accuracy": True}}


def number(name, **keys):
    return {"name": name, "type": "parameter", "varies": "none"} | keys


def back_of_slab(t):
    """Closed form (Carslaw and Jaeger, 3.8): the insulated back of a unit slab under a unit flux."""
    n = np.arange(1, 50)
    return t - 1 / 6 - 2 / np.pi**2 * ((-1.0) ** n / n**2 * np.exp(-(n**2) * np.pi**2 * t)).sum()


def least_rating():
    """The flux is at its rating throughout."""
    heater = {"name": "q", "type": "flux", "on": "xmin", "varies": "time", "lower": 0, "upper": "rating"}
    case = TOLD | {
        "parameters": {"rating": 100},
        "mesh": {"box": [[0], [1]]},
        "time": {"end": 0.1},
        "equation": {"initial": 0},
        "control": [heater, number("rating", lower=0)],
        "objective": [{"type": "value", "of": "rating"}],
        "constraint": [{"type": "minimum", "on": "xmax", "at": "end", "limit": 1}],
    }
    return case, {"mesh.cells": [10], "time.steps": 10}, 1 / back_of_slab(0.1)


def film_for(limit, ambient=0):
    """Closed form: -T'' + 9 T = 900 has T(0) = 100 - (100 - ambient) h / (3 sinh 3 + h cosh 3) for a film h at 1."""
    drop = (100 - limit) / (100 - ambient)
    return 3 * np.sinh(3) * drop / (1 - drop * np.cosh(3))


def least_film(limit=92):
    """The lever is weak: 0.1 K at the far end is 6 % of the film."""
    case = TOLD | {
        "parameters": {"h": 5, "air": 0},
        "mesh": {"box": [[0], [1]]},
        "equation": {"reaction": 9, "source": 900},
        "boundary": [{"on": "xmax", "type": "robin", "transfer": "h", "ambient": "air"}],
        "control": [number("h", lower=0, upper=1000)],
        "objective": [{"type": "value", "of": "h"}],
        "constraint": [{"type": "maximum", "limit": limit}],
    }
    return case, {"mesh.cells": [8]}, film_for(limit)


def least_time():
    case = TOLD | {
        "parameters": {"D": 0.2},
        "mesh": {"box": [[0], [1]]},
        "time": {"end": "D", "scheme": "euler"},
        "equation": {"initial": 0},
        "boundary": [{"on": "xmin", "type": "neumann", "value": 1}],
        "control": [number("D", lower=0.01, upper=2, price=1)],
        "constraint": [{"type": "minimum", "on": "xmax", "at": "end", "limit": 0.01}],
    }
    return case, {"mesh.cells": [40], "time.steps": 10}, brentq(lambda t: back_of_slab(t) - 0.01, 0.01, 1)


@pytest.mark.parametrize("least", [least_rating, least_film, least_time])
def test_given_grids_state_how_far_the_optimum_is_off(run, least):
    case, grids, exact = least()
    result = run.solve(case, grids)
    accuracy = result.summary["accuracy"]
    error = abs(result.summary["objective"] - exact)
    assert 0.01 * exact < error < accuracy["objective"] < 2 * error
    assert sum(accuracy["objective_terms"].values()) == approx(accuracy["objective"])


@pytest.mark.parametrize("least", [least_rating, least_film, least_time])
def test_open_grids_find_the_optimum_within_its_tolerance(run, least):
    case, _, exact = least()
    summary = run.solve(case, {"mesh.degree": 1}).summary
    assert summary["accuracy"]["met"]
    assert abs(summary["objective"] - exact) < summary["accuracy"]["objective"] < 0.01 * exact


def test_verify_prices_the_limits_too(run, team):
    case, grids, exact = least_film()
    result = run.solve(case, grids)
    opinion = verify(team, result.folder)
    (objective,) = (entry for entry in opinion["quantities"] if entry["kind"] == "objective")
    assert objective["error"] == approx(abs(result.summary["objective"] - exact), rel=0.15)
    assert opinion["estimate"]["agrees"]


def test_the_worst_case_sets_the_least_film(run):
    case, _, _ = least_film()
    summary = run.solve(case | {"uncertain": {"air": {"range": [-5, 5]}}}, {"mesh.degree": 1}).summary
    exact = film_for(92, ambient=5)
    assert abs(summary["objective"] - exact) < summary["accuracy"]["objective"] < 0.01 * exact


@pytest.mark.parametrize("limit", [0.0, -1.0])
def test_an_optimum_near_0_is_not_refined_without_end(run, limit):
    """A flux on the other face reaches the limit just, or easily, without the heater."""
    case, _, _ = least_rating()
    case |= {"boundary": [{"on": "xmax", "type": "neumann", "value": 1}]}
    case["constraint"][0] |= {"on": "xmin", "limit": back_of_slab(0.1) + limit}
    summary = run.solve(case, {"mesh.degree": 1}).summary
    assert summary["accuracy"]["met"] and summary["unknowns"] < 300
    assert summary["objective"] == approx(0, abs=1e-3)


def test_an_objective_that_mostly_looks_at_the_state_keeps_its_own_error(run):
    case, grids, _ = least_film()
    case["objective"].append({"type": "tracking", "target": 100})
    summary = run.solve(case, grids).summary
    assert summary["constraints"][0]["price"] > 0 and summary["accuracy"]["prices"] == {}
    assert summary["accuracy"]["objective_terms"]["objective.0"] == approx(0, abs=1e-12)
