"""Contact resistances, also where they end or meet."""

import pytest
from pytest import approx
from support import box


def held(value, on):
    return {"on": on, "type": "dirichlet", "value": value}


def layers(*cells, **mesh):
    regions = {"a": "x < 0.25", "b": "0.25 < x < 0.5", "c": "x > 0.5"}
    return {
        "mesh": box(*cells, regions=regions, **mesh),
        "interface": [{"between": ["a", "b"], "transfer": 4}, {"between": ["c", "b"], "transfer": 2}],
        "boundary": [held(7, "xmin"), held(0, "xmax")],
    }


@pytest.mark.three_ranks
@pytest.mark.parametrize(("cells", "degree"), [((4,), 1), ((4, 3), 1), ((4, 2, 2), 1), ((4, 2, 2), 3)])
def test_contact_resistances_add_up_in_series(run, cells, degree):
    """Closed form: the flux is 7 / (1 + 1/4 + 1/2)."""
    exact = {"exact.state": "7 - 4*x - (x > 0.25) - 2*(x > 0.5)"}
    assert run.simulate(layers(*cells, degree=degree), exact).summary["errors"]["state"] < 1e-7


def test_regions_that_do_not_touch_are_refused(run):
    assert "share no facet" in run.refusal(layers(4), {"interface.0.between": ["a", "c"]}, "simulate")


def lagged_bars(dimension, degree=1, lagging=1e-6):
    """Two steel bars, end to end. The lagging lies along one side, or in 3D along two."""
    inside = "(y < 0.02)" + " * (z < 0.02)" * (dimension == 3)
    return {
        "mesh": {
            "box": [[0] * dimension, [0.2, 0.03, 0.03][:dimension]],
            "cells": [10, 3, 3][:dimension],
            "degree": degree,
            "regions": {"hot": f"(x < 0.1) * {inside}", "cold": f"(x > 0.1) * {inside}", "lagging": f"1 - {inside}"},
            "boundaries": {"heater": f"(x < 1e-6) * {inside}"},
        },
        "equation": {"conductivity": {"domain": 50, "lagging": lagging}},
        "interface": [{"between": ["hot", "cold"], "transfer": 200}],
        "boundary": [{"on": "heater", "type": "neumann", "value": 1e4}, held(20, "xmax")],
        "output": {"probes": {"end": [0, 0.01, 0.01][:dimension]}},
    }


@pytest.mark.three_ranks
@pytest.mark.parametrize(
    ("dimension", "degree", "conductivity"),
    [
        (2, 1, {"domain": 50, "lagging": 1e-6}),
        (2, 1, "where(y < 0.02, 50, 1e-6)"),
        (2, 2, {"domain": 50, "lagging": "1e-6 * (1 + T/100)"}),
        (3, 1, {"domain": [[50, 0, 0], [0, 5, 0], [0, 0, 5]], "lagging": 1e-6}),
        (3, 2, {"domain": 50, "lagging": 1e-6}),
    ],
)
def test_an_insulator_does_not_bridge_a_contact(run, dimension, degree, conductivity):
    """Closed form, in series: 20 + 1e4 (0.2/50 + 1/200)."""
    result = run.simulate(lagged_bars(dimension, degree), {"equation.conductivity": conductivity})
    assert result.summary["probes"]["end"] == approx(110, abs=0.01)


def test_a_good_conductor_bridges_a_contact(run):
    """Closed form: a perfect conductor holds the bars' sides at 20, and they conduct 1e4 W/m^2 across 0.02 m."""
    case = lagged_bars(2, lagging=1e9)
    case["boundary"] = [{"on": "ymin", "type": "neumann", "value": 1e4}, held(20, "ymax")]
    exact = {"exact.state": "20 + 200 * max(0.02 - y, 0)"}
    assert run.simulate(case, exact).summary["errors"]["state"] < 1e-5


def test_a_stage_that_has_not_come_does_not_bridge_a_contact(run):
    """The same closed form as beside an insulator, once the bars are steady."""
    case = lagged_bars(2, lagging=50) | {"time": {"end": 100, "steps": 10}, "stage": [{"on": "lagging", "at": 90}]}
    case["boundary"][1] = {"on": "xmax", "type": "robin", "transfer": 1e9, "ambient": 20}
    result = run.simulate(case)
    assert result.table("probes")["end"][8] == approx(110, abs=0.01)
    assert result.summary["probes"]["end"] < 80


@pytest.mark.parametrize("third", [0, 1, 2])
def test_contacts_that_meet(run, third):
    """Closed form: two rows of two blocks conduct side by side, with contacts between the rows or without."""
    names = ["a", "b", "c", "d"]
    formulas = ["(x < 0.5) * (y < 0.5)", "(x > 0.5) * (y < 0.5)", "(x < 0.5) * (y > 0.5)", "(x > 0.5) * (y > 0.5)"]
    pairs = [["a", "b"], ["c", "d"], ["a", "c"], ["b", "d"]][: 2 + third]
    case = {
        "mesh": box(4, 4, regions=dict(zip(names, formulas, strict=True))),
        "interface": [{"between": pair, "transfer": 1} for pair in pairs],
        "boundary": [held(2, "xmin"), held(0, "xmax")],
        "exact": {"state": "2 - x - (x > 0.5)"},
    }
    assert run.simulate(case).summary["errors"]["state"] < 1e-7


def test_the_gradient_by_the_conductivity_beside_a_rim(run):
    """A Taylor test."""
    case = lagged_bars(2, lagging="k") | {
        "parameters": {"k": 10},
        "control": [{"name": "k", "type": "parameter", "varies": "none", "cost": 1e-9}],
        "objective": [{"target": 30}],
    }
    with run.reduced(case) as reduced:
        assert reduced.taylor_test()["k"]["gradient_order"] == approx(2, abs=0.1)


def test_the_rim_of_a_contact_is_bonded(run):
    """Closed form: a plate that is held at its ends and warmed by 100 K has the stress -E alpha dT along it."""
    case = lagged_bars(2) | {
        "boundary": [held(120, "boundary")],
        "mechanics": {"young": 2e11, "poisson": 0.3, "expansion": 1e-5, "reference": 20, "plane": "stress"},
        "support": [{"on": ["xmin", "xmax"], "fixed": "x"}],
        "output": {"probes": {"rim": [0.101, 0.021]}},
    }
    assert run.simulate(case).table("probes")["rim.stress_xx"][-1] == approx(-2e8, rel=1e-3)
