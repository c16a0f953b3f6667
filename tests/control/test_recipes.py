"""Recipes with free times, series that repeat, and the jumps of floor and mod. Expected values are closed forms."""

import math

import pytest
from pytest import approx

# A limit during fixed times keeps the steps in place, so the corners cross them.
STEPS = pytest.mark.parametrize(
    "pin", [[], [{"type": "maximum", "limit": 1e4, "during": [10, 90]}]], ids=["move", "stay"]
)


def number(name, **keys):
    return {"name": name, "type": "parameter", "varies": "none"} | keys


def lump(steps=7, **tables):
    """dT/dt = q, from 0."""
    return {
        "mesh": {"box": [[0], [1]], "cells": [1]},
        "time": {"end": 100, "steps": steps},
        "equation": {"source": "q"},
        "output": {"probes": {"p": [0]}},
    } | tables


def found(result):
    return {name: entry["value"] for name, entry in result.summary["controls"].items()}


def ramp(pin, target=180, start=20):
    """It gives 2.5 (100 - rise / 2)."""
    return lump(
        parameters={"rise": start, "q": {"points": [[0, 0], ["rise", 2.5], [100, 2.5]]}},
        control=[number("rise", lower=0)],
        objective=[{"type": "terminal", "target": target}],
        constraint=pin,
    )


@STEPS
@pytest.mark.parametrize(("target", "start", "rise"), [(180, 0, 56), (249.5, 20, 0.4), (300, 20, 0), (0, 20, 100)])
def test_a_ramp_grows_from_nothing_shrinks_to_nothing_and_keeps_its_order(run, pin, target, start, rise):
    assert found(run.solve(ramp(pin, target, start)))["rise"] == approx(rise, abs=1e-3)


@STEPS
def test_a_limit_holds_at_a_moving_corner(run, pin):
    """With dT/dt = 1 - T / 50 until the switch, T reaches 30 at 50 ln(2.5)."""
    case = lump(
        20,
        parameters={"off": 10, "q": {"points": [[0, 1], ["off", -3]], "interpolation": "hold"}},
        equation={"source": "q", "reaction": 0.02},
        control=[number("off", lower=0, upper=100, price=-1)],
        constraint=[{"type": "maximum", "limit": 30}, *pin],
    )
    assert found(run.solve(case))["off"] == approx(50 * math.log(2.5), abs=0.03)


@STEPS
def test_a_short_ramp_of_a_wall_is_felt(run, pin):
    """The wall's integral over time is that of 10 from the middle of the ramp, and a tracked variable counts it."""
    case = lump(
        parameters={"on": 20, "wall": {"points": [[0, 0], ["on", 0], ["on + 0.5", 10]]}},
        equation={},
        boundary=[{"on": "boundary", "type": "dirichlet", "value": "wall"}],
        variable=[{"name": "dose", "rate": "T"}],
        control=[number("on", lower=0, upper=99)],
        objective=[{"type": "terminal", "of": "dose", "target": 370}],
        constraint=pin,
    )
    assert found(run.solve(case))["on"] == approx(100 - 37 - 0.25, abs=0.03)


def test_the_shortest_recipe_in_units(run):
    """A lump follows its air, which may rise by 2 K/min. It takes 30 min to 80 degrees, and a dose of 600 K min
    above 20 degrees is made up of 60 * 30 / 2 in the ramp: so a dose of 1500 needs a hold of 10 min."""
    case = lump(
        parameters={
            "rate": "1 K/min",
            "top": "158 degF",
            "hold": "20 min",
            "rise": "(top - 68[degF]) / rate",
            "air": {"points": [[0, "68 degF"], ["rise", "top"], ["rise + hold", "top"]]},
        },
        time={"end": "rise + hold", "unit": "h", "steps": 8},
        equation={"initial": 20},
        boundary=[{"on": "boundary", "type": "dirichlet", "value": "air"}],
        variable=[{"name": "dose", "rate": "60 * (T - 20)"}],
        control=[
            number("rate", lower="0.5 K/min", upper="2 K/min"),
            number("top", lower="30 degC", upper="80 degC"),
            number("hold", lower=0),
        ],
        objective=[{"type": "value", "of": "rise + hold"}],
        constraint=[
            {"type": "minimum", "of": "dose", "at": "end", "limit": 1500},
            {"type": "minimum", "during": ["rise", "rise + hold"], "limit": 50},
        ],
    )
    result = run.solve(case)
    assert found(result) == approx({"rate": 120, "top": 80, "hold": 1 / 6}, rel=1e-3)
    curve = result.table("recipes")
    assert curve["air"] == approx((20 + 120 * curve["t"]).clip(max=80), rel=1e-3)


@pytest.mark.parametrize(
    ("q", "mean"),
    [
        ("mod(t, P) < P / 5", 0.2),
        ("mod(t, P) / P", 0.5),
        ("floor(t / P) * P / 100 + P / 200", 0.5),
        ({"points": [[0, 1], ["P / 5", 0]], "interpolation": "hold", "repeat": "P"}, 0.2),
        ({"points": [["P / 5", 1], ["P / 2", 0]], "interpolation": "hold", "repeat": "P", "delay": 3}, 0.3),
        ({"points": [[0, 0], ["P / 5", 1], ["P / 2", 1]], "repeat": "P"}, 0.65),
        ({"points": [[0, 0], ["P", 1]], "repeat": "P", "delay": -7}, 0.5),
    ],
)
@pytest.mark.parametrize("period", [5, "20 ms"])
def test_what_repeats_gives_its_mean(run, q, mean, period):
    result = run.simulate(lump(parameters={"P": period, "q": q}))
    assert result.summary["probes"]["p"] == approx(100 * mean, rel=1e-5)


def test_a_file_repeats_as_the_start_of_a_control(run):
    start = {"file": run.write("cycle.csv", "time,u\n0,0\n6,2\n"), "repeat": "0.5 min"}
    heater = {"name": "u", "type": "source", "varies": "time", "start": start}
    case = lump(time={"end": 90, "steps": 4}, equation={}, control=[heater])
    assert run.simulate(case).summary["probes"]["p"] == approx(90)


@pytest.mark.parametrize(
    ("equation", "value"),
    [
        ({"source": "mod(x, 0.01) < 0.002"}, 20),
        ({"source": "mod(x, 0.25) * 4"}, 50),
        ({"initial": "floor(x / 0.3)"}, 1.2),
        ({"initial": "mod(x, 0.01) < 0.002"}, 0.2),
        ({"source": 0.36, "capacity": "1 + floor(T / 10)"}, 22),  # 10 + 2 * 10 + 3 * 2 = 36
    ],
)
def test_stripes_and_stairs_keep_their_heat(run, equation, value):
    case = lump(mesh={"box": [[0], [1]], "cells": [3]}, equation={"conductivity": 1e5} | equation)
    assert run.simulate(case).summary["probes"]["p"] == approx(value, rel=3e-3)


def test_a_parameter_may_have_the_name_of_a_newer_function(run):
    case = lump(
        parameters={"floor": "floor(2.5)", "mod": "mod(7, 4)", "q": "floor * mod * atan2(1[in], 25.4[mm]) / pi"}
    )
    assert run.simulate(case).summary["probes"]["p"] == approx(150)


@pytest.mark.parametrize(
    ("q", "words"),
    [
        ({"points": [[0, 1], [6, "rise"]], "repeat": 5}, "from 0 to 6 s, beyond the period"),
        ({"points": [[0, 1], ["rise", 0]], "repeat": 50}, "repeats needs fixed times"),
        ({"points": [[0, 1], [1, "rise"]], "repeat": "rise"}, "repeat: must be one fixed number"),
        ({"points": [[0, 1], ["rise", 0]], "of": "T"}, "temperature of a table must be fixed"),
        ({"points": [[0, 1], ["rise", 0], [10, 1]]}, "10 follows 20"),
        ({"points": [[0, 1], ["rise + t", 0]]}, "cannot depend on t"),
        ("mod(t, 50) < rise", "step"),
        ("mod(t, rise)", "moves a step in equation.source"),
    ],
)
def test_one_mistake_gives_one_message(run, q, words):
    message = run.refusal(ramp([]), {"parameters.q": q})
    assert words in message and "\n" not in message


@pytest.mark.parametrize(
    ("q", "lower", "upper", "best"),
    [
        ("atan2(0.1, p)", -1, 1, 0.1 / math.tan(0.5)),
        ("p + atan2(x + 0.1, p) + atan2(-x - 0.1, p)", -1, 1, 0.5),
        ("mod(p, 1)", 2.1, 2.9, 2.5),
        ("p + floor(t / 200 + p / 10)", 0.1, 0.9, 0.5),
    ],
)
def test_a_jump_is_refused_only_if_the_bounds_and_the_mesh_let_it_be_met(run, q, lower, upper, best):
    """q = 0.5 ends at T = 50. Wider bounds, or a longer body, reach the jump."""
    control = number("p", lower=lower, upper=upper)
    case = lump(parameters={"p": upper, "q": q}, control=[control], objective=[{"type": "terminal", "target": 50}])
    assert found(run.solve(case, {"mesh.box": [[0], [0.5]]}))["p"] == approx(best, rel=1e-4)
    wider = {"mesh.box": [[-1], [1]]} if "x" in q else {"control.p.upper": 9}
    assert q == "atan2(0.1, p)" or "moves a step" in run.refusal(case, wider)


def test_steps_that_move_with_the_end_meet_the_jumps_of_pulses(run):
    """A flux of 1 is on for 1 of every 3. The body holds 3.5 in the middle of the fourth pulse."""
    case = {
        "mesh": {"box": [[0], [1]], "cells": [16], "degree": 2},
        "parameters": {"end": 9.2, "q": {"points": [[0, 1], [1, 0]], "interpolation": "hold", "repeat": 3}},
        "time": {"end": "end"},
        "boundary": [{"on": "xmin", "type": "neumann", "value": "q"}],
        "control": [number("end", lower=1, upper=30)],
        "objective": [{"type": "value", "of": "end"}],
        "constraint": [{"type": "integral", "of": "-T", "at": "end", "limit": -3.5}],
        "output": {"probes": {"p": [0]}},
    }
    result = run.solve(case)
    times = result.table("probes")["t"]
    assert found(result)["end"] == approx(9.5, rel=1e-5)
    assert max(abs(times - jump).min() for jump in (1, 3, 4, 6, 7, 9)) < 1e-4 and len(times) < 500


def test_an_uncertain_number_may_not_shift_a_moving_corner_under_a_limit(run):
    parameters = {"s": 0, "rise": 20, "q": {"points": [[0, 0], ["rise + s", 1], ["rise + s + 1", 0]]}}
    case = lump(parameters=parameters, control=[number("rise", lower=5, upper=50)], uncertain={"s": {"range": [-1, 1]}})
    message = run.refusal(case | {"constraint": [{"type": "maximum", "limit": 10}]})
    assert "uncertain.s: shifts the times of parameters.q" in message
