"""Limits and objectives on parameters alone, and bounds that are controls."""

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import linprog


def number(name, **keys):
    return {"name": name, "type": "parameter", "varies": "none"} | keys


def two_numbers(**tables):
    """A rod whose temperature is a + b. Each number costs half its square."""
    return {
        "parameters": {"a": 1.0, "b": 2.0, "c": 1.0},
        "mesh": {"box": [[0], [1]], "cells": [3]},
        "equation": {"reaction": 1, "source": "a + b"},
        "control": [number(name, lower=0.1, upper=10, cost=1) for name in "ab"],
    } | tables


def test_a_spacing_is_one_row_with_its_price(run):
    """By hand: a stays at 0.1, b = a + 3, and the price is the slope b of the cost."""
    result = run.solve(two_numbers(constraint=[{"type": "minimum", "of": "b - a", "limit": 3}])).summary
    (limit,) = result["constraints"]
    assert result["controls"]["b"]["value"] == approx(3.1)
    assert [limit["value"], limit["limit"], limit["price"]] == approx([3, 3, 3.1]) and limit["time"] is None


def test_an_area_is_a_limit_that_bends(run):
    """By hand: a = b = sqrt(limit), so the objective is the limit, whose price is 1."""
    result = run.solve(two_numbers(constraint=[{"type": "minimum", "of": "a * b", "limit": 9}])).summary
    assert [result["controls"][name]["value"] for name in "ab"] == approx([3, 3], rel=1e-3)
    assert result["constraints"][0]["price"] == approx(1, rel=1e-3)


def test_limits_on_numbers_that_cannot_be_met_are_named(run):
    apart = two_numbers(constraint=[{"name": "gap", "type": "minimum", "of": "b - a", "limit": 20}])
    assert "constraint.gap, control.a.lower, control.b.upper" in run.refusal(apart).replace(" and", ",")
    assert run.simulate(apart).summary["constraints"][0]["margin"] == approx(-19)
    bent = run.solve(apart, {"constraint.gap.of": "sqrt(a * b)"}, status="infeasible").summary
    assert "constraint.gap, control.a.upper and control.b.upper" in bent["reason"]


def test_a_limit_on_numbers_holds_for_all_uncertain_data(run):
    """By hand: the least c = 0.5 asks for b = 6. The other limit is the same in all scenarios."""
    limits = [{"type": "minimum", "of": "b * d", "limit": 6}, {"type": "minimum", "of": "a^2", "limit": 4}]
    case = two_numbers(constraint=limits, uncertain={"c": {"range": [0.5, 1.5]}})
    result = run.solve(case, {"parameters.d": "2 * c"}).summary
    assert [result["controls"][name]["value"] for name in "ab"] == approx([2, 6], rel=1e-3)


def test_a_value_is_not_integrated(run):
    """By hand: a^2 / 2 + 8 / a is least at a = 2, on any body and over any time."""
    case = two_numbers(objective=[{"type": "value", "of": "1 / a", "weight": 8}], time={"end": 7, "steps": 3})
    result = run.solve(case, {"mesh.box": [[0], [5]]}).summary
    assert result["controls"]["a"]["value"] == approx(2, rel=1e-4)
    assert result["objective_terms"]["objective.0"] == approx(4, rel=1e-4)
    assert "objective.0.of: a value is one number" in run.refusal(case, {"objective.0.of": "a * T"})


def test_a_value_is_the_mean_over_uncertain_data(run):
    """The mean of c^2 from 0 to 2 is 4/3, so a^2 / 2 + 6 c^2 / a is least at a = 2."""
    case = two_numbers(objective=[{"type": "value", "of": "6 * c^2 / a"}], uncertain={"c": {"range": [0, 2]}})
    assert run.solve(case).summary["controls"]["a"]["value"] == approx(2, rel=2e-3)


def lump():
    """It stores 4e4 J/m^2 K, and is to be 100 K warmer after 100 s."""
    heater = {"name": "q", "type": "flux", "on": "xmin", "varies": "time", "lower": 0, "upper": "rating"}
    return {
        "parameters": {"rating": 1e5},
        "mesh": {"box": [[0], [0.01]], "cells": [3]},
        "time": {"end": 100, "steps": 10},
        "equation": {"capacity": 4e6, "conductivity": 1e6, "initial": 20},
        "control": [heater, number("rating", lower=0, upper=2e5)],
        "objective": [{"type": "value", "of": "rating"}],
        "constraint": [{"type": "minimum", "at": "end", "limit": 120}],
        "output": {"probes": {"p": [0]}},
    }


PID = [{"drives": "q", "probe": "p", "setpoint": 125, "gain": 1e5, "integral_time": 50}]
FREE_END = {"parameters.end": 100, "time.end": "end", "objective.0.of": "rating + 100 * end"}


@pytest.mark.parametrize(
    ("changes", "rating"),
    [
        ({}, 4e4),
        ({"control.q.upper": "rating * t / 100 + 10", "control.q.lower": "-rating"}, 79980),
        ({"control.q.segments": 4, "control.q.first": 0}, 4e4 * 8 / 7),
        ({"control.q.upper": "rating^2", "parameters.rating": 150}, 200),
        ({"control.q.upper": "rating / 2 + 1[kW/m^2]", "parameters.rating": "100 kW/m^2"}, 78e3),
        ({"controller": PID}, 4e4),
        (FREE_END | {"control": [*lump()["control"], number("end", lower=10, upper=500)]}, 2e4),
        ({"parameters.c": 4e6, "equation.capacity": "c", "uncertain.c": {"range": [3e6, 5e6]}}, 5e4),
    ],
)
def test_the_least_rating_delivers_just_the_heat(run, changes, rating):
    """By the heat balance, with the heater at its bound throughout. The best controls replay."""
    result = run.solve(lump(), changes)
    replayed = run.simulate(result.folder / "best.toml").summary
    assert result.summary["controls"]["rating"]["value"] == approx(rating, rel=1e-3)
    assert result.summary["controls"]["q"]["active"] == approx(1)
    assert replayed["probes"] == approx(result.summary["probes"]) and not replayed["warnings"]


def test_ratings_agree_with_a_dense_linear_program(run):
    """SciPy's linprog solves the same rod, under implicit Euler. Two heaters share a rating; the third is dear."""
    steps, cells, dt, h = 8, 4, 50.0, 0.025
    flux = {"type": "flux", "varies": "time", "lower": 0, "upper": "r"}
    case = {
        "parameters": {"r": 1e3, "s": 1e8},
        "mesh": {"box": [[0], [0.1]], "cells": [cells]},
        "time": {"end": steps * dt, "steps": steps, "scheme": "euler"},
        "equation": {"capacity": 3e6, "conductivity": 40, "initial": 20, "lumped": True},
        "control": [
            flux | {"name": "left", "on": "xmin"},
            flux | {"name": "right", "on": "xmax", "upper": "r / 2 + 20 * t", "lower": "-r"},
            flux | {"name": "within", "type": "source", "upper": "s"},
            number("r", lower=0),
            number("s", lower=0),
        ],
        "objective": [{"type": "value", "of": "r + s / 8"}],
        "constraint": [{"type": "minimum", "at": "end", "limit": 150}, {"type": "maximum", "limit": 160}],
    }
    masses = h * np.array([0.5, 1, 1, 1, 0.5])
    differences = np.diff(np.eye(cells + 1), axis=0)
    inverse = np.linalg.inv(np.diag(3e6 * masses / dt) + 40 / h * differences.T @ differences)
    loads = np.column_stack([np.eye(cells + 1)[0], np.eye(cells + 1)[-1], masses])
    rise, rises = np.zeros((cells + 1, 3 * steps + 2)), []
    for step in range(steps):
        rise = inverse @ (3e6 * masses[:, None] / dt * rise + loads @ np.eye(3, 3 * steps + 2, 3 * step))
        rises.append(rise)
    rated = np.hstack([np.eye(3 * steps), np.tile([[-1, 0], [-0.5, 0], [0, -1]], (steps, 1))])
    cooling = np.hstack([-np.eye(3 * steps)[1::3], np.tile([-1, 0], (steps, 1))])
    times = run.simulate(case).table("control")["t"]
    limits = [np.full(5 * steps, 140), np.full(5, -130), np.outer(times, [0, 20, 0]).ravel(), np.zeros(steps)]
    bounds = [(0, None), (None, None), (0, None)] * steps + [(0, None)] * 2
    prices = np.append(np.zeros(3 * steps), [1, 1 / 8])
    expected = linprog(prices, np.vstack([*rises, -rise, rated, cooling]), np.concatenate(limits), bounds=bounds)
    result = run.solve(case).summary
    assert expected.x[-2:].min() > 1e3 and result["objective"] == approx(expected.fun, rel=1e-5)


def test_a_field_keeps_its_rating_at_every_vertex(run):
    """Without conduction T = q, so q = 100 throughout, and the rating is set at x = 0, where its factor is least."""
    case = lump() | {"equation": {"reaction": 1}, "constraint": [{"type": "minimum", "limit": 100}]}
    del case["time"]
    case["control"][0] = {
        "name": "q",
        "type": "source",
        "varies": "space",
        "lower": 0,
        "upper": "rating * (2 + 50 * x)",
    }
    result = run.solve(case, {"equation.conductivity": 1e-12, "mesh.cells": [6]}).summary
    assert result["controls"]["rating"]["value"] == approx(50, rel=0.03)
    assert "a bound of q names rating" in run.refusal(case, {"mesh.cells": [20000]})


@pytest.mark.filterwarnings("ignore:hpcocp")
def test_a_start_is_clipped_to_the_start_of_its_rating(run):
    """The bounds form a chain, which ends at 3e4. That gives 75 K."""
    case = lump()
    case["control"] += [number("supply", start=6e4)]
    changes = {"control.q.start": 9e4, "control.rating.upper": "supply / 2", "parameters.supply": 1e6}
    result = run.simulate(case, changes).summary
    assert result["probes"]["p"] == approx(95, abs=1e-3) and result["controls"]["q"]["upper"] == 3e4


def test_a_rating_holds_where_the_limits_conflict(run):
    result = run.solve(lump(), {"control.rating.upper": 3e4}, status="infeasible").summary
    assert "constraint.0, control.q.upper and control.rating.upper conflict" in result["reason"]
    assert result["controls"]["q"]["max"] == 3e4


@pytest.mark.parametrize("period", [{}, {"period": 10}])
def test_a_loop_that_saturates_has_the_slope_by_its_rating(run, period):
    """The gradient is held against central differences. The loop leaves its bound on the way."""
    loop = PID[0] | {"setpoint": 90, "gain": 2.3e3} | period
    changes = {"controller": [loop], "objective": [{"target": 100}], "constraint": [], "control.q.start": "3e3 * t"}
    with run.reduced(lump(), changes) as reduced:
        u = reduced.start
        slope = (reduced.value(u + 1) - reduced.value(u - 1)) / 2
        assert slope and run.gathered(reduced.gradient(u)) == approx([slope], rel=1e-6)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"control.rating.upper": "2 * rating"}, "control.rating: its bounds cannot name rating itself"),
        ({"control.rating.varies": "time", "objective": []}, "control.q.upper: cannot depend on rating"),
        ({"objective.0.of": "sqrt(rating - 2e5)"}, "objective.0.of: is not a finite number at rating = 100000"),
        ({"control.q.upper": "1e5 * (t < rating / 1e4)"}, "moves a step in control.q.upper"),
    ],
)
def test_a_wrong_rating_is_named(run, changes, words):
    assert words in run.refusal(lump(), changes)


def test_a_step_knows_the_curvature_of_a_price(run):
    """By hand: the two ratings must add up to 4e4, and r^2 + 3 s^2 is least at r = 3 s. The problem is a quadratic."""
    case = lump()
    case["control"] += [case["control"][0] | {"name": "other", "upper": "s"}, number("s", lower=0)]
    result = run.solve(case, {"parameters.s": 1e5, "objective.0.of": "rating^2 + 3 * s^2"}).summary
    assert result["controls"]["s"]["value"] == approx(1e4, rel=1e-3) and result["iterations"] <= 2


def test_a_value_that_falls_without_end_is_named(run):
    case = two_numbers(objective=[{"type": "value", "of": "a"}], control=[number("a")])
    assert "control.a: the objective falls without end" in run.refusal(case)
