"""Of equal optima the calmest is returned, and each rating is told as far as it could fall.

A lump of 4e4 J/m^2 K has a heater on either face. To gain 100 K in 100 s, they must give NEEDED together on average.
"""

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import brentq

from hpcocp.case.readout import Readout
from hpcocp.cli.overview import result_table
from hpcocp.commands.report import write_report
from hpcocp.studies.replay import stored_run

NEEDED = 4e4
HEATER = {"type": "flux", "varies": "time", "lower": 0, "upper": 1e5}
LUMP = {
    "mesh": {"box": [[0], [0.01]], "cells": [4]},
    "time": {"end": 100, "steps": 10},
    "equation": {"capacity": 4e6, "conductivity": 1e5, "initial": 20},
    "control": [HEATER | {"name": "a", "on": "xmin", "start": "900 * t"}, HEATER | {"name": "b", "on": "xmax"}],
    "output": {"every": 0, "accuracy": True, "probes": {"p": [0.005]}},
}
TARGET = {"objective": [{"type": "terminal", "on": "p", "target": 120}]}
HOT = {"constraint": [{"type": "minimum", "on": "p", "at": "end", "limit": 120}]}
PRICED = HOT | {"control.a.price": 1, "control.b.price": 1}
COSTLY = HOT | {"control.a.cost": 1e-8, "control.b.cost": 1e-8}
UNSURE = {"parameters": {"c": 4e6}, "equation.capacity": "c", "uncertain": {"c": {"range": [3.6e6, 4.4e6]}}}
# The cells' diagonals make this mesh unsymmetric. All heat leaves through the top.
PLATE = {
    "mesh": {"box": [[0, 0], [0.2, 0.04]], "cells": [20, 4]}
    | {"regions": {"l": "(0.03 < x < 0.06) * (y < 0.02)", "r": "(0.14 < x < 0.17) * (y < 0.02)"}},
    "equation": {"conductivity": 30},
    "boundary": [{"on": "ymax", "type": "robin", "transfer": 50, "ambient": 20}],
    "control": [
        {"name": on, "on": on, "type": "source", "varies": "none", "normalize": True, "lower": 0, "price": 1}
        for on in "lr"
    ],
    "constraint": [{"type": "minimum", "on": "p", "limit": 140}],
    "output": {"every": 0, "accuracy": True, "probes": {"p": [0.1, 0.04]}},
}


def _schedules(result):
    return np.array([result.table("control")[name] for name in "ab"])


@pytest.mark.parametrize(
    ("changes", "share"),
    [
        (TARGET, 0.5),
        ({"objective": [{"type": "minimax", "on": "p", "at": "end", "target": 120}]}, 0.5),
        (HOT, 0.5),
        (PRICED | {"control.b.upper": 5e4}, 0.8),
        (TARGET | {"equation.capacity": "4e6 + 4e3 * (T - 70)"}, 0.5),  # which takes the same heat
    ],
)
def test_the_least_mean_square_is_constant_and_shared_by_the_squared_ranges(run, changes, share):
    result = run.solve(LUMP, changes)
    assert _schedules(result) == approx(np.outer([share, 1 - share], np.full(10, NEEDED)), rel=0.01)
    assert result.summary["calmest"]["loss"] <= result.summary["calmest"]["allowed"]
    assert result.summary["probes"]["p"] == approx(120, abs=0.01)


def test_under_uncertain_data_the_worst_case_is_met_calmly(run):
    assert _schedules(run.solve(LUMP, PRICED | UNSURE)) == approx(1.1 * NEEDED / 2, rel=0.01)


def test_mirrored_heaters_get_equal_power_unless_a_tolerance_is_named(run):
    """The linear program's own optimum leaves all to the heater that the mesh favours."""
    calm, exact = (run.solve(PLATE, changes).summary for changes in ({}, {"solver.tolerance": 1e-8}))
    assert calm["controls"]["l"]["value"] == approx(calm["controls"]["r"]["value"], rel=0.02)
    assert min(control["value"] for control in exact["controls"].values()) == approx(0, abs=1e-3)
    assert exact["calmest"] is None and calm["calmest"]["loss"] < 1e-4 * exact["objective"]
    assert calm["objective"] - exact["objective"] == approx(calm["calmest"]["loss"], rel=1e-3)


def test_the_least_shared_rating_is_kept(run):
    rating = {"name": "r", "type": "parameter", "varies": "none", "lower": 0, "upper": 1e5}
    controls = [*(control | {"upper": "r"} for control in LUMP["control"]), rating]
    changes = {"parameters": {"r": 1e5}, "control": controls, "objective": [{"type": "value", "of": "r"}]}
    summary = run.solve(LUMP, HOT | changes).summary
    assert summary["controls"]["r"]["value"] == approx(NEEDED / 2, rel=1e-3)
    assert summary["ratings"]["a"]["least"] == approx(0.99 * NEEDED / 2, rel=2e-3)  # as b may rise by 1 %


def test_the_calmest_controls_are_replayed_and_found_again_by_a_resumed_run(run, team):
    """Consistency checks."""
    result = run.solve(LUMP, TARGET, output="first")
    calmest = _schedules(result)
    with team.scope():
        problem, u = stored_run(team, result.folder)
        assert np.array([problem.controls.unpack(u)[name][:, 0] for name in "ab"]) == approx(calmest)
    resumed = run.solve(LUMP, TARGET | {"output.every": 5}, output="first", resume=True)
    assert _schedules(resumed) == approx(calmest, rel=1e-4) and resumed.summary["calmest"]


@pytest.mark.parametrize(
    ("changes", "peak", "least"),
    [
        # With a = (1 - d) NEEDED/2 and b = (1 + d) NEEDED/2, the cost has risen by the share d^2.
        (COSTLY, 0.5, 0.45),
        (COSTLY | {"equation.capacity": "4e6 + 4e3 * (T - 70)"}, 0.5, 0.45),
        (
            COSTLY
            | {"constraint": [{"type": "maximum", "on": "p", "at": "end", "limit": -80}]}
            | {f"control.{name}.lower": -1e5 for name in "ab"},
            -0.5,
            -0.45,
        ),
        # The limit fails once b cannot make up for it.
        (PRICED | {"control.a.upper": 3e4, "control.b.upper": 3e4}, 0.5, 0.25),
        (PRICED, 0.5, 0),
    ],
)
def test_a_rating_falls_until_the_objective_has_risen_by_a_hundredth(run, changes, peak, least):
    result = run.solve(LUMP, changes)
    assert result.summary["ratings"]["a"] == approx({"peak": peak * NEEDED, "least": least * NEEDED}, rel=0.015)


def test_the_console_and_the_report_tell_both(run):
    result = run.solve(LUMP, PRICED | {"control.a.upper": 3e4, "control.b.upper": 3e4, "control.a.start": "290 * t"})
    console = result_table(result, Readout(result.stored_case()[1], 1))
    page = run.on_root(lambda: write_report(result.folder).read_text(encoding="utf-8"))
    assert "rating a" in console and "Rating could fall" in page
    assert "calmest of the equal" in console and "calmest of the equal" in page


def test_a_rating_under_bounds_alone_is_what_solving_again_gives(run):
    ramp = {"objective": [{"target": "20 + 100 * min(t / 35, 1)"}], "control.a.cost": 1e-10, "control.b.cost": 1e-10}
    summary = run.solve(LUMP, ramp).summary
    again = run.solve(LUMP, ramp | {"control.a.upper": summary["ratings"]["a"]["least"]}).summary
    assert again["objective"] / summary["objective"] - 1 == approx(0.01, rel=0.1) and summary["calmest"] is None


def test_a_target_that_is_reached_to_round_off_has_converged_and_is_calmed(run):
    """The slab's mean must gain 180 K, for which the heat is known."""
    slab = {"mesh": {"box": [[0], [0.05]], "cells": [32]}, "time": {"end": 1800, "steps": 32}}
    slab |= {"equation": {"capacity": 3.768e6, "conductivity": 40, "initial": 20}}
    slab |= {"control": [HEATER | {"name": "a", "on": "xmin", "upper": 2e5}]}
    result = run.solve(LUMP | slab, {"objective": [{"type": "terminal", "target": 200}]})
    flux, even = result.table("control")["a"], 3.768e6 * 0.05 * 180 / 1800
    assert flux.mean() == approx(even, rel=1e-4) and flux.max() < 1.25 * even
    assert result.summary["calmest"] and result.summary["sweeps"] < 100


def test_a_rating_is_found_at_the_end_of_a_flat_stretch(run):
    """Nothing is lost until the other heater, at its bound, cannot make up for it."""
    result = run.solve(LUMP, TARGET | {"control.a.upper": 3e4, "control.b.upper": 3e4, "control.a.start": 0})
    assert result.summary["ratings"]["a"]["least"] == approx(NEEDED - 3e4, rel=2e-3)


def test_a_rating_that_is_traded_against_time_is_found_on_the_full_model(run):
    """One heater of rating r takes 100 NEEDED / r seconds, so the least objective is 200, at r = NEEDED."""
    numbers = [{"name": name, "type": "parameter", "varies": "none", "lower": 1} for name in ("r", "span")]
    changes = {"parameters": {"r": 5e4, "span": 100}, "time.end": "span"}
    changes |= {"control": [HEATER | {"name": "a", "on": "xmin", "upper": "r"}, *numbers]}
    changes |= {"objective": [{"type": "value", "of": "r / 400 + span"}]}
    rating = run.solve(LUMP, HOT | changes).summary["ratings"]["a"]
    least = brentq(lambda r: r / 400 + 100 * NEEDED / r - 1.01 * 200, 1e4, NEEDED)
    assert rating == approx({"peak": NEEDED, "least": least}, rel=2e-3)


def test_the_rating_of_a_nonlinear_minimax_is_what_solving_again_gives(run):
    radiating = {"on": "xmax", "type": "robin", "transfer": "3e-6 * (T + 273)^3", "ambient": 20}
    changes = {"control": [HEATER | {"name": "a", "on": "xmin", "upper": 2e5}], "boundary": [radiating]}
    changes |= {"objective": [{"type": "minimax", "on": "p", "target": "20 + 300 * min(t / 60, 1)"}]}
    summary = run.solve(LUMP, changes).summary
    again = run.solve(LUMP, changes | {"control.a.upper": summary["ratings"]["a"]["least"]}).summary
    assert again["objective"] / summary["objective"] - 1 == approx(0.01, rel=0.15)


def test_a_rating_without_a_figure_says_why(run):
    result = run.solve(LUMP, COSTLY | UNSURE)
    rating = result.summary["ratings"]["a"]
    assert rating["least"] is None and rating["reason"] == "the data are uncertain"
    console = result_table(result, Readout(result.stored_case()[1], 1))
    page = run.on_root(lambda: write_report(result.folder).read_text(encoding="utf-8"))
    assert "not known, as the data are uncertain" in console and "not known, as the data are uncertain" in page


@pytest.mark.parametrize(
    ("goals", "volts"),
    [
        (HOT | {"objective": [{"type": "value", "of": "v"}]}, 200),
        # With q = v^2, the objective (q / 400 - 100)^2 / 2 + q / 40 is least at q = 36000.
        ({"objective": [*TARGET["objective"], {"type": "value", "of": "v^2 / 40"}]}, 36000**0.5),
    ],
)
def test_a_rating_leaves_a_start_where_its_bound_has_no_slope(run, goals, volts):
    voltage = {"name": "v", "type": "parameter", "varies": "none", "lower": 0}
    changes = {"parameters": {"v": 0}, "control": [HEATER | {"name": "a", "on": "xmin", "upper": "v^2"}, voltage]}
    assert run.solve(LUMP, changes | goals).summary["controls"]["v"]["value"] == approx(volts, rel=1e-3)


@pytest.mark.parametrize("cost", [0, 1e-3])
def test_a_control_is_kept_though_most_of_the_objective_is_beyond_its_reach(run, cost):
    """Closed form: 1e4 K from its target, the lump gains from every watt, whatever so small a cost says."""
    far = {"objective": [{"type": "terminal", "on": "p", "target": 1e4}], "time.steps": "auto"}
    weak = {"control": [HEATER | {"name": "a", "on": "xmin", "upper": 100, "cost": cost}]}
    found = run.solve(LUMP, far | weak).summary
    assert found["probes"]["p"] - 20 == approx(100 * 100 / 4e4, rel=0.011)
