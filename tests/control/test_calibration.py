"""Measurements, and the uncertainty of what is found from them."""

from unittest.mock import Mock

import numpy as np
import pytest
from pytest import approx
from support import box, job

from hpcocp.case.tabulated.found import read_run
from hpcocp.hessians import sensors, tangents
from hpcocp.studies import calibration
from hpcocp.units.conversion import CaseUnits


def number(name, **keys):
    return {"name": name, "type": "parameter", "varies": "none", **keys}


def line(noise, rows=20, **tables):
    """T = a + b t, read at so many times."""
    t = np.linspace(0.03, 1.97, rows)
    readings = 1 + 2 * t + noise * np.random.default_rng(0).standard_normal(rows)
    case = {
        "parameters": {"a": 0.5, "b": 1},
        "mesh": box(3),
        "time": {"end": 2, "steps": 7},
        "equation": {"initial": "a", "source": "b"},
        "control": [number("a"), number("b")],
        "measurement": [{"probe": "p", "sigma": 0.1, "points": np.column_stack([t, readings]).tolist()}],
        "output": {"probes": {"p": [0.4]}},
    }
    return case | tables, t, readings


@pytest.mark.three_ranks
@pytest.mark.parametrize("rows", [5, 700])
def test_a_straight_line_has_the_covariance_of_linear_regression(run, rows):
    case, t, readings = line(0.1, rows)
    (b, a), covariance = np.polyfit(t, readings, 1, w=np.full(rows, 10), cov="unscaled")
    result = run.solve(case)
    found, sigmas = result.summary["controls"], np.sqrt(np.diag(covariance))
    assert [found[name][key] for key in ("value", "sigma") for name in "ba"] == approx([b, a, *sigmas], rel=1e-5)
    assert result.summary["correlations"]["a"]["b"] == approx(covariance[0, 1] / sigmas.prod())
    assert result.table("measurements")["p.model"] == approx(a + b * t, rel=1e-5) and not result.summary["warnings"]
    other = case | {"parameters": {name: {"file": result.folder / "summary.json"} for name in "ab"}, "control": []}
    assert run.simulate(other).summary["probes"]["p"] == approx(a + 2 * b, rel=1e-5)


@pytest.mark.parametrize(("most_dense", "tolerance"), [(2500, 1e-5), (0, 0.06)])
def test_values_with_equal_bounds_are_known(run, monkeypatch, most_dense, tolerance):
    """A known number and a known schedule add 0.75 to the slope. Against linear regression."""
    monkeypatch.setattr(calibration, "_MOST_DENSE", most_dense)
    known = [
        {"name": "q", "type": "source", "varies": "time", "lower": 0.5, "upper": 0.5},
        {"name": "r", "type": "source", "varies": "none", "lower": 0.25, "upper": 0.25},
    ]
    case, t, readings = line(0.1, control=[*known, number("a"), number("b")])
    (b, a), covariance = np.polyfit(t, readings, 1, w=np.full(len(t), 10), cov="unscaled")
    result = run.solve(case)
    found = result.summary["controls"]
    assert [found[name]["value"] for name in "ba"] == approx([b - 0.75, a], rel=1e-4)
    assert [found[name]["sigma"] for name in "ba"] == approx(np.sqrt(np.diag(covariance)), rel=tolerance)
    assert set(result.summary["correlations"]) == {"a", "b"} and "sigma" not in found["r"]
    assert not result.table("uncertainty")["q"].any() and not result.summary["warnings"]


def test_a_known_number_takes_no_degree_of_freedom(run):
    """Birge's ratio, with 5 readings and one unknown. With none, nothing has a sigma."""
    case, t, readings = line(1, 5, control=[number("a"), number("b", lower=1, upper=1)])
    ratio = read_run(run.solve(case).folder / "summary.json", "", CaseUnits(), Mock(side_effect=LookupError)).excess
    assert ratio == approx(np.std(readings - t, ddof=1) / 0.1, rel=1e-5)
    assert run.solve(case | {"control": case["control"][1:]}).summary["correlations"] == {}


@pytest.mark.parametrize("lag", [None, 0.5])
def test_a_heaters_own_thermocouple(run, lag):
    """The readings are a simulation's for h = 80. Sigma is held against differences of two more."""
    heater = {"name": "q", "type": "source", "varies": "none", "path": [[0.037, 0.018]], "diameter": 0.008}
    case = {
        "parameters": {"h": 50},
        "mesh": {"box": [[0, 0], [0.1, 0.05]], "cells": [10, 5]},
        "time": {"end": 3000, "steps": 5},
        "equation": {"conductivity": 20, "capacity": 3.6e6, "initial": 20},
        "boundary": [{"on": "ymax", "type": "robin", "transfer": "h", "ambient": 20}],
        "control": [heater | {"lower": 1000, "upper": 1000}, number("h", lower=1)],
        "measurement": [{"probe": "p", "of": "q.sheath", "sigma": 0.5, "points": [[1200, 0], [2400, 0]]}],
        "output": {"probes": {"p": [0.03, 0]}, "accuracy": False},
    }
    case["measurement"][0] |= {"lag": lag} if lag else {}
    below, at, above = (
        run.simulate(case, {"parameters.h": h}).table("measurements")["p.model"] for h in (79.9, 80, 80.1)
    )
    found = run.solve(case, {"measurement.0.points": np.column_stack([[1200, 2400], at])}).summary["controls"]["h"]
    assert [found["value"], found["sigma"]] == approx([80, 0.5 * 0.2 / np.linalg.norm(above - below)], rel=2e-3)


def test_what_is_in_doubt_is_said(run):
    case, _, _ = line(0.5, parameters={"a": 0.5, "b": 1, "c": 1}, equation={"initial": "a", "source": "b + c"})
    summary = run.solve(case | {"control": [number("a", upper=0.7), number("b"), number("c")]}).summary
    text = " ".join(summary["warnings"])
    assert summary["controls"]["b"]["sigma"] is None and "control b, c: not determined" in text
    assert "control a: lies on a bound" in text and "too large for the stated sigma" in text


def test_a_log_with_gaps_and_rows_beyond_the_run(run):
    log = run.write(
        "log.csv",
        "Date;T1 (°C)\n2026-01-01 12:00:00;1,0\n2026-01-01 12:00:01;\n"
        "2026-01-01 12:00:02;5,0\n2026-01-01 12:00:09;7,0\n",
    )
    case, _, _ = line(0, measurement=[{"probe": "p", "sigma": 0.1, "file": log, "column": "T1"}])
    summary = run.solve(case).summary
    assert summary["controls"]["b"]["value"] == approx(2) and "1 of its 3 rows lie outside" in summary["warnings"][0]
    assert (summary["measurements"]["p"]["rows"], summary["measurements"]["p"]["outside"]) == (2, 1)


@pytest.mark.parametrize(("most_dense", "tolerance"), [(2500, 1e-6), (0, 0.06)])
def test_the_sigma_of_a_field(run, monkeypatch, most_dense, tolerance):
    """Against the dense formula, with the matrices of linear elements written out."""
    monkeypatch.setattr(calibration, "_MOST_DENSE", most_dense)
    case = {
        "mesh": box(10),
        "equation": {"conductivity": 0.01, "reaction": 1},
        "control": [{"name": "q", "type": "source", "varies": "space", "cost": 2, "smoothness": 0.05}],
        "measurement": [{"probe": name, "sigma": 0.1, "value": 1} for name in "ab"],
        "output": {"probes": {"a": [0.2], "b": [0.7]}},
    }
    differences, weights = np.diff(np.eye(11), axis=0), np.r_[0.05, [0.1] * 9, 0.05]
    stiffness = 10 * differences.T @ differences
    mass = np.diag(weights) - stiffness / 600
    seen = np.linalg.solve(0.01 * stiffness + mass, np.diag(weights))[[2, 7]] / 0.1
    expected = np.sqrt(np.diag(np.linalg.inv(seen.T @ seen + 2 * np.diag(weights) + 0.05 * stiffness)))
    assert run.solve(case).field("q.sigma") == approx(expected, rel=tolerance)


def test_a_flux_is_smoothed_as_far_as_the_noise_allows(run):
    """A lump integrates its source, which is sin(3 t)."""
    t = np.linspace(0.02, 2, 100)
    readings = (1 - np.cos(3 * t)) / 3 + 0.003 * np.random.default_rng(1).standard_normal(100)
    case, _, _ = line(
        0,
        equation={},
        time={"end": 2, "steps": 100},
        control=[{"name": "q", "type": "source", "varies": "time", "smoothness": "auto"}],
    )
    result = run.solve(case, {"measurement.0.points": np.column_stack([t, readings]), "measurement.0.sigma": 0.003})
    found = result.table("control")
    assert result.summary["measurements"]["p"]["rms"] == approx(0.003, rel=0.1)
    assert np.std(found["q"] - np.sin(3 * found["t"])) < 0.06 and (result.table("uncertainty")["q"] > 0).all()


@pytest.mark.one_rank
def test_a_boiling_curve(run):
    """The log is an independent solver's, for these values."""
    near = {
        "parameters.film": 650,
        "parameters.peak": 5000,
        "parameters.wetted": 1400,
        "time.steps": 100,
        "mesh.cells": [12],
    }
    found = run.solve(job("spray"), near | {"output.every": 0}).summary["controls"]
    assert [own["value"] for own in found.values()] == approx([600, 6000, 1500], rel=0.02)


@pytest.mark.parametrize("most_blocks", [24, 9])
def test_a_few_sensors_in_a_large_body(run, monkeypatch, most_blocks):
    """Against the Fourier series of a slab, and the sigmas from its differences. Nine blocks never settle."""
    from scipy.optimize import brentq

    t, depths = np.arange(5, 21) / 20, {"a": 0.2, "b": 0.9}

    def readings(k, h, start):
        roots = np.array([brentq(lambda z: z * np.tan(z) - h / k, n * np.pi, (n + 0.4999) * np.pi) for n in range(9)])
        shares = 4 * np.sin(roots) / (2 * roots + np.sin(2 * roots)) * np.exp(-k * np.outer(t, roots**2))
        return start * shares @ np.cos(np.outer(roots, list(depths.values())))

    truth = np.array([0.7, 2.0, 100])
    slopes = [(readings(*truth + d) - readings(*truth - d)).ravel() / 2e-5 for d in 1e-5 * np.eye(3)]
    case = {
        "parameters": {"k": 1, "h": 1, "start": 80},
        "mesh": box(1600),
        "time": {"end": 1, "steps": 20, "scheme": "sdirk42"},
        "equation": {"conductivity": "k", "initial": "start"},
        "boundary": [{"on": "xmax", "type": "robin", "transfer": "h", "ambient": 0}],
        "control": [number(name, lower=0.01) for name in ("k", "h", "start")],
        "measurement": [
            {"probe": name, "sigma": 1, "points": np.column_stack([t, values]).tolist()}
            for name, values in zip(depths, readings(*truth).T, strict=True)
        ],
        "output": {"probes": {name: [x] for name, x in depths.items()}},
    }
    monkeypatch.setattr(sensors, "_MOST_BLOCKS", most_blocks)
    monkeypatch.setattr(tangents, "TangentLinearisation", stepped := Mock(wraps=tangents.TangentLinearisation))
    found = run.solve(case).summary["controls"].values()
    assert [own["value"] for own in found] == approx(truth, rel=5e-3)
    assert [own["sigma"] for own in found] == approx(
        np.sqrt(np.diag(np.linalg.inv(np.inner(slopes, slopes)))), rel=0.01
    )
    assert stepped.called == (most_blocks == 9)
