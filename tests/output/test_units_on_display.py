"""The console and the report in the user's units. The factors are those of NIST SP 811, and the cases closed forms."""

import html
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from pytest import approx

import hpcocp
from hpcocp.case.readout import Readout
from hpcocp.cli.overview import accuracy_table, check_table, result_table
from hpcocp.commands.check import check_case
from hpcocp.commands.report import write_report
from hpcocp.commands.verify import verify
from hpcocp.output.report.page import page
from hpcocp.runtime.team import Team
from hpcocp.units import dimensions

FOOT = 0.3048
BTU = 1055.05585262
PSI = 6894.757293168
US = {"temperature": "degF", "length": "ft", "power": "BTU/h", "stress": "psi"}

# An insulated cube of 1 ft holds 100 BTU/°F. It takes 900 BTU/h, and so warms evenly from 50 to 68 °F in 2 h.
CUBE = {
    "mesh": {"box": [[0, 0, 0], [FOOT] * 3], "cells": [2, 2, 2]},
    "time": {"unit": "h", "end": 2, "steps": 2},
    "equation": {"capacity": 180 * BTU / FOOT**3, "conductivity": 2, "initial": 10},
    "control": [
        {"name": "q", "type": "source", "varies": "time", "normalize": True, "segments": 1, "start": BTU / 4},
    ],
    "constraint": [
        {"name": "hot", "type": "maximum", "limit": 25},
        {"name": "even", "type": "spread", "limit": 20},
        {"name": "slow", "type": "rate", "limit": 10},
        {"name": "supply", "type": "total", "controls": "q", "limit": BTU / 2},
        {"name": "bill", "type": "energy", "controls": "q", "limit": 2000 * BTU},
        {"name": "sum", "type": "integral", "limit": 50 * FOOT**3},
    ],
    "objective": [{"name": "warm", "type": "terminal", "target": 30}],
    "output": {"probes": {"p": [FOOT / 2] * 3}, "units": US},
}


def words(text):
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", text)).split())


def console(case, result):
    return words(result_table(result, Readout(case, result.summary["dimension"])))


def missing(text, *phrases):
    return [phrase for phrase in phrases if phrase not in text]


@pytest.mark.parametrize(
    ("dimension", "si", "shown"),
    [
        (dimensions.TEMPERATURE, -160 / 9, "0 °F"),
        (dimensions.DIFFERENCE, 20, "36 °F"),
        (dimensions.FLUX, 3.154591, "1 BTU/(h ft²)"),
        (dimensions.TRANSFER, 5.678263, "1 BTU/(h ft² °F)"),
        (dimensions.ENERGY_DENSITY, 37258.95, "1 BTU/ft³"),
        (dimensions.SPECIFIC_HEAT, 4186.8, "1 BTU/(lb °F)"),
        (dimensions.DENSITY, 16.01846, "1 lb/ft³"),
        (dimensions.STRESS, PSI, "1 psi"),
        (dimensions.EXPANSION, 1.8, "1 1/°F"),
    ],
)
def test_derived_units_follow_the_four_that_are_chosen(dimension, si, shown):
    assert Readout({"output": {"units": US}}).display.unit(dimension).text(si) == shown


def test_the_console_speaks_the_units_and_the_files_keep_the_cases(run):
    result = run.simulate(CUBE)
    assert not missing(
        console(CUBE, result),
        "objective warm 18 °F from the target",
        "control q 900 to 900 BTU/h",
        "state 50 to 68 °F",
        "controls +1800; stored 1800",
        "(BTU)",
        "maximum 68 °F against 77 °F",
        "against 36 °F",
        "rate 9 °F/h against 18 °F/h",
        "total 900 BTU/h against 1800 BTU/h",
        "energy 1800 BTU against 2000 BTU",
        f"integral {20 * FOOT**3:g} (case's units)",
    )
    assert result.summary["probes"]["p"] == approx(20) and result.table("schedule")["q"] == approx(BTU / 4)
    team = Team(run.comm)
    with team.scope():
        found = check_case(team, hpcocp.load_case(CUBE), False)
        errors = verify(team, result.folder)
    assert not missing(words(check_table(found, Readout(CUBE, 3))), "x from 0 to 1 ft", "domain 1 ft³", "xmin 1 ft²")
    assert not missing(words(accuracy_table(errors, team.units)), "margin of hot 9 °F 9 °F", "°F. Both grids")


@pytest.mark.one_rank
def test_the_report_converts_its_tables_charts_and_colour_bars(run, monkeypatch):
    """The figures are kept, and not drawn."""
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: figures.append(figure))
    case = CUBE | {"constraint": CUBE["constraint"][:2]}
    text = words(write_report(run.simulate(case).folder).read_text(encoding="utf-8"))
    assert not missing(
        text,
        "is at most 77 °F 68 °F, 9 °F to spare",
        "spreads over at most 36 °F",
        "is to be 86 °F",
        "t (h) q (BTU/h) 0 900 2 900",
        "has q in W",
        "1800 BTU from the controls",
        "a box from (0, 0, 0) ft to (1, 1, 1) ft",
        "capacity 100 BTU/(ft³ °F)",
        "at (0.5, 0.5, 0.5) ft",
    )
    axes = [one for figure in figures for one in figure.axes]
    assert {one.get_ylabel() for one in axes} == {"", "°F", "BTU/h", "y (ft)", "z (ft)"}
    curves = [line.get_ydata() for one in axes if one.get_ylabel() == "°F" for line in one.lines]
    assert any(len(curve) == 3 and np.allclose(curve, [50, 59, 68]) for curve in curves)
    for image in (image for one in axes if one.get_xlabel().endswith("(ft)") for image in one.images):
        assert image.get_extent() == approx([0, 1, 0, 1]) and np.mean(image.get_clim()) == approx(68)


@pytest.mark.one_rank
def test_stored_results_are_shown_in_units_that_are_added_to_their_case(monkeypatch):
    """Its summary has a state from -0.2 to 1.579."""
    monkeypatch.setattr(Figure, "savefig", lambda *_, **__: None)
    folder = Path(shutil.copytree(Path(__file__).parents[1] / "data/format1", "stored"))
    with (folder / "case.toml").open("a") as file:
        file.write('[output.units]\ntemperature = "degF"\n')
    assert "from 31.64 to 34.84 °F" in words(page(folder))


def test_a_fitted_temperature_is_shifted_and_its_interval_is_not(run):
    """One reading of a rod at its ambient: the estimate is the reading, and its interval 1.96 sigma."""
    case = {
        "parameters": {"air": 20},
        "mesh": {"box": [[0], [1]], "cells": [4]},
        "boundary": [{"on": "xmin", "type": "robin", "transfer": 10, "ambient": "air"}],
        "control": [{"name": "air", "type": "parameter", "varies": "none"}],
        "measurement": [{"probe": "p", "value": 30, "sigma": 1}],
        "output": {"probes": {"p": [0.5]}, "every": 0, "units": {"temperature": "°F"}},
    }
    assert not missing(console(case, run.solve(case)), "air 86 °F +- 3.5 °F (95 %)", "sigma is 1.8 °F")


def test_a_case_is_shown_as_it_is_written_unless_the_table_overrules():
    equation = {"initial": "70 degF", "conductivity": "1.5 BTU/(h ft degF)", "density": "150 lb/ft^3"}
    case = {"mesh": {"scale": "in"}, "equation": equation}
    units = Readout(case)
    assert [unit.symbol for unit in (units.state, units.length, units.heat)] == ["°F", "in", "BTU/h"]
    assert units.key("equation.conductivity").text(2.596102) == "1.5 BTU/(h ft °F)"
    units = Readout(case | {"output": {"units": {"temperature": "K", "length": "m", "power": "W"}}})
    assert units.state.text(20) == "293.15 K" and units.key("equation.conductivity").text(2.5) == "2.5 W/mK"
    heater = {"name": "q", "type": "source", "normalize": True, "upper": "2 kW"}
    units = Readout({"mesh": {"scale": "mm"}, "equation": {"conductivity": 50}, "control": [heater]})
    assert (units.control("q").text(500), units.key("equation.conductivity").text(50)) == ("0.5 kW", "50 W/mK")
    assert Readout({"constraint": [{"type": "spread", "limit": "5 K"}]}).state.text(20) == "20 °C"
    assert Readout({"title": "3 m", "equation": {"initial": 20}}).state.text(20) == "20"


def test_messages_quote_places_in_the_units_and_a_wrong_dimension_is_refused(run):
    message = run.refusal(CUBE, {"output.probes.p": [2 * FOOT, 0, 0]}, "simulate")
    assert "(2, 0, 0) ft lies outside the mesh, which spans x from 0 to 1 ft" in message
    message = run.refusal(CUBE, {"output.units.power": "BTU"}, "simulate")
    assert not missing(message, "output.units.power", "a power", "an energy")


def test_terms_of_a_sum_angles_and_densities_have_their_units():
    numbers = [
        {"name": name, "type": "parameter", "varies": "none"} for name in ("rise", "hold", "rest", "phi", "turn")
    ]
    numbers[-1]["upper"] = "90 rpm"
    air = {"points": [[0, 20], ["rise", 80], ["rise + hold", 80]]}
    case = {
        "mesh": {"box": [[0], ["50 mm"]]},
        "parameters": {"rise": 1, "hold": 2, "rest": 3, "late": 0, "phi": "30 deg", "turn": 1, "air": air},
        "time": {"unit": "min", "end": "rise + 1[h] - rest + late"},
        "control": numbers,
    }
    units = Readout(case)
    assert units.control("hold").text(2) == units.control("rest").text(2) == units.parameter("late").text(2) == "2 min"
    assert units.control("phi").text(np.pi) == "180 deg" and units.control("turn").text(2 * np.pi) == "1 rpm"
    assert units.display.unit(dimensions.DENSITY).text(1580) == "1580 kg/m³"
    assert Readout({}, 1).heat.symbol == "W/m²"


def test_a_replay_on_the_mesh_that_was_made_keeps_the_units_of_the_box(run):
    """1000 W/m² through 50 mm of conductivity 10 take 5 K."""
    case = {
        "mesh": {"box": [[0], ["50 mm"]]},
        "equation": {"conductivity": 10},
        "boundary": [{"on": "xmax", "type": "dirichlet", "value": 20}],
        "control": [{"name": "q", "type": "flux", "on": "xmin", "varies": "none"}],
        "objective": [{"on": "xmin", "target": 25}],
    }
    best = run.solve(case).folder / "best.toml"
    document = hpcocp.load_case(best).document
    assert "file" in document["mesh"] and Readout(document).length.symbol == "mm"
    assert not missing(console(document, run.simulate(best)), "control q 1000 W/m²", "25 °C")
