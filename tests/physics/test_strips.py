"""A strip or a jump in any key counts in full, or is refused by name. The values are closed-form heat balances."""

import numpy as np
import pytest
from pytest import approx
from support import box

STRIP = "(0.61 < x < 0.63)"  # between the nodes of 4 cells at degree 1, and on one at degree 2
HALVES = {"a": "x < 0.5", "b": "x > 0.5"}
CURE = {"name": "c", "rate": "(1 - c)/10", "heat": 500}
MIX = {"maturity": {"model": "saul"}, "hydration": {"model": "exponential", "tau": 1e-4, "beta": 2, "ultimate": 1}}
WARMER = {"name": "u", "type": "initial", "varies": "none", "start": 500}


def insulated(mesh, equation=None, **tables):
    equation = {"initial": 20} | (equation or {})
    return {"mesh": mesh, "time": {"end": 4e4, "steps": 4, "scheme": "euler"}, "equation": equation} | tables


def end_of(run, case):
    state = run.simulate(case).field("state")
    assert np.ptp(state) < 1e-3 * state.mean()
    return state.mean()


def spot(test, **equation):
    return {"equation": {"initial": f"where({test}, 500, 20)"} | equation}


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize(
    ("tables", "rise"),
    [
        (spot(STRIP, capacity=f"where({STRIP}, 40, 1)"), 480 * 0.8 / 1.78),
        (spot(STRIP, capacity="where(abs(x - 0.62) > 0.01, 1, 40)", lumped=True), 480 * 0.8 / 1.78),
        (spot("x < 0.4", capacity="where(x < 0.4, 40, 1)"), 480 * 16 / 16.6),
        (spot(STRIP, latent_heat=f"500*{STRIP}", solidus=200, liquidus=210), 19.6),
        ({"control": [WARMER | {"shape": STRIP}]}, 10),
        ({"control": [WARMER | {"shape": STRIP, "varies": "space"}]}, 10),
        ({"control": [WARMER | {"shape": STRIP, "normalize": True, "start": 10}]}, 10),
        ({"concrete": MIX | {"heat": f"500*{STRIP}"}}, 10),
        ({"variable": [CURE | {"initial": "x > 0.5"}]}, 250),
        ({"variable": [CURE | {"initial": f"1 - {STRIP}"}]}, 10),
        ({"variable": [CURE | {"initial": f"1 - {STRIP}", "heat": f"100 + 400*{STRIP}"}]}, 10),
        ({"variable": [CURE | {"rate": "where(0.5 < x < 0.75, (1 - c)/10, 0)"}]}, 125),
        ({"variable": [CURE | {"heat": "500*(x < 0.5)"}], "stage": [{"on": "a", "at": 1e4}]}, 250),
        ({"variable": [CURE | {"initial": "x > 0.3"}], "stage": [{"on": "a", "at": 1e4}]}, 150),
    ],
)
def test_an_insulated_body_ends_with_all_of_its_heat(run, tables, rise, degree):
    if degree > 1 and tables.get("equation", {}).get("lumped"):
        tables = {"equation": tables["equation"] | {"lumped": False}}
    assert end_of(run, insulated(box(4, 1, degree=degree, regions=HALVES), **tables)) - 20 == approx(rise, rel=4e-3)


@pytest.mark.parametrize("degree", [1, 2])
def test_a_strip_in_the_shape_of_a_field_control_keeps_its_power(run, degree):
    control = {"name": "u", "type": "source", "varies": "space", "shape": STRIP, "start": 500}
    case = {"mesh": box(4, 2, degree=degree), "equation": {"conductivity": 1e4, "reaction": 1}, "control": [control]}
    assert end_of(run, case) == approx(10, rel=3e-3)


@pytest.mark.parametrize("degree", [1, 2])
def test_a_strip_bridges_an_interface(run, degree):
    case = {
        "mesh": box(4, 2, degree=degree, regions={"a": "y < 0.5", "b": "y > 0.5"}),
        "equation": {"conductivity": 1e6},
        "boundary": [{"on": "ymax", "type": "dirichlet", "value": 0}, {"on": "ymin", "type": "neumann", "value": 1000}],
        "interface": [{"between": ["a", "b"], "transfer": f"where({STRIP}, 5000, 10)"}],
    }
    assert run.simulate(case).summary["state"]["max"] == approx(1000 / 109.8, rel=3e-3)


def test_a_strip_radiates_in_an_enclosure(run):
    enclosure = {"on": "ymax", "ambient": 20, "emissivity": f"where({STRIP}, 0.9, 0.02)"}
    case = {"mesh": box(4, 2), "equation": {"conductivity": 1e5, "source": 100}, "enclosure": [enclosure]}
    assert end_of(run, case) == approx((100 / 5.670374e-8 / 0.0376 + 293.15**4) ** 0.25 - 273.15, rel=2e-3)


def test_a_short_stretch_of_a_pipe_takes_its_heat(run):
    pipe = {"name": "p", "path": [[0.5, 0.5, 0], [0.5, 0.5, 1]], "diameter": 0.02, "flow": 1, "capacity": 1e3}
    case = {
        "mesh": box(4, 4, 2),
        "equation": {"conductivity": 1e4},
        "boundary": [{"on": "xmin", "type": "dirichlet", "value": 100}],
        "pipe": [pipe | {"inlet": 0, "transfer": "where(0.30 < z < 0.32, 100, 0)"}],
    }
    assert run.simulate(case).summary["pipes"]["p"]["outlet"] == approx(100 * 100 * np.pi * 0.02**2 / 1e3, rel=3e-3)


def sampled(place):
    """Cases in which a datum that is taken at nodes or at quadrature points has this factor of the place."""
    return {
        "variable.c.rate": {"variable": [CURE | {"rate": f"c*(1 - c) * {place}"}]},
        "concrete.hydration.tau": {
            "concrete": MIX | {"heat": 1, "hydration": MIX["hydration"] | {"tau": f"10 - 9*{place}"}}
        },
        "boundary.0.value": {"boundary": [{"on": "ymax", "type": "dirichlet", "value": f"293 + 200*{place}"}]},
        "equation.solidus": {"equation": {"latent_heat": 1, "solidus": f"9 - 8*{place}", "liquidus": 10}},
        "equation.velocity": {"equation": {"velocity": [0, place]}},
        "objective.0.weight": {"objective": [{"type": "integral", "weight": place}]},
        "interface.0.transfer": {"interface": [{"between": ["a", "b"], "transfer": f"1 + (99 + T/99)*{place}"}]},
    }


def square(degree):
    return box(4, 4, degree=degree, regions={"a": "y < 0.5", "b": "y > 0.5"})


@pytest.mark.parametrize(("place", "degree"), [(STRIP, 1), (STRIP, 2), ("exp(-((x - 0.54)/0.003)^2)", 1)])
@pytest.mark.parametrize("key", sampled(""))
def test_a_strip_that_its_points_would_miss_is_refused(run, key, place, degree):
    refusal = run.refusal(insulated(square(degree), **sampled(place)[key]), command="simulate")
    assert key in refusal and "too narrow for the mesh" in refusal


@pytest.mark.parametrize("place", ["(x < 0.5)", "(x < 0.3)", "(x + y/3 < 0.7)", "exp(-((x - 0.4)/0.3)^2)"])
def test_wide_zones_and_smooth_data_are_not_refused(run, place):
    tables = {name: table for case in sampled(place).values() for name, table in case.items()}
    del tables["interface"], tables["concrete"]
    case = insulated(square(1), **tables) | {"time": {"end": 1e-3, "steps": 1}}
    assert np.isfinite(run.simulate(case).field("state")).all()


def test_gradients_pass_through_strips(run):
    equation = {"capacity": f"1 + k*{STRIP}", "initial": f"where({STRIP}, 2*k, 0)"}
    case = insulated(box(4, regions=HALVES), equation, parameters={"k": 2}, objective=[{"target": "x"}])
    case["time"] = {"end": 0.1, "steps": 2, "scheme": "euler"}
    case["variable"] = [{"name": "c", "rate": "T - c", "heat": "1 + (x > 0.5)", "initial": "k*(x < 0.7)"}]
    case["stage"] = [{"on": "b", "at": 0.05}]
    case["control"] = [
        {"name": "k", "type": "parameter", "varies": "none", "cost": 1e-3},
        WARMER | {"shape": "0.1 < x < 0.12", "start": 1, "cost": 1e-3},
    ]
    with run.reduced(case) as reduced:
        assert [test["gradient_order"] for test in reduced.taylor_test().values()] == approx([2, 2], abs=0.2)
