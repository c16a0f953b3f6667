"""Every example, with a number from a closed form, a published table or an independent solver."""

import math
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from support import ROOT, job

from hpcocp.commands.report import write_report

NO_FIELDS = {"output.every": 0}


@pytest.mark.three_ranks
def test_mould(run):
    """The values are an independent solver's."""
    result = run.solve(job("mould"))
    assert result.summary["objective"] == approx(586.203, rel=1e-5) and result.summary["sweeps"] <= 6
    control = result.table("control")
    assert np.interp([1, 5], control["t"], control["left"]) == approx([467.3, 601.5], rel=0.02)
    assert result.times() == approx(np.linspace(0, 20, 81))
    assert max(result.field("state", k).max() for k in range(81)) == result.summary["state"]["max"]


@pytest.mark.one_rank
def test_cartridges(run):
    """Steel that conducts far better is one lump, of the volume and the areas that meshes/mould.py draws."""

    def arc(start, end):
        x = np.linspace(start, end, 2001)
        return np.trapezoid(np.hypot(1, x - 0.36), x)

    side = 0.045 * 0.36 + 0.36**3 / 6
    volume = 0.2 * side - 0.3 * 0.14 * 0.01
    in_air = 2 * side + 0.2 * (0.045 + 0.1098) + 0.2 * arc(0, 0.36) + 2 * (0.3 + 0.14) * 0.01
    loss = 10 * in_air + 12.5 * 0.36 * 0.2
    lump = 20 + 5 * 320 / loss * (1 - math.exp(-2400 * loss / (7850 * 460 * volume)))
    changes = NO_FIELDS | {f"control.h{k}.start": 320 for k in range(1, 6)} | {"equation.conductivity": 1e6}
    result = run.simulate(job("cartridges"), changes | {"time.steps": 8})
    assert result.summary["state"]["max"] == approx(lump, abs=0.1)
    write_report(result.folder)
    assert "it sets the place of the heater h5; one number" in (result.folder / "report.html").read_text()


@pytest.mark.parametrize(
    ("name", "steps", "published"),
    [
        ("decay", 8, {"control": 0.0209608, "state": 0.248822, "state_dual": 0.0393476, "adjoint": 0.00043334}),
        ("oscillation", 32, {"state": 0.0286805}),
    ],
)
def test_tables_of_bonomi_and_arbib(run, name, steps, published):
    """The values are published; docs/verification.md says why ours differ a little."""
    errors = run.solve(job(name), NO_FIELDS | {"time.steps": steps, "mesh.cells": [90, 90]}).summary["errors"]
    assert errors["state"] == approx(published["state"], rel=0.01)
    assert {key: errors[key] for key in published} == approx(published, rel=0.3)


@pytest.mark.parametrize(
    ("name", "objective", "tolerance"),
    [
        ("distributed", 0.0085573473, 1e-7),
        ("roast", 0.0198988, 1e-5),
        ("rod", 2.743428, 1e-5),
        ("stationary-flux", 0.110730778754, 2e-4),
        ("stationary-patch", 0.0649265, 1e-4),
        ("terminal", 0.0824173, 2e-3),
        ("tracking", 16.8133, 2e-3),
    ],
)
def test_objective(run, name, objective, tolerance):
    """The values are closed forms or an independent solver's."""
    overrides = NO_FIELDS | {"exact": {}}
    assert run.solve(job(name), overrides).summary["objective"] == approx(objective, rel=tolerance)


def test_preheat(run):
    """Closed form, for a body of one temperature."""
    e = math.exp(-1)
    expected = (100 * e - 20 * e**2 - 2) / (e**2 + 0.01)
    assert run.solve(job("preheat"), NO_FIELDS).summary["controls"]["preheat"]["value"] == approx(expected, rel=1e-5)


@pytest.mark.one_rank
def test_wall_example_starts_from_its_data(run):
    result = run.simulate(job("wall"), NO_FIELDS | {"time.end": 1, "time.steps": 1, "pipe": [], "control": []})
    assert result.summary["unknowns"] > 50_000 and result.table("probes")["core"][0] == approx(26)


def test_layout(run):
    """Closed form, for a whole edge in the clamp and no penalty: the copper tapers, and the mean is q L^2 / (4 k)."""
    linear = {"equation.conductivity": "0.3 + 390 * 70 / 1600 * copper", "mesh.cells": [16, 2], "boundary.0.on": "xmin"}
    found = run.solve(job("layout"), NO_FIELDS | linear | {"mesh.boundaries": {}}).summary["objective"]
    assert found == approx(0.5 / 1.6e-3 / (4 * (0.3 + 390 * 70 / 1600 * 0.3)), rel=3e-3)


@pytest.mark.one_rank
def test_battery(run):
    """By hand: the water's mean, then the film, the pad, and a cell that is cooled from below.

    The plate's own resistance and the film's fall along the channel are left out, and add less than 1 K.
    """
    summary = run.solve(job("battery"), NO_FIELDS | {"mesh.cells": [6, 8, 17], "mesh.degree": 1}).summary
    water = summary["pipes"]["coolant"]
    rise = 180 / (4.17e6 * summary["controls"]["litres"]["value"] / 6e4)
    film = 180 / (math.pi * 0.006 * 1.323 * water["transfer"])
    pad_and_cell = 180 / (0.324 * 0.148) * (1 / 1500 + 0.091 / (2 * 25))
    assert water["outlet"] == approx(25 + rise, abs=0.01) and 39 < 25 + rise / 2 + film + pad_and_cell < 40


def test_wire(run):
    """The target is the closed form for a flux of 4000."""
    summary = run.solve(job("wire")).summary
    assert summary["controls"]["flux"]["value"] == approx(4000, rel=1e-3) and not summary["warnings"]


@pytest.mark.parametrize(
    ("name", "steps", "probe", "times", "expected"),
    [
        ("furnace", 90, "core", [15, 45, 90], [411.50, 727.90, 929.29]),
        ("quench", 240, "core", [60, 120, 240], [704.75, 346.16, 89.99]),
    ],
)
def test_nonlinear_examples(run, name, steps, probe, times, expected):
    """The values are an independent finite volume solver's."""
    table = run.simulate(job(name), NO_FIELDS | {"time.steps": steps}).table("probes")
    assert np.interp(times, table["t"], table[probe]) == approx(expected, rel=5e-3)


def test_a_flat_laminate_cures(run):
    """The values are an independent finite volume solver's."""
    table = run.simulate(ROOT / "tests/data/cure.toml", NO_FIELDS | {"time.steps": 240}).table("probes")
    assert np.interp([60, 120], table["t"], table["core.cure"]) == approx([0.22725, 0.5726], rel=5e-3)


@pytest.mark.one_rank
def test_laminate(run):
    """A consistency check: the best recipe just reaches its limits, as it does with the closed form of the layers."""
    best = {
        "ramp1": "47.37 min",
        "hold1": "39.61 min",
        "ramp2": "22.89 min",
        "hold2": "44.89 min",
        "dwell": "162.1 degC",
    }
    recipe = NO_FIELDS | {f"parameters.{name}": value for name, value in best.items()} | {"time.steps": 32}
    nx, ny = (f"max({axis}, 0) / sqrt(max(x, 0)^2 + max(y, 0)^2 + 1e-20)" for axis in "xy")
    matrix = [[f"4 - 3.36 * ({nx})^2", f"-3.36 * {nx} * {ny}"], [f"-3.36 * {nx} * {ny}", f"4 - 3.36 * ({ny})^2"]]
    layered = run.simulate(job("laminate"), recipe)
    by_hand = run.simulate(job("laminate"), recipe | {"equation.conductivity.laminate": matrix})
    assert layered.table("probes")["corner"] == approx(by_hand.table("probes")["corner"], abs=0.01)
    assert layered.summary["state"]["max"] == approx(185, abs=0.5)
    assert layered.table("probes")["corner.cure"][-1] == approx(0.815, abs=0.003)


def test_platen_takes_few_sweeps(run):
    summary = run.solve(job("platen"), NO_FIELDS | {"mesh.cells": [20, 6, 3], "time.steps": 20}).summary
    assert summary["sweeps"] <= 26 and summary["distances"]["objective.0"]["distance"] < 15


@pytest.mark.one_rank
def test_the_chamber_is_closed(run):
    """All that the lamps get is stored, or goes into the water."""
    energy = run.simulate(job("chamber"), NO_FIELDS | {"time.steps": 3, "control.edge.start": 1000}).summary["energy"]
    assert energy["stored"] - energy["boundaries"]["boundary.water"] == approx(60_000)


@pytest.mark.one_rank
@pytest.mark.parametrize(("name", "objective"), [("soonest", 73.70), ("retort", 60.55)])
def test_least_time_and_sterilisation(run, name, objective):
    """The values are IPOPT's, on an independent discretisation."""
    assert run.solve(job(name), NO_FIELDS | {"time.steps": 60}).summary["objective"] == approx(objective, rel=0.03)


@pytest.mark.one_rank
def test_the_plate_from_its_optimum_to_the_closed_loop(run):
    """A consistency check: the loops hold the set-points against a stronger draught."""
    planned = run.solve(job("plate"), NO_FIELDS, output="results/plate")
    run.on_root(Path("jobs").mkdir)
    case = run.write("jobs/loop.toml", job("plate-loop").read_text())
    closed = run.simulate(case, NO_FIELDS | {"mesh.file": ROOT / "meshes/plate.msh"})
    assert planned.summary["sweeps"] <= 12 and closed.summary["probes"] == approx(planned.summary["probes"], abs=0.15)
