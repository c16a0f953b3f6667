"""Uncertain data on the console and in the report. Expected values are closed forms, or the test's own input."""

import html
import json
import re

import numpy as np
import pytest
from pytest import approx
from runner import loaded
from support import job

from hpcocp.case.readout import Readout
from hpcocp.cli.overview import result_table
from hpcocp.commands.report import write_report
from hpcocp.commands.simulate import simulate
from hpcocp.output.report import charts
from hpcocp.output.report.study import Study
from hpcocp.output.stated_chances import StatedChances, percent
from hpcocp.runtime.team import Silence, Team
from hpcocp.studies.run import Options

RANGE = {"range": [8, 12]}
# Its face has T = room + q / h, and as much heat as possible is wanted.
WALL = {
    "parameters": {"h": 10, "room": 20},
    "uncertain": {"h": RANGE},
    "mesh": {"box": [[0], [0.1]], "cells": [4]},
    "equation": {"conductivity": 40},
    "boundary": [{"on": "xmax", "type": "robin", "transfer": "h", "ambient": "room"}],
    "control": [
        {"name": "q", "type": "flux", "on": "xmin", "varies": "none", "upper": 5000, "price": -1, "start": 720}
    ],
    "constraint": [{"name": "hot", "type": "maximum", "on": "xmax", "limit": 100}],
    "output": {"probes": {"face": [0.1]}, "every": 0},
}
# The insulated body warms evenly, as T = (gain + q) t.
EVEN = {
    "parameters": {"gain": 2},
    "uncertain": {"gain": {"range": [1, 3]}},
    "mesh": {"box": [[0], [1]], "cells": [4]},
    "time": {"end": 1, "steps": 4},
    "equation": {"source": "gain"},
    "constraint": [{"name": "hot", "type": "maximum", "limit": 4}],
    "output": {"probes": {"p": [0.5]}, "every": 0},
}


def words(text):
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", text)).split())


def shown(run, result):
    """The console's text, the page's, and the colour of its banner."""
    page = run.on_root(lambda: write_report(result.folder).read_text(encoding="utf-8"))
    console = result_table(result, Readout(result.stored_case()[1], result.summary["dimension"]))
    return words(console), words(page), re.search(r'class="verdict (\w+)"', page)[1]


def missing(text, *phrases):
    return [phrase for phrase in phrases if phrase not in text]


def number(text, pattern):
    return float(re.search(pattern.replace("#", r"(-?[\d.]+)"), text)[1])


def test_a_verdict_stands_beside_its_chance_and_not_beside_the_nominal_value(run):
    """The face has 92 at h = 10 and 110 at h = 8, and keeps its limit above h = 9."""
    console, page, banner = shown(run, run.simulate(WALL))
    assert number(console, "constraint hot NOT MET: holds for only #") == approx(75, abs=0.5)
    assert number(page, "hot NOT MET temperature in xmax is at most 100 °C for only #") == approx(75, abs=0.5)
    worst = "worst case maximum 110 against 100 (10 beyond it), at (0.1) its data h = 8 nominal maximum 92 against"
    assert not missing(console, worst, "band 80 to 110, for all ranges", "on average")
    assert banner == "bad" and not missing(
        page,
        "Limits not met for all ranges: hot.",
        "hot 110 °C, 10 K beyond it at (0.1) m h = 8 W/m²K 92 °C",
        "Parameter h 10 W/m²K; uncertain: anywhere from 8 to 12 W/m²K",
    )


def test_the_cost_of_safety_stands_beside_what_the_nominal_optimum_risks(run):
    """The safe flux is 80 * 8. The nominal one, 80 * 10, gives 120 at h = 8."""
    console, page, banner = shown(run, run.solve(WALL))
    cost = "the objective's mean is -640, against -800 under the nominal optimum (20 % worse)"
    assert not missing(console, "met: holds for all ranges; price 8", "(at the limit)", f"cost of safety {cost}")
    assert number(console, "constraint hot would hold for only #") == approx(50, abs=1)
    assert banner == "good" and not missing(
        page,
        "Every limit is met for all ranges.",
        cost,
        "for all ranges 8 per K",
        "What the safety costs",
        "hot at worst at the limit 20 K beyond it Control q 640 W/m² 800 W/m²",
    )


def test_a_result_that_is_not_safe_is_not_called_so(run):
    console, page, banner = shown(run, run.solve(WALL, {"control.q.lower": 720}, status="infeasible"))
    assert banner == "bad" and "safety" not in console + page and "Beside the nominal optimum" in page
    assert "110 °C, 10 K beyond it" in page


def test_a_temperature_and_its_sigma_are_converted_each_in_its_own_way(run):
    """The face is 72 K above the room, at 197.6 °F. It passes 206.6 °F at one sigma of the room, so in 15.9 %."""
    changes = {"parameters.room": "68 degF", "uncertain": {"room": {"sigma": "9 degF"}}}
    console, page, _ = shown(run, run.simulate(WALL, changes | {"constraint.hot.limit": "206.6 degF"}))
    for text in (console, page):
        assert number(text, "with a chance of #") == approx(84.1, abs=0.5) and "short of the 95 % asked" in text
        assert number(text, "room = # °F") == approx(68 + 1.645 * 9, abs=0.2)
        assert number(text, "# °F beyond it") == approx(0.645 * 9, abs=0.2)
    assert number(console, "band # to") == approx(197.6 - 1.96 * 9, abs=0.3) and "sigma 9 °F" in console
    assert "Parameter room 68 °F; uncertain: normal about 68 °F, with a sigma of 9 °F" in page


def test_shares_are_ranked_and_users_text_stays_text(run):
    """Sigmas of 1 and 2 add up to variances of 1 and 4."""
    nasty = "<script>{{ 7*7 }}"
    changes = {"parameters.sun": 0, "boundary.0.ambient": "room + sun", "constraint.hot.name": nasty}
    changes |= {"uncertain": {"sun": {"sigma": 1}, "room": {"sigma": 2}}, "output.probes": {nasty: [0.1]}}
    result = run.simulate(WALL, changes)
    console, page, _ = shown(run, result)
    assert number(console, r"matters most room # %, sun \d+ % of the variance") == approx(80, abs=1)
    assert number(page, f"Probe {re.escape(nasty)} room # % sun") == approx(80, abs=1)
    assert "<script" not in (result.folder / "report.html").read_text(encoding="utf-8")
    assert "with a chance of over 99.9 % (95 % asked)" in console and "100.0 %" not in console + page


def test_the_charts_have_the_band_the_worst_case_and_the_nominal_optimum(run):
    """T(1) = gain + q is at most 4, so q is 1 for all gains, and 2 for the nominal one."""
    control = {"name": "q", "type": "source", "varies": "time", "segments": 1, "interpolation": "hold", "price": -1}
    result = run.solve(EVEN | {"control": [control | {"lower": 0, "upper": 9}]})
    (limit,) = result.summary["constraints"]
    assert [limit[key] for key in ("value", "worst_value", "worst_time")] == approx([3, 4, 1], rel=1e-3)
    study = Study(result.folder)
    images = [*charts.controls(study), *charts.limits(study), *charts.probes(study)]
    lines = {line.label: line for image in images for line in image.legend}
    t = np.linspace(0, 1, 5)
    assert lines["q"].curve.y == approx(1, rel=1e-3) and lines["the nominal optimum"].curve.y == approx(2, rel=1e-3)
    assert lines["in the worst case"].curve.y == approx(4 * t, abs=1e-3) and "limit in the worst case" not in lines
    assert lines["at the nominal values"].curve.y == approx(3 * t, abs=1e-3)
    assert np.array([side.y for side in lines["p"].band]) == approx(np.array([2 * t, 4 * t]), abs=1e-2)


def test_a_limit_that_is_uncertain_itself_is_shown_as_it_is_in_the_worst_case(run):
    changes = {"parameters.top": 4, "uncertain.top": {"range": [2.5, 5]}, "constraint.hot.limit": "top"}
    console, page, _ = shown(run, run.simulate(EVEN, changes))
    assert "worst case maximum 3 against 2.5 (0.5 beyond it)" in console
    assert not missing(page, "3 against 2.5, 0.5 beyond it", "limit in the worst case")


def test_the_table_of_what_was_asked_names_the_fit_with_its_correlations_and_doubts(run):
    controls = {"h": {"value": 10, "sigma": 0.5}, "room": {"value": 20, "sigma": 1}}
    correlations = {"h": {"h": 1, "room": 0.8}, "room": {"h": 0.8, "room": 1}}
    fit = {"format": 1, "status": "not converged", "controls": controls, "correlations": correlations}
    run.on_root((run.folder / "fit").mkdir)
    found = {"file": str(run.write("fit/summary.json", json.dumps(fit)))}
    _, page, banner = shown(run, run.simulate(WALL, {"uncertain": {"h": found, "room": found}, "control.q.start": 400}))
    assert banner == "warning" and not missing(
        page,
        "with a sigma of 0.5 W/m²K, as the calibration in fit/summary.json found it; correlated with room (+0.80). "
        "That fit is in doubt",
    )


@pytest.mark.parametrize(
    ("limit", "verdict"), [(40, "met at the nominal values"), (25, "IN DOUBT, met at the nominal values alone")]
)
def test_a_lift_is_not_called_safe_for_data_that_were_not_looked_at(run, limit, verdict):
    """With next to no heat, the concrete keeps the temperature at which it is placed."""
    changes = {"parameters.fresh": 20, "uncertain.fresh": {"range": [10, 30]}, "equation.initial": "fresh"}
    changes |= {"concrete.heat": 1, "constraint.0.limit": limit, "time.steps": 4, "output.every": 0}
    _, page, _ = shown(run, run.simulate(job("mix"), changes))
    assert re.search(f"{verdict} t = 0 h 20 °C", page)


def test_progress_counts_the_runs_of_a_survey_in_one_line(run):
    class Heard(Silence):
        activities = []  # noqa: RUF012

        def step(self, activity, done, total):
            if activity not in self.activities[-1:]:
                self.activities.append(activity)

    team = Team(run.comm, Heard())
    with team.scope():
        runs = simulate(team, loaded(EVEN), Options(run.folder / "out")).summary["uncertain"]["runs"]
    heard = run.on_root(lambda: Heard.activities)
    survey = heard[heard.index("survey, run 1") : heard.index("worst case")]
    numbers = [int(activity.removeprefix("survey, run ")) for activity in survey]
    assert numbers == sorted(set(numbers)) and runs - run.comm.size < numbers[-1] <= runs


def test_a_worst_case_may_be_a_stage_at_the_moment_of_its_arrival(run):
    """The new half arrives with up to 30 degrees, and has shared them with the old one a step later."""
    halves = {"box": [[0], [1]], "cells": [4], "regions": {"new": "x > 0.5"}}
    changes = {"mesh": halves, "stage": [{"on": "new", "at": 0.5}], "uncertain.gain.range": [1, 30]}
    changes |= {"equation": {"conductivity": 100, "initial": {"domain": 0, "new": "gain"}}, "time.scheme": "euler"}
    console, _, banner = shown(run, run.simulate(EVEN, changes | {"constraint.hot.limit": 25}))
    assert banner == "bad" and "worst case maximum 30 against 25 (5 beyond it)" in console


@pytest.mark.parametrize(
    ("chance", "error", "confidence", "text"),
    [
        (1, 0, 0.95, "over 99.9 %"),
        (1, 0.004, 0.95, "over 99.6 %"),
        (1, 0, 0.9999, "over 99.999 %"),
        (0.99912, 0, 0.999, "99.91 %"),
        (0.9561, 0.0031, 0.95, "95.6 ± 0.3 %"),
        (0, 0, None, "under 0.1 %"),
    ],
)
def test_samples_only_bound_a_chance_near_certainty(chance, error, confidence, text):
    assert percent(chance, error, confidence) == text


@pytest.mark.parametrize(
    ("satisfied", "chance", "margin", "holds", "at_worst"),
    [
        (True, 0.948, -0.2, "which samples cannot tell from the 95 % asked", "0.2 beyond it, which is rare enough"),
        (False, 0.92, 0.2, "short of the 95 % asked", "0.2 to spare, but rarer cases add up"),
        (False, 0.5, None, "short of the 95 % asked", "the model has no solution"),
    ],
)
def test_a_number_that_seems_to_contradict_its_verdict_is_explained(satisfied, chance, margin, holds, at_worst):
    limit = {"name": "hot", "satisfied": satisfied, "confidence": 0.95, "chance_everywhere": chance, "chance_error": 0}
    limit |= {"worst_margin": margin, "worst_limit": 100, "worst_value": margin and 100 - margin}
    chances = StatedChances({"uncertain": {"parameters": {"h": {"sigma": 1}}}}, Readout(WALL))
    assert chances.holds(limit).endswith(holds) and chances.worst_margin(limit) == at_worst
