"""The table [uncertain]. Expected values are the tests' own input, converted by hand."""

import json
import pickle
import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tomli_w
from pytest import approx

from hpcocp import InputError, load_case
from hpcocp.case.fingerprint import as_toml, fingerprint
from hpcocp.case.inputs import files_behind
from hpcocp.case.load import in_scenario, scenario_of
from hpcocp.case.loading.overrides import split_override
from hpcocp.case.readout import Readout
from hpcocp.diagnostics import Code
from hpcocp.discrete.methods import method_to_solve
from hpcocp.errors import TooCoarse

WALL = """
parameters = { h = 10, c = 2, air = 20, p = 1 }
mesh = { box = [[0], [0.1]], cells = [4] }
time = { end = 10, steps = 5 }
equation = { capacity = "c" }
boundary = [{ on = "xmax", type = "robin", transfer = "h", ambient = "air" }]
control = [{ name = "q", type = "flux", on = "xmin", varies = "time", upper = 5000 }]
constraint = [{ type = "maximum", on = "xmax", limit = 100 }]
output = { probes = { face = [0.1] } }
"""
FOUND = '{file="fit/summary.json"}'
P = "uncertain.p={range=[0.9, 1.1]}"


def load(*overrides):
    return load_case(tomllib.loads(WALL), [split_override(text) for text in overrides])


def refusal(*overrides):
    with pytest.raises(InputError) as caught:
        load(*overrides)
    (problem,) = caught.value.problems
    return problem


@pytest.mark.parametrize("source", ["abs(p - 1) * (abs(p - 1) < 0.05)", "(p > 1.02) * (p < 1.04)"])
def test_a_parameter_may_act_only_between_its_ends(source):
    assert load(P, f"equation.source={source}").uncertain.names == ("p",)


def write_fit(case=None, **fields):
    """Writes the summary of a calibration of h and c, whose correlation is -0.6."""
    summary = {
        "status": "converged",
        "time_unit": "s",
        "steps": 5,
        "controls": {"h": {"value": 10.5, "sigma": 1.0}, "c": {"value": 2.0, "sigma": 0.1}},
        "correlations": {"h": {"h": 1, "c": -0.6}, "c": {"h": -0.6, "c": 1}},
        "measurements": {"face": {"rows": 102, "rms": 0.1, "sigma": 0.1}},
        "diagnostics": [],
    }
    Path("fit").mkdir(exist_ok=True)
    Path("fit/summary.json").write_text(json.dumps({k: v for k, v in (summary | fields).items() if v is not None}))
    if case:
        Path("fit/case.toml").write_text(tomli_w.dumps(case.document))


def ambient(case):
    return case.tables.boundary[0].ambient


@pytest.mark.parametrize(
    ("value", "entry", "scale", "centre", "width"),
    [
        ('"68 degF"', '{range=["59 degF", "77 degF"]}', "C", 20, 5),
        ('"68 degF"', '{range=["59 degF", "77 degF"]}', "K", 293.15, 5),
        ('"-40 degF"', '{sigma="9 degF"}', "C", -40, 5),
        ('"68[degF] + 5[delta_K]"', '{sigma="2 K"}', "K", 298.15, 2),
        ("20", '{sigma="9 degF"}', "C", 20, 5),
        ('"20 degC"', "{range=[10, 40]}", "C", 25, 15),
        ('"300 K"', '{sigma="1 %"}', "C", 26.85, 3),
    ],
)
def test_temperatures_and_their_differences(value, entry, scale, centre, width):
    case = load(f"parameters.air={value}", f"uncertain.air={entry}", f"equation.temperature_unit={scale}")
    assert (case.uncertain.centres[0], case.uncertain.widths[0]) == approx((centre, width))
    assert ambient(scenario_of(case, case.uncertain.values(np.array([-1.0])))).value == approx(centre - width)


def test_a_time_counts_in_the_unit_of_its_place():
    """90 minutes are 1.5 in the case's hours, and 5400 in a capacity of 1 W/(m^3 K) times that time."""
    times = ('parameters.p="60 min"', 'uncertain.p={sigma="6 min"}', "time.unit=h")
    case = load(*times, "equation.capacity=1[W/(m^3 K)] * p", "boundary.0.ambient=t > p")
    scenario = scenario_of(case, {"p": 1.5})
    assert case.uncertain.widths == approx([0.1]) and scenario.tables.equation.capacity.value == approx(5400)
    assert ambient(scenario).evaluate({"t": np.array([1.4, 1.6])}).tolist() == [0, 1]


def test_other_parameters_follow_and_a_formula_may_be_uncertain():
    case = load("parameters.p=3 * c", "parameters.h=2 * p", 'uncertain.p={sigma="10 %"}')
    assert case.uncertain.nominal == {"p": 6} and case.uncertain.widths == approx([0.6])
    assert scenario_of(case, {"p": 7}).tables.boundary[0].transfer.value == 14


def test_a_scenario_is_written_in_the_units_on_display():
    case = load('parameters.air="68 degF"', 'uncertain.air={sigma="1 K"}')
    assert case.uncertain.text({"air": 25}) == "air = 77 °F"
    assert Readout(case.document).parameter("air")(0) == approx(32)


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        (["uncertain.h={range=[10, 10]}"], "uncertain.h: its range is empty"),
        (["uncertain.h={range=[12, 8]}"], "reversed"),
        (["uncertain.h={range=[11, 12]}"], "goes from 11 to 12, but parameters.h is 10"),
        (["uncertain.h={sigma=0}"], "uncertain.h.sigma: must be above 0"),
        (["uncertain.h={sigma=1, range=[8, 12]}"], "needs one of"),
        (["uncertain.h={sigam=1}"], 'Did you mean "sigma"'),
        (["uncertain.h=3"], "uncertain.h: must be a table"),
        (["uncertain.q={sigma=1}"], "uncertain.q: is a control too"),
        (["uncertain.aire={sigma=1}"], 'Did you mean "air"'),
        (["uncertain.air={sigma=1}", "parameters.air={points=[[0, 1], [10, 2]]}"], '"air + shift"'),
        (["uncertain.air={sigma=1}", "parameters.air=1 +"], "parameters.air: "),
        (['uncertain.h={sigma="1 K"}'], 'a heat transfer coefficient (W/(m^2 K)), but "K" is the unit of a temp'),
        (['uncertain.air={sigma="10 %"}'], "air is a temperature, and a share"),
        (['uncertain.h={sigma="10 %"}', "parameters.h=0"], "h is 0"),
        (["uncertain.air={sigma=5}", 'parameters.air="68 degF"'], 'Give it a unit, as in "5 degF"'),
        (['uncertain.p={sigma="1 mm"}', "equation.source=p * x"], "Give parameters.p its unit"),
        (['uncertain.p={sigma="1 %"}', "parameters.p=2[W] / c", "equation.source=p"], "leaves its unit open"),
        (["constraint.0.confidence=95"], 'from 0.5 to 0.9999, not 95. For 95 per cent, write 0.95 or "95 %".'),
        ([P, "parameters.idle=2 * p"], "uncertain.p: nothing in the case uses"),
        ([P, "parameters.h=10 * p", "uncertain.h={sigma=1}"], "changes parameters.h, which is uncertain itself"),
        (["uncertain.c={sigma=1}"], "uncertain.c: at c = -1, which is 3 sigma below its mean, equation.capacity: must"),
        (["uncertain.c={range=[0, 3]}", "equation.conductivity=c"], "at c = 0, which is an end of its range"),
        (["uncertain.air={sigma=100}"], "3 sigma below its mean, it is below absolute zero"),
        (["uncertain.air={range=[-1, 30]}", "equation.temperature_unit=K"], "it is below absolute zero"),
        (["uncertain.c={sigma=0.5}", "constraint.0.confidence=0.9999"], "4.47 sigma below"),
        ([f"uncertain.p{index}={{sigma=1}}" for index in range(31)], "may have 30"),
        (['constraint.0={type="total", controls="q", limit=1, confidence=0.9}'], "looks at the controls alone"),
    ],
)
def test_bad_input_gets_one_clear_error(overrides, words):
    assert words in refusal(*overrides)


@pytest.mark.parametrize(
    ("override", "key"),
    [
        ('mesh.box=[[0], ["0.1 * p"]]', "mesh.box.1.0"),
        ("mesh.regions.near=x < 0.05 * p", "mesh.regions.near"),
        ("time.end=10 * p", "time.end"),
        ('stage=[{on="domain", at="p"}]', "stage.0.at"),
        ("control.q.upper=where(p > 1.05, 1, 2)", "control.q.upper"),
        ('control.q.knots=[0, "p", 10]', "control.q.knots.1"),
        ("control.q.slew=p", "control.q.slew.0"),
        ("solver.tolerance=1e-6 * p", "solver.tolerance"),
        ("accuracy.T=p", "accuracy.T"),
        ('constraint.0.during=["p", 5]', "constraint.0.during.0"),
        ("constraint.0.confidence=0.9 * p", "constraint.0.confidence"),
        ('constraint.0={type="total", controls="q", limit="p"}', "constraint.0.limit"),
    ],
)
def test_what_all_scenarios_share_cannot_be_uncertain(override, key):
    assert refusal(P, override).startswith(f"uncertain.p: changes {key}, which must be the same")


def test_nor_can_a_start_under_a_limit_on_the_controls_alone():
    total = 'constraint=[{type="total", controls=["q"], limit=900}]'
    assert "changes control.q.start" in refusal(P, 'control.q.start="800 * p"', total)


def test_nor_can_the_value_of_a_parameter_control():
    control = 'control.0={name="h", type="parameter", varies="none"}'
    assert "changes parameters.h, which" in refusal(P, control, "parameters.h=10 * p")


@pytest.mark.parametrize(
    "override",
    ['output.probes.face=["0.05 * p"]', "constraint.0.limit=100 * p", "control.q.shape=p", "control.q.start=p"],
)
def test_places_limits_shapes_and_starts_may_be(override):
    assert load(P, override).uncertain.names == ("p",)


def test_two_that_are_0_may_act_only_together():
    zeros = ("parameters.p=0", "parameters.s=0", "uncertain={p={sigma=1}, s={sigma=1}}")
    assert len(load(*zeros, "equation.source=p * s").uncertain) == 2


def test_a_confidence_needs_a_normal_distribution():
    case = load("uncertain.h={range=[8, 12]}", 'constraint.0.confidence="99 %"')
    assert case.tables.constraint[0].confidence == 0.99 and not case.has_units
    assert [warning.code for warning in case.warnings] == [Code.NO_EFFECT]
    assert not load("uncertain.h={sigma=1}", "constraint.0.confidence=0.99").warnings


def test_an_error_in_a_scenario_is_led_by_its_values_once():
    case = load("uncertain={h={sigma=1}, c={sigma=0.1}}")
    with pytest.raises(InputError) as caught, in_scenario(case, values := {"h": -1, "c": -2}):
        scenario_of(case, values)
    (problem,) = caught.value.problems
    assert problem.startswith("uncertain: at h = -1, c = -2, equation.capacity: ") and problem.count("uncertain") == 1
    with pytest.raises(TooCoarse, match="uncertain: at h = 8, refine"), in_scenario(case, {"h": 8}):
        raise TooCoarse("refine")


def test_a_fit_gives_its_covariance_and_the_missing_values():
    write_fit()
    other = 'uncertain.k={file="fit/../fit/summary.json", column="c"}'
    case = load(f"uncertain.h={FOUND}", "uncertain.air={sigma=3}", other, "equation.conductivity=k")
    factor = case.uncertain.widths[:, None] * case.uncertain.root
    assert factor @ factor.T == approx(np.array([[1, 0, -0.06], [0, 9, 0], [-0.06, 0, 0.01]]))
    assert case.uncertain.centres == approx([10.5, 20, 2]) and case.uncertain.nominal == {"h": 10, "air": 20, "k": 2}
    assert not case.warnings
    (warning,) = load(f"uncertain.h={FOUND}", "parameters.h=9").warnings
    assert "the fit found 10.5 +- 1, but parameters.h is 9" in warning.text


def test_sigmas_grow_with_residuals_that_are_too_large():
    """chi^2 is 102 * 3^2, with 100 degrees of freedom."""
    write_fit(measurements={"face": {"rows": 102, "rms": 0.3, "sigma": 0.1}})
    case = load(f"uncertain.h={FOUND}")
    assert case.uncertain.widths == approx([9.18**0.5]) and "widened" in case.warnings[0].text


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        (
            {"controls": {"h": {"value": 1}, "c": {"value": 2, "sigma": 0.1}}, "measurements": {}},
            "fitted no measurements",
        ),
        ({"controls": {"h": {"value": 1, "sigma": None}, "c": {"value": 2, "sigma": 0.1}}}, "do not determine h"),
        ({"controls": {"c": {"value": 2, "sigma": 0.1}}}, 'found no number "h"'),
        ({"correlations": None}, "lacks their correlations"),
        ({"correlations": {"h": {"h": 1, "c": 1}, "c": {"h": 1, "c": 1}}}, "singular"),
    ],
)
def test_a_fit_that_gives_no_distribution(fields, words):
    write_fit(**fields)
    assert words in refusal(f"uncertain.h={FOUND}", f"uncertain.c={FOUND}")


def test_a_file_that_is_no_summary():
    write_fit(controls=None)
    assert refusal(f"uncertain.k={FOUND}") == "uncertain.k: summary.json is not the summary of a run."


def test_a_fit_is_converted_to_the_units_of_the_case():
    controls = ", ".join(f'{{name="{name}", type="parameter", varies="none"}}' for name in ("air", "p", "c"))
    uses = ('parameters.p="1 s"', "equation.source=t > p", "equation.capacity=2 * c")
    found = {"air": {"value": 20, "sigma": 2}, "p": {"value": 120, "sigma": 6}, "c": {"value": 2}}
    identity = {"air": {"air": 1, "p": 0}, "p": {"air": 0, "p": 1}}
    write_fit(load(f"control=[{controls}]", *uses), controls=found, correlations=identity)
    units = ("time.unit=min", "equation.temperature_unit=K", "equation.source=t > p")
    in_seconds = 'parameters.p={file="fit/summary.json", unit="s"}'
    case = load(*units, f"parameters.air={FOUND}", in_seconds, f"uncertain.air={FOUND}", f"uncertain.p={FOUND}")
    assert case.uncertain.nominal == approx({"air": 293.15, "p": 2}) and case.uncertain.widths == approx([2, 0.1])
    assert [warning.code for warning in load(*units, f"parameters.c={FOUND}").warnings] == [Code.SUSPECT_DATA]


DOUBT = {"code": "poor-fit", "severity": "doubt", "text": "control h: lies on a bound."}


@pytest.mark.parametrize("key", ["parameters.h", "uncertain.h", "control.q.start"])
@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"diagnostics": [DOUBT]}, "on a bound"),
        ({"status": "stalled"}, "status stalled"),
        ({"diagnostics": None, "warnings": ["an old warning"]}, "an old warning"),
    ],
)
def test_a_doubt_travels_with_the_value(key, fields, words):
    write_fit(**fields)
    (warning,) = load(f'{key}={{file="fit/summary.json", column="h"}}').warnings
    assert warning.record["severity"] == "doubt"
    assert warning.text.startswith(f"{key}: comes from fit/summary.json") and words in warning.text


def test_a_doubt_travels_through_a_run_that_is_no_fit_and_through_best_toml():
    write_fit(diagnostics=[DOUBT])
    Path("fit/best.toml").write_text(WALL + 'measurement = [{ probe = "face", sigma = 1, points = [[1, 20]] }]')
    best = load_case("fit/best.toml")
    assert not best.warnings_of_run  # a solve that goes on from there forms its own doubts
    (carried,) = replace(best, simulated=True).warnings_of_run
    own = DOUBT | {"code": "no-limit", "text": "its own"}
    write_fit(controls={"h": {"value": 9}}, measurements={}, diagnostics=[own, carried.record])
    (warning,) = load(f"parameters.h={FOUND}").warnings
    assert "on a bound" in warning.text and "its own" not in warning.text


def test_a_scenario_reads_no_file_and_repeats_no_warning():
    write_fit(diagnostics=[DOUBT])
    Path("air.csv").write_text("t,air\n-5,0\n15,20\n")
    series = 'parameters.air={file="air.csv", delay="p"}'
    case = pickle.loads(pickle.dumps(load(series, P, f"parameters.h={FOUND}")))
    for name in ("air.csv", "fit/summary.json"):
        Path(name).write_text("spoilt")
    scenario = scenario_of(case, {"p": -2})
    assert ambient(scenario).evaluate({"t": 3.0}) == approx(10) and scenario.tables.boundary[0].transfer.value == 10.5
    assert case.warnings and not scenario.warnings


@pytest.mark.parametrize(("delay", "values"), [('"120 s"', [0, 3, 8]), (-2, [2, 7, 10])])
def test_points_keep_their_end_values_over_a_delay(delay, values):
    case = load(f"parameters.air={{points=[[0, 0], [10, 10]], delay={delay}}}", "time.unit=min")
    assert ambient(case).evaluate({"t": np.array([0, 5, 10.0])}) == approx(values)


@pytest.mark.parametrize("key", ["parameters.air", "control.q.start"])
def test_a_parameter_that_is_a_delay_is_a_time(key):
    case = load(f'{key}={{points=[[0, 0], [10, 10]], delay="p"}}', 'uncertain.p={sigma="30 s"}', "time.unit=min")
    late = scenario_of(case, {"p": 3})
    assert case.uncertain.widths == approx([0.5]) and late.starts.get("q", ambient(late)).evaluate({"t": 5.0}) == 2


def test_a_delayed_file_must_cover_the_run():
    Path("air.csv").write_text("t,air\n0,0\n15,20\n")
    assert "the series runs from 2 to 17" in refusal('parameters.air={file="air.csv", delay=2}')


def test_the_fit_is_an_input_and_part_of_the_problem():
    write_fit()
    case = load(f"uncertain.h={FOUND}")
    Path("results").mkdir()
    Path("results/case.toml").write_text(as_toml(case, Path("results")))
    before = fingerprint(case, False)
    assert fingerprint(load_case("results/case.toml"), False) == before
    assert Path("fit/summary.json").absolute() in files_behind(case)
    write_fit(steps=6)
    assert fingerprint(case, False)[0] != before[0]


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        (['measurement=[{probe="face", sigma=1, points=[[1, 20]]}]'], r"cannot go with \[\[measurement"),
        (["solver.method=fixed-point"], r"fixed-point cannot handle .*\[uncertain"),
        (["time.scheme=pg", "time.loads=exact"], r"cannot go with \[uncertain"),
    ],
)
def test_what_a_solve_refuses(overrides, words):
    case = load("uncertain.h={sigma=1}", *overrides)
    with pytest.raises(InputError, match=words):
        method_to_solve(case)
