"""Ranges over decades, and peaks that fill a small part of a range, against closed forms.

The face of the wall has T = 20 + shape * q / h.
"""

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import quad
from scipy.stats import norm

from hpcocp.studies.uncertain import survey

pytestmark = pytest.mark.one_rank


def wall(uncertain, shape="1", transfer="h", h=10, **control):
    heater = {"name": "q", "type": "flux", "on": "xmin", "varies": "none", "shape": shape}
    return {
        "parameters": {"h": h, "p": 0.2, "ambient": 20},
        "uncertain": uncertain,
        "mesh": {"box": [[0], [0.1]], "cells": [2]},
        "boundary": [{"on": "xmax", "type": "robin", "transfer": transfer, "ambient": "ambient"}],
        "control": [heater | {"lower": 0, "upper": 5000, "start": 800} | control],
        "output": {"probes": {"face": [0.1]}},
    }


def limited(case, limit=100):
    return case | {"constraint": [{"name": "hot", "type": "maximum", "on": "xmax", "limit": limit}]}


def face(result):
    return result.summary["uncertain"]["probes"]["face"]


@pytest.fixture(autouse=True)
def with_as_few_runs_as_a_large_model(monkeypatch):
    monkeypatch.setattr(survey, "SMALL_MODEL", 0)


@pytest.mark.parametrize(
    ("ends", "transfer"), [([2, 2000], "h"), ([0, 1998], "2 + h"), ([-2000, -2], "-h")], ids=["above", "at", "below"]
)
def test_a_range_over_three_decades(run, ends, transfer):
    """With h uniform from a to b, 1 / h has the mean log(b / a) / (b - a), and its square has 1 / (a b)."""
    uncertain = {"h": {"range": ends}, "ambient": {"sigma": 10}}
    result = run.simulate(limited(wall(uncertain, transfer=transfer, h=np.mean(ends)), 440))
    mean = 800 * np.log(1000) / 1998
    variance = 800**2 / 4000 - mean**2
    probe = face(result)
    assert (probe["mean"], probe["sigma"]) == approx((20 + mean, np.sqrt(variance + 100)), rel=0.02)
    assert (probe["max"], probe["high"], probe["low"]) == approx((420, 439.6, 0.8), abs=0.5)
    assert probe["shares"]["h"] == approx(variance / (variance + 100), abs=0.03)
    assert result.summary["constraints"][0]["chance_everywhere"] == approx(norm.cdf(2), abs=0.005)
    assert result.summary["uncertain"]["runs"] <= 40


def test_a_peak_in_the_first_hundredth_of_a_range(run):
    case = wall({"h": {"range": [2, 2000]}}, "exp(-log(h / 10)^2)", transfer="10", price=-1)
    assert run.solve(limited(case)).summary["controls"]["q"]["value"] == approx(800, rel=2e-3)


def test_a_wide_normal_distribution(run):
    result = run.simulate(wall({"h": {"sigma": 3}}))
    assert (face(result)["low"], face(result)["high"]) == approx(20 + 800 / norm.ppf([0.975, 0.025], 10, 3), rel=0.005)
    assert result.summary["uncertain"]["runs"] <= 12


def test_the_mean_over_three_decades_is_least(run):
    """The mean of (q / h - 80)^2 is least for q = 80 mean(1 / h) / mean(1 / h^2). The nominal optimum is q = 800."""
    case = wall({"h": {"range": [2, 2000]}}) | {"objective": [{"on": "xmax", "target": 100}]}
    summary = run.solve(case).summary
    best = 80 * np.log(1000) / 1998 * 4000
    assert summary["controls"]["q"]["value"] == approx(best, rel=0.05)

    def mean(q):
        return quad(lambda h: (q / h - 80) ** 2 / 2, 2, 2000, points=[10, 100])[0] / 1998

    means = summary["objective"], summary["uncertain"]["nominal_optimum"]["mean"]
    assert means == approx((mean(best), mean(800)), rel=0.003)


def test_the_nominal_optimum_has_its_mean_though_the_safe_control_hardly_feels_the_range(run):
    """The limit leaves q = 40. The nominal optimum has q = 8000, and the mean of (q / h - 80)^2 / 2 is known."""
    case = wall({"h": {"range": [2, 2000]}}, h=100, upper=1e4) | {"objective": [{"on": "xmax", "target": 100}]}
    case["constraint"] = [{"type": "maximum", "on": "xmax", "limit": "36 + 2 * h"}]
    mean = (8000**2 / 4000 - 160 * 8000 * np.log(1000) / 1998 + 6400) / 2
    assert run.solve(case).summary["uncertain"]["nominal_optimum"]["mean"] == approx(mean, rel=0.01)


def test_a_band_reaches_to_a_narrow_cusp(run):
    probe = face(run.simulate(wall({"p": {"range": [0.1, 0.9]}, "h": {"sigma": 1}}, "exp(-abs(p - 0.63) / 0.03)")))
    assert (probe["max"], probe["high"]) == approx((100, 20 + 800 / (10 - 1.96)), rel=0.04)
    assert probe["low"] == approx(20, abs=3)


def test_a_band_has_the_end_of_a_range_that_is_worst_for_the_normal_data(run):
    """At the nominal ambient the range does nothing."""
    probe = face(run.simulate(wall({"p": {"range": [0.2, 1]}, "ambient": {"sigma": 1}}, "p * (ambient - 20)")))
    assert (probe["low"], probe["high"]) == approx((20 - 81 * 1.96, 20 + 81 * 1.96), rel=0.02)


def test_the_nominal_optimum_is_replayed_in_a_worst_case_that_is_found_later(run):
    """It takes all of the heat, so that the face has 20 + 5000 / 10 at the peak."""
    case = wall({"p": {"range": [0.1, 0.9]}}, "exp(-((p - 0.37) / 0.03)^2)", price=-1)
    limit = run.solve(limited(case)).summary["uncertain"]["nominal_optimum"]["constraints"]["hot"]
    assert not limit["satisfied"] and limit["chance"] == approx(1 - 0.06 * np.sqrt(np.log(500 / 80)) / 0.8, abs=0.02)
    assert limit["worst_margin"] == approx(-420, rel=0.03)
