"""Numbers that a case takes from a fit. Expected values are the fit's, converted by hand."""

import json
import tomllib
from pathlib import Path

import pytest
from pytest import approx

from hpcocp import InputError, load_case
from hpcocp.case.load import scenario_of
from hpcocp.case.loading.overrides import split_override

FOUND = {"k": 26.0, "h": 45.0, "air": 22.0, "tau": 0.5, "off": 1.0}
FIT = """
parameters = { k = 30, h = 10, air = 20, tau = 1, off = 0 }
mesh = { box = [[0], [0.1]], cells = [4] }
time = { end = 10, steps = 5, unit = "min" }
equation = { conductivity = "k" }
boundary = [{ on = "xmax", type = "robin", transfer = "h", ambient = "air" }]
output = { probes = { face = [0.1] } }
"""
SENSOR = 'measurement = [{ probe = "face", sigma = 1, points = [[1, 20]], lag = "tau", offset = "off" }]\n'
KELVIN = "equation.temperature_unit=K"
TABLES = ["parameters", "uncertain"]


def write_fit(**fields):
    """It counts in minutes and in degrees Celsius, and each sigma is 0.1."""
    summary = {
        "time_unit": "min",
        "steps": 5,
        "controls": {name: {"value": value, "sigma": 0.1} for name, value in FOUND.items()},
        "correlations": {a: {b: float(a == b) for b in FOUND} for a in FOUND},
        "measurements": {"face": {"rows": 100, "rms": 0.1, "sigma": 0.1}},
        "diagnostics": [],
    }
    controls = ", ".join(f'{{name="{name}", type="parameter", varies="none"}}' for name in FOUND)
    Path("fit").mkdir()
    Path("fit/summary.json").write_text(json.dumps(summary | fields))
    Path("fit/case.toml").write_text(f"{FIT}{SENSOR}control = [{controls}]")


def found(key, column=None, unit=None):
    more = "".join(f', {name}="{value}"' for name, value in (("column", column), ("unit", unit)) if value)
    return f'{key}={{file="fit/summary.json"{more}}}'


def load(*overrides):
    return load_case(tomllib.loads(FIT), [split_override(text) for text in overrides])


def refusal(*overrides):
    with pytest.raises(InputError) as caught:
        load(*overrides)
    (problem,) = caught.value.problems
    return problem


@pytest.mark.parametrize("table", TABLES)
@pytest.mark.parametrize(
    ("name", "column", "overrides", "given", "wanted"),
    [
        ("air", "off", [], "a temperature difference (K)", "a temperature (degC)"),
        ("k", "h", [], "a heat transfer coefficient (W/(m^2 K))", "a conductivity (W/(m K))"),
        ("k", "tau", ['parameters.k="30 W/(m K)"'], "a time (min)", "a conductivity (W/(m K))"),
        ("p", "k", ["parameters.air=p"], "a conductivity (W/(m K))", "a temperature (degC)"),
        ("p", "k", ['parameters.air={points=[[0, "p"], [10, 5]]}'], "a conductivity (W/(m K))", "a temperature (degC)"),
    ],
)
def test_a_number_of_another_dimension_is_refused(table, name, column, overrides, given, wanted):
    write_fit()
    words = f"{table}.{name}: {column} of fit/summary.json is {given}, but this case uses {name} as {wanted}."
    assert refusal(*overrides, found(f"{table}.{name}", column)).startswith(words)


def test_so_is_a_start():
    write_fit()
    control = 'control=[{name="q", type="flux", on="xmin", varies="none"}]'
    assert "uses q as a heat flux" in refusal(control, found("control.q.start", "k"))


def test_what_may_be_right_is_taken():
    write_fit()
    assert load(found("parameters.k", "h", "as is")).tables.equation.conductivity.value == 45
    assert load(found("parameters.h", "k"), "boundary.0.transfer=h / 0.1").tables.boundary[0].transfer.value == 260
    assert load(found("parameters.k"), "boundary.0.transfer=k").tables.boundary[0].transfer.value == 26
    variable = 'variable=[{name="lagged", initial="air", rate="T - lagged"}]'
    assert load(found("parameters.air"), "boundary.0.ambient=0", variable).tables.variable[0].initial.value == 22


@pytest.mark.parametrize("table", TABLES)
@pytest.mark.parametrize("use", ["boundary.0.ambient=p + 273.15", "parameters.air=p + 273.15"])
def test_within_a_formula_a_foreign_unit_needs_the_key_unit(table, use):
    write_fit()
    problem = refusal(KELVIN, found(f"{table}.p", "air"), use)
    assert problem.startswith(f"{table}.p: is used within a formula") and 'unit = "degC"' in problem
    case = load(KELVIN, found(f"{table}.p", "air", "as is"), use)
    assert case.tables.boundary[0].ambient.value == approx(295.15) and not case.warnings


def test_so_it_does_for_the_start_of_a_parameter():
    write_fit()
    case = ("time.unit=s", 'control=[{name="tau", type="parameter", varies="none"}]', "equation.source=60 * tau")
    assert "control.tau.start: is used within a formula" in refusal(*case, found("control.tau.start"))
    assert load(*case, found("control.tau.start", unit="as is")).starts["tau"].value == 0.5


@pytest.mark.parametrize(("unit", "formula", "size"), [("min", "2 * p", 60), ("as is", "120 * p", 1)])
@pytest.mark.parametrize("where", TABLES)
def test_the_key_unit_holds_for_the_mean_and_the_sigma(unit, formula, size, where):
    write_fit()
    entries = (found("uncertain.p", "tau"), found(f"{where}.p", "tau", unit))
    case = load("time.unit=s", *entries, f"equation.source={formula}")
    assert (case.uncertain.centres[0], case.uncertain.widths[0]) == approx((0.5 * size, 0.1 * size))
    assert case.tables.equation.source.value == approx(60) and not case.warnings
    assert scenario_of(case, {"p": 0.6 * size}).tables.equation.source.value == approx(72)


def test_a_temperature_with_its_unit_is_shifted_once():
    write_fit()
    case = load(KELVIN, found("uncertain.air", unit="degC"), found("uncertain.off"), "boundary.0.ambient=air + 2 * off")
    assert case.uncertain.centres == approx([295.15, 1]) and case.uncertain.widths == approx([0.1, 0.1])
    assert scenario_of(case, {"air": 300, "off": 2}).tables.boundary[0].ambient.value == approx(304)


def test_a_number_by_itself_is_converted_with_one_note():
    write_fit()
    case = load(KELVIN, found("uncertain.p", "air"), "boundary.0.ambient=p")
    assert case.tables.boundary[0].ambient.value == approx(295.15)
    for loaded in (case, load_case(case)):
        assert [note.text for note in loaded.warnings] == ["uncertain.p: is converted from that run's degC to K."]


@pytest.mark.parametrize(("status", "words"), [("not converged", "has not converged"), ("simulated", "a simulation")])
def test_why_a_fit_has_no_sigma(status, words):
    write_fit(status=status, controls={"h": {"value": 45}})
    assert words in refusal(found("uncertain.h"))


def test_only_those_that_take_one_number_twice_are_named():
    write_fit()
    entries = (found("uncertain.k"), found("uncertain.h"), found("uncertain.p", "h"), "equation.source=2 * p")
    assert refusal(*entries).startswith("uncertain.h, uncertain.p: take the number h of fit/summary.json twice.")


def test_an_error_in_a_scenario_has_its_number_in_one_unit():
    problem = refusal('parameters.air="70 degF"', 'uncertain.k={sigma="50 %"}')
    assert "at k = -15 W/mK, " in problem and "not -15" in problem


@pytest.mark.parametrize("key", ["parameters.h", "uncertain.h", "mesh"])
def test_a_folder_is_no_file(key):
    write_fit()
    assert 'is a folder of results. Name a file in it: "fit/summary.json"' in refusal(f'{key}={{file="fit"}}')
    Path("fit/summary.json").unlink()
    assert "is a folder. Name a file in it." in refusal(f'{key}={{file="fit"}}')
