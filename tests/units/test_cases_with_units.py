"""Numbers with units in a case. Each expected value is worked out by hand, in the case's own units."""

import math
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from hpcocp.case.case import leaves
from hpcocp.case.load import load_case
from hpcocp.case.loading.parameters import key_dimensions
from hpcocp.case.schema.roles import dimension_mark
from hpcocp.case.schema.tables import CaseTables
from hpcocp.case.schema.values import tables_in, types_in
from hpcocp.errors import InputError
from hpcocp.expr.formula import Formula
from hpcocp.units import dimensions as d

pytestmark = pytest.mark.quick

ROD = {
    "parameters": {
        "T0": "68 degF",
        "T1": "212 degF",
        "dT": "9 degF",
        "hold": "2 h",
        "h": "10 W/m2K",
        "width": "20 mm",
        "zero": 0,
        "ramp": {"points": [[0, "68 degF"], ["240 min", "212 degF"]]},
    },
    "mesh": {"box": [[0], [1]], "cells": [4]},
    "time": {"unit": "h", "end": 4, "steps": 4},
    "boundary": [{"on": "xmax", "type": "robin", "transfer": 1, "ambient": 0}],
    "constraint": [{"type": "spread", "limit": 1}, {"type": "rate", "limit": 1}],
    "variable": [{"name": "cure", "rate": 0}],
    "output": {"probes": {"p": [0.5]}},
}
PLACE = {"x": 0.5, "t": 2.0, "state:": 30.0, "cure:": 0.5}
AMBIENT = "boundary.0.ambient"
SOURCE = "equation.source"
SPREAD = "constraint.0.limit"
RATE = "variable.cure.rate"


def value(key, overrides):
    found = dict(leaves(load_case(ROD, overrides).tables))[key]
    return float(found.evaluate(PLACE)) if isinstance(found, Formula) else found


TEMPERATURES = {
    "158 degF": 70,
    "-40 degF": -40,
    "-40[degF]": -40,
    "20 C": 20,
    "293.15[K]": 20,
    "T0": 20,
    "T0 + dT": 25,
    "dT + T0": 25,
    "T0 + 20[K]": 40,
    "20 + 5[K]": 25,
    "zero + 5[K] * sin(t)": 5 * math.sin(2),
    "T0 + zero * dT": 20,
    "212[degF] + 2[K/min] * t": 340,
    "68[degF] + 9[degF] * sin(2*pi*t/24[h])": 22.5,
    "68[degF] + 10 * sin(t)": 20 + 10 * math.sin(2),
    "20 + dT * x": 22.5,
    "20 + 5 * (t - 30[min])": 27.5,
    "(T0 + T1) / 2": 60,
    "T0 * (1 - x) + T1 * x": 60,
    "T0 + (T1 - T0) * t / hold": 100,
    "T0 + (100[degC] - T0) * x": 60,
    "where(t < 30[min], T0, T1)": 100,
    "min(T0 + 2[K/min] * t, T1)": 100,
    "min(T0, 25) + 5[K]": 25,
    "T - dT": 25,
    "0.5 * (T + T0)": 25,
    "ramp": 60,
    "ramp + 0.03 * t + 5[delta_K]": 65.06,
    "ramp + dT": 65,
    "5[K] + T0": 25,
    "((T - 0[K]) + (T1 - 0[K])) / 2 - 273.15": 65,
}
OTHERS = [
    (SPREAD, "dT", 5),
    (SPREAD, "20[K]", 20),
    (SPREAD, "T1 - T0", 80),
    ("constraint.1.limit", "0.15 degF/min", 5),
    (SOURCE, "T - 68[degF]", 10),
    (SOURCE, "(T - 68[degF]) / 9[degF]", 2),
    (SOURCE, "1 + 0.002[1/degF] * (T - T0)", 1.036),
    (SOURCE, "h * (T0 - T) / width", -5000),
    (SOURCE, "(T > 85[degF]) + 2 * (T > 87[degF]) + 4 * (T > -40[degF]) + 8 * (T - T0 > 9[K])", 13),
    (SOURCE, "max(T - T0, 0) + max(T, T1) - T0", 90),
    (SOURCE, "x - 5[mm/s] * t", -35.5),
    (SOURCE, "0.2[kW/m^3] * (x < 20[in]) * (t < 121[min])", 200),
    (SOURCE, "100[W/m^3] * t / 4", 50),
    (SOURCE, "100[W/m^3] * exp(-0.001[1/s] * t)", 100 * math.exp(-7.2)),
    (SOURCE, "100 * t / hold", 100),
    (SOURCE, "7200[J/m^3] / hold", 1),
    (SOURCE, "exp(-5000[K] / (T + 273.15))", math.exp(-5000 / 303.15)),
    (SOURCE, "exp(-40[kJ/mol] / (8.314 * (T + 273.15[K])))", math.exp(-4e4 / 8.314 / 303.15)),
    (SOURCE, "5000[K] * (1 / (T0 + 273.15) - 1 / (T - 0[K]))", 5000 * (1 / 293.15 - 1 / 303.15)),
    (SOURCE, "2*h", 20),
    (SOURCE, "273.15[K] < T", 1),
    (SOURCE, "h * (T0 - 0[degC]) + h * 9[degF]", 250),
    (RATE, "0.1[1/s] * (1 - cure)", 180),
    (RATE, "(1 - cure) / 30[min]", 1),
    (SOURCE, "(T + T1) / 2", 65),
    (SOURCE, "(T + 373.15[K]) / 2", 65),
    (SOURCE, "0.0241 + 7.6e-5 * (T + T1) / 2", 0.0241 + 7.6e-5 * 65),
    (SOURCE, "3 * (T + T1 + 2 * 273.15)", 3 * 676.3),
    (SOURCE, "(T - 0[K]) + (T1 - 0[K])", 676.3),
    (SOURCE, "(T1 - 0[K])^4 - (T - 0[K])^4", 373.15**4 - 303.15**4),
    (SOURCE, "1 / (T0 - 0[K])", 1 / 293.15),
    (SOURCE, "(T - T0) / (100[degC] - T0)", 0.125),
    (SOURCE, "sin(30[deg]) + 60[rpm] * t + 2[rad/s] * t", 0.5 + 7200 * (2 * math.pi + 2)),
    ("mesh.scale", "1/2 in", 0.0127),
    ("mesh.scale", "1 1/2 in", 0.0381),
    (RATE, "6 1/min", 360),
    ("time.end", "2 h", 2),
    ("time.end", "3 * hold + 30[min]", 6.5),
    ("mesh.scale", "in", 0.0254),
]


@pytest.mark.parametrize(("key", "text", "expected"), [(AMBIENT, *pair) for pair in TEMPERATURES.items()] + OTHERS)
def test_values(key, text, expected):
    assert value(key, {key: text}) == approx(expected)


@pytest.mark.parametrize("text", ["158 degF", "T0 + dT", "T0 * (1 - x) + T1 * x", "293.15[K]", "ramp", "T0 + 20[K]"])
def test_a_case_in_kelvin(text):
    assert value(AMBIENT, {AMBIENT: text, "equation.temperature_unit": "K"}) == approx(TEMPERATURES[text] + 273.15)


@pytest.mark.parametrize(
    ("key", "text", "words"),
    [
        ("equation.conductivity", "2.6 W/m^2/K", "must be a conductivity .* a heat transfer coefficient"),
        ("equation.conductivity", "h", "must be a conductivity"),
        ("equation.conductivity", "2.6 W/mk", "Nor is"),
        (AMBIENT, "9 delta_degF", "must be a temperature"),
        (AMBIENT, "20 + 9[degF]", "delta_degF"),
        (AMBIENT, "293.15[K] + dT", "delta_degF"),
        (AMBIENT, "T0 * (t < 1) + 20 * (t >= 1)", "delta_degF"),
        (AMBIENT, "20 * (1 - x) + T0 * x", "delta_degF"),
        (AMBIENT, "where(t < 1[h], 20, 30) + dT", "delta_degF"),
        (SOURCE, "T - T0 * (1 - x) - T1 * x", "delta_degF"),
        (AMBIENT, "(T0 + dT) * (1 - x) + T * x", "delta_degF"),
        (AMBIENT, "5[K] + T0 * (1 - x) + T1 * x", "delta_degF"),
        (AMBIENT, "1.1 * T0", "delta_degF"),
        (AMBIENT, "20 + 2[K/min] * 0.5", "seconds or in h"),
        (SOURCE, "exp(-5000[K] / T)", "absolute zero"),
        (SOURCE, "exp(-5000[K] / T0)", "absolute zero"),
        (SOURCE, "5.67e-8 * T0^4", "absolute zero"),
        (SOURCE, "0.002[1/degF] * T", "another scale"),
        (SOURCE, "h * T0", "T0 is a temperature"),
        (SOURCE, "2 * x * 68[degF] - 2 * x * T", "temperature"),
        (AMBIENT, "T0 - 0[K]", "another zero"),
        (AMBIENT, "77[K] + dT", "delta_degF"),
        (SOURCE, "3 * (T + T1)", "delta_degF"),
        (SOURCE, "3 * (T0 + T1)", "delta_degF"),
        (SOURCE, "(T - 0[K]) > T1", "delta_degF"),
        (SOURCE, "((T1 + 459.67) / 1.8)^3", "delta_degF"),
        (SOURCE, "h * (83[degC] - 28[degF])", "delta_degF"),
        (SOURCE, "T1^3", "T1 is a temperature"),
        (SOURCE, "(T - T0) / T0", "absolute zero"),
        (SOURCE, "5[W/m^3] * (T - 0[K]) / T0", "absolute zero"),
        (SOURCE, "x < 1/2[in]", "below the line"),
        (SOURCE, "sin(2 * pi * 60[rpm] * t)", "count twice"),
        (SOURCE, "1,000 W/m3", "thousands"),
        (SOURCE, "x < 2[s]", "a length .* a time"),
        (SOURCE, "2 t", r"Write \*"),
        (SOURCE, "x[mm]", "follows a number"),
        (SOURCE, "2[ton]", "no unit"),
    ],
)
def test_refusals(key, text, words):
    with pytest.raises(InputError, match=words) as caught:
        load_case(ROD, {key: text})
    assert len(caught.value.problems) == 1 and caught.value.problems[0].startswith(key)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("((T + 80[degC]) / 2)^3", 191.575**3),
        ("T1^4 - T^4", 373.15**4 - 30**4),
        ("(T1 - 0[K])^4 - T^4", 373.15**4 - 30**4),
        ("T1^2 + T^2", 373.15**2 + 30**2),
        ("5000[K] * (1/T0 - 1/T)", 5000 / 293.15 - 5000 / 30),
        ("0.001[1/degC] * (T - 0[degC])", -0.24315),
    ],
)
def test_products_in_kelvin(text, expected):
    assert value(SOURCE, {SOURCE: text, "equation.temperature_unit": "K"}) == approx(expected)


@pytest.mark.parametrize("text", ["1 - 0.001[1/degC] * T", "2 + 0.01[W/(m degC^2)] * T", "5[W/m^3] * T / T0"])
def test_refusals_in_kelvin(text):
    with pytest.raises(InputError, match="zero"):
        load_case(ROD, {SOURCE: text, "equation.temperature_unit": "K"})


def test_a_known_temperature_settles_a_gap_between_scales():
    assert value(SOURCE, {SOURCE: "h * (T1 - 20[degC])", AMBIENT: "T1"}) == approx(800)


def test_data_stay_in_si_and_corners_are_scaled_once():
    case = load_case(ROD, {"equation.velocity": ["5 mm/s"], "mesh.box": [[10], ["2 in"]], "mesh.scale": "mm"})
    assert case.tables.equation.velocity[0].value == approx(0.005)
    assert np.ravel(case.tables.mesh.box) * case.tables.mesh.scale == approx([0.01, 0.0508])


HEATER = {"name": "u", "type": "flux", "on": "xmin", "varies": "time"}


@pytest.mark.parametrize(
    ("control", "more", "key", "text", "expected"),
    [
        ({}, {}, "upper", "2 kW/m2", 2000),
        ({}, {}, "slew", "1 W/m2/min", (60, 60)),
        ({"type": "source", "on": "domain", "normalize": True}, {}, "upper", "2 kW/m2", 2000),
        (
            {"normalize": True},
            {"mesh": {"box": [[0, 0], [1, 1]], "cells": [1, 1], "axisymmetric": True}},
            "upper",
            "2 kW",
            2000,
        ),
        ({"shape": "2 kW/m2"}, {}, "upper", "50 %", 0.5),
        ({"type": "dirichlet"}, {}, "upper", "212 degF", 100),
        ({"type": "dirichlet"}, {"boundary": [{"on": "xmin", "type": "dirichlet", "value": 20}]}, "upper", "9 degF", 5),
        ({"type": "initial", "on": "domain", "varies": "none"}, {"equation.initial": 20}, "upper", "9 degF", 5),
    ],
)
def test_controls(control, more, key, text, expected):
    more = {"output.probes": {}} | more
    found = getattr(load_case(ROD, {"control": [HEATER | control | {key: text}]} | more).tables.control[0], key)
    assert getattr(found, "value", found) == approx(expected)


@pytest.mark.parametrize("ambient", ["T0 + dT * x", "T0 + dT"])
def test_parameter_controls_are_held_as_they_are_used(ambient):
    bounds = {"T0": "212 degF", "dT": "18 degF", "hold": "180 min"}
    controls = [{"name": name, "type": "parameter", "varies": "none", "upper": upper} for name, upper in bounds.items()]
    case = load_case(ROD, {"control": controls, AMBIENT: ambient, "time.end": "hold"})
    assert [control.upper.value for control in case.tables.control] == approx([100, 10, 3])
    assert case.numbers == approx({"T0": 20, "dT": 5, "hold": 2})
    assert case.tables.boundary[0].ambient.evaluate({"T0": 50.0, "dT": 4.0, "x": 1.0}) == approx(54)
    assert case.as_written("T0", 100) == "212.0[degF]"


def test_controls_in_a_blend_and_in_points_are_temperatures():
    controls = [{"name": name, "type": "parameter", "varies": "none"} for name in ("T0", "T1")]
    points = {"points": [[0, "T0"], ["4 h", "104 degF"]]}
    for ambient, expected in (("T0 * (1 - x) + T1 * x", 60), ("ramp", 30)):
        case = load_case(
            ROD, {"control": controls, AMBIENT: ambient, "parameters.ramp": points, "equation.initial": "T1"}
        )
        assert case.tables.boundary[0].ambient.evaluate(PLACE | case.numbers) == approx(expected)


def test_goals_follow_what_they_look_at():
    limits = [
        ({"type": "maximum", "limit": "176 degF"}, 80),
        ({"type": "maximum", "of": "T - T0", "limit": "9 degF"}, 5),
        ({"type": "minimum", "of": "cure", "limit": "90 %"}, 0.9),
        ({"type": "total", "controls": "u", "limit": "1 kW/m2"}, 1000),
        ({"type": "energy", "controls": "u", "limit": "1 kWh/m2"}, 3.6e6),
    ]
    case = load_case(ROD, {"control": [HEATER], "constraint": [entry for entry, _ in limits]})
    assert [entry.limit.value for entry in case.tables.constraint] == approx([limit for _, limit in limits])
    with pytest.raises(InputError, match="does not tell what this number measures"):
        load_case(ROD, {"constraint": [{"type": "maximum", "of": "T / 100", "limit": "9 degF"}]})


def test_controllers_measurements_and_the_library():
    loop = {"drives": "u", "probe": "p", "setpoint": "T1", "gain": "5 W/m2/degF", "integral_time": "30 min"}
    sensor = {"probe": "p", "sigma": "0.9 degF", "points": [["30 min", "68 degF"], [1, 25]]}
    steel = {"material": "carbon-steel", "material_temperature": "212 degF"}
    case = load_case(ROD, {"control": [HEATER], "controller": [loop], "measurement": [sensor], "equation": steel})
    tables = case.tables
    assert [getattr(tables.controller[0], key).value for key in list(loop)[2:]] == approx([100, 9, 0.5])
    assert [tables.measurement[0].sigma, *np.ravel(tables.measurement[0].points)] == approx([0.5, 0.5, 20, 1, 25])
    assert tables.equation.conductivity["domain"].value == approx(54 - 3.33, abs=0.01)


def test_a_document_is_converted_without_its_files():
    dimensions = key_dimensions(ROD | {"equation": {"initial": "T0 + dT"}})
    assert dimensions.in_numbers()["equation"] == {"initial": approx(25)}
    assert dimensions.of_key("constraint.1.limit") == d.DIFFERENCE / d.TIME


def test_nested_choices_are_converted_quickly():
    text = "T0"
    for hour in range(45):
        text = f"where(t < {45 - hour}[h], {text}, T1) + 0[K]"
    assert value(AMBIENT, {AMBIENT: text.replace("t < 45", "t > 45")}) == approx(100)


def test_every_number_has_a_dimension():
    pending = [CaseTables]
    numbers = []
    for table in pending:
        for name, field in table.model_fields.items():
            pending += tables_in(field.annotation)
            if any(kind in (float, Formula) for kind in types_in(field.annotation)):
                numbers.append((table.__name__, name, dimension_mark(field)))
    assert len(numbers) > 90
    assert [entry for entry in numbers if entry[2] is None] == []


def test_a_case_without_units_does_not_import_pint():
    job = Path(__file__).parents[2] / "jobs/wall.toml"
    code = f"import sys; from hpcocp.case.load import load_case; load_case({str(job)!r}); exit('pint' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], timeout=60).returncode == 0
