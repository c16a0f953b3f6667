"""Limits and objectives on parameters alone, and bounds that are controls."""

from pytest import approx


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
