"""hpcocp place, against closed forms, a search by brute force, and the fits that it predicts."""

import itertools
import json
import tomllib
from pathlib import Path

import numpy as np
import pytest
import support
import tomli_w
from pytest import approx

import hpcocp

# T = 100 exp(-m x) with m^2 = loss, so |dT/d loss| = 50 x exp(-m x) / m. That is largest at x = 1 / m.
FIN = {
    "parameters": {"loss": 100},
    "uncertain": {"loss": {"sigma": 10}},
    "mesh": {"box": [[0], [1]], "cells": [200]},
    "equation": {"reaction": "loss"},
    "boundary": [{"on": "xmin", "type": "dirichlet", "value": 100}],
}
SLAB = {
    "parameters": {"k": 1, "s": 100},
    "uncertain": {"k": {"sigma": 0.1}, "s": {"range": [50, 150]}},
    "mesh": {"box": [[0], [1]], "cells": [25], "degree": 2},
    "time": {"end": 0.2, "steps": 40},
    "equation": {"conductivity": "k", "source": "s"},
    "boundary": [{"on": "xmin", "type": "dirichlet", "value": 100}, {"on": "xmax", "type": "dirichlet", "value": 0}],
}


def placed(run, case, overrides=None, **options):
    return hpcocp.place(hpcocp.load_case(case, overrides or {}), run.comm, **({"sensors": 1, "sigma": 0.1} | options))


def slope_of_fin(x, loss=100):
    return 50 * np.asarray(x) * np.exp(-np.sqrt(loss) * np.asarray(x)) / np.sqrt(loss)


@pytest.mark.parametrize(
    ("overrides", "loss"),
    [
        ({}, 100),
        ({"uncertain.loss.sigma": 1e-7}, 100),  # a step within this width would be lost in round-off
        ({"uncertain.loss": {"range": [0, 800]}}, 400),
        ({"mesh": {"box": [[0], [1]]}}, 100),
    ],
)
def test_the_fin(run, overrides, loss):
    found = placed(run, FIN, overrides)
    assert found["points"] == [[approx(loss**-0.5, abs=0.003)]]
    assert found["sigma"]["loss"] == approx(0.1 / slope_of_fin(loss**-0.5, loss), rel=2e-3)


def test_sensors_keep_their_distance(run):
    """Both want x = 0.1. The best pair on a fine grid lies on both sides of it."""
    found = placed(run, FIN, sensors=2, apart="100 mm")
    (first,), (second,) = found["points"]
    x = np.linspace(0, 0.1, 101)
    assert second - first == approx(0.1)
    assert found["sigma"]["loss"] == approx(0.1 / np.hypot(slope_of_fin(x), slope_of_fin(x + 0.1)).max(), rel=2e-3)
    assert np.diff(placed(run, FIN, sensors=3)["points"], axis=0).min() == approx(0.05)
    assert placed(run, FIN, sensors=3, apart=0.5)["points"] == [[0], [0.5], [1]]  # a greedy pick leaves no room


def slab(x, t, k, s):
    """Fourier's series, as (x, t)."""
    n = np.arange(1, 400)[:, None, None]
    decay = np.exp(-k * (n * np.pi) ** 2 * t)
    amplitudes = -200 / (n * np.pi) * decay + s * (n % 2) * 4 / (k * (n * np.pi) ** 3) * (1 - decay)
    return 100 * (1 - x[:, None]) + (amplitudes * np.sin(n * np.pi * x[:, None])).sum(axis=0)


@pytest.mark.parametrize("sensors", [1, 2, 3])
def test_a_slab_against_all_designs(run, sensors):
    x, t = np.linspace(0, 1, 51), np.arange(1, 11) / 50
    slopes = np.array([slab(x, t, 1 + 1e-20j, 100).imag / 1e-20, slab(x, t, 1, 1) - slab(x, t, 1, 0)])
    information = np.einsum("ixt,jxt->xij", slopes, slopes) / 0.1**2
    designs = np.array(list(itertools.combinations(range(51), sensors)))
    designs = designs[(np.diff(designs) >= 5).all(axis=1)]
    best = designs[np.linalg.det(information[designs].sum(axis=1)).argmax()]
    covariance = np.linalg.inv(information[best].sum(axis=0))
    sigmas = np.sqrt(np.diag(covariance))
    found = placed(run, SLAB, sensors=sensors, every="20 ms", apart=0.1)
    assert np.ravel(found["points"]) == approx(x[best]) and found["readings"] == 10
    assert list(found["sigma"].values()) == approx(sigmas, rel=3e-3)
    assert found["correlations"]["k"]["s"] == approx(covariance[0, 1] / sigmas.prod(), abs=3e-3)


def test_the_steps_do_not_decide_the_readings(run):
    given, chosen = (placed(run, SLAB, {"time.steps": steps, "mesh.cells": [8]}, sensors=2) for steps in (60, "auto"))
    assert given["every"] == chosen["every"] == approx(0.002)
    assert chosen["sigma"] == approx(given["sigma"], rel=0.02)


def fitted(run, case, found):
    """Fits the parameters to exact readings at the proposed points, with nothing known before."""
    probes = case.get("output", {}).get("probes", {}) | dict(zip(found["names"], found["points"], strict=True))
    exact = {key: table for key, table in case.items() if key != "uncertain"} | {"output": {"probes": probes}}
    log = run.simulate(exact).table("probes")
    times = found["every"] * np.arange(1, found["readings"] + 1)
    measurements = []
    for name in found["names"]:
        rows = np.column_stack([times, np.interp(times, log["t"], log[name])])
        measurements.append({"probe": name, "sigma": found["noise"], "points": rows[np.isfinite(rows[:, 1])]})
    unknowns = [{"name": name, "type": "parameter", "varies": "none"} for name in found["sigma"]]
    starts = {name: f"1.02 * {value}" for name, value in case["parameters"].items()}
    fit = exact | {"parameters": starts, "control": case.get("control", []) + unknowns, "measurement": measurements}
    return run.solve(fit).summary


def test_a_fit_has_the_promised_sigma(run):
    """A radiating puck, drawn in millimetres, whose heater a controller drives. The fit's sigma comes from tangents."""
    case = {
        "parameters": {"k": 15, "emissivity": 0.6},
        "uncertain": {"k": {"sigma": 2}, "emissivity": {"range": [0.4, 0.8]}},
        "mesh": {"box": [[0, 0], [40, 20]], "cells": [4, 3], "scale": "mm", "axisymmetric": True},
        "time": {"unit": "min", "end": 10, "steps": 12},
        "equation": {"capacity": 3.6e6, "conductivity": "k", "initial": 300},
        "boundary": [{"on": ["xmax", "ymax"], "type": "radiation", "emissivity": "emissivity", "ambient": 20}],
        "control": [{"name": "q", "type": "flux", "on": "ymin", "varies": "time"}],
        "controller": [{"drives": "q", "probe": "tc1", "setpoint": 500, "gain": 300}],
        "output": {"probes": {"tc1": [0, 0.01]}},
    }
    found = placed(run, case, sensors=2, sigma="0.9 degF", every="35 s", on=["xmax", "ymin"])
    assert (found["noise"], found["every"], found["readings"]) == approx((0.5, 35 / 60, 17))
    assert found["names"] == ["tc2", "tc3"] and found["not_counted"] == ["tc1"]
    assert all(r == approx(0.04) or z == 0 for r, z in found["points"])
    fit = fitted(run, case, found)
    assert {name: fit["controls"][name]["sigma"] for name in found["sigma"]} == approx(found["sigma"], rel=2e-3)
    assert fit["correlations"]["k"]["emissivity"] == approx(found["correlations"]["k"]["emissivity"], abs=2e-3)


def test_a_later_stage_is_read_from_its_arrival(run):
    """The halves do not conduct. The late one starts at T = p, and is read at 4 of the 10 times."""
    case = {
        "parameters": {"p": 50},
        "uncertain": {"p": {"sigma": 5}},
        "mesh": {"box": [[0], [1]], "cells": [10], "regions": {"early": "x < 0.5", "late": "x > 0.5"}},
        "time": {"end": 10, "steps": 20},
        "equation": {"conductivity": 1e-9, "initial": {"early": 0, "late": "p"}, "lumped": True},
        "stage": [{"on": "late", "at": 6}],
    }
    found = placed(run, case, every=1)
    assert found["points"] == [[approx(0.6)]] and found["sigma"]["p"] == approx(0.1 / np.sqrt(4), rel=1e-4)


def test_a_sensor_at_a_contact_keeps_its_side(run):
    """The flux is q = 100 c / (1 + c), and T = 100 - q x on the left. So |dT/dc| is largest just left of the joint."""
    case = {
        "parameters": {"c": 4},
        "uncertain": {"c": {"sigma": 1}},
        "mesh": {"box": [[0], [1]], "cells": [4], "regions": {"left": "x < 0.75", "right": "x > 0.75"}},
        "interface": [{"between": ["left", "right"], "transfer": "c"}],
        "boundary": SLAB["boundary"],
    }
    found = placed(run, case)
    assert 0.749 < found["points"][0][0] < 0.75 - 1e-6 and found["sigma"]["c"] == approx(0.1 / 3, rel=1e-3)
    assert 0.751 > placed(run, case, on="right")["points"][0][0] > 0.75 + 1e-6


def test_a_reading_on_a_moving_jump_promises_nothing(run):
    """T = 1 - exp(d - t) after t = d, and 0 before. The reading at t = d sees a change of d on one side alone."""
    case = {
        "parameters": {"d": 1},
        "uncertain": {"d": {"sigma": 0.1}},
        "mesh": {"box": [[0], [1]], "cells": [1]},
        "time": {"end": 4, "steps": 200},
        "equation": {"reaction": 1, "source": "t > d"},
    }
    found = placed(run, case, every=1)
    assert found["sigma"]["d"] == approx(0.1 / np.linalg.norm(np.exp([-1, -2, -3])), rel=0.02)
    assert not found["warnings"]


def test_a_dirichlet_jump_is_not_taken_for_a_steep_slope(run):
    """A face jumps to 1 at t = d. At the depth x, T = erfc(x / 2 sqrt(t - d)), whose slope bounds the sigma."""
    case = {
        "parameters": {"d": 1},
        "uncertain": {"d": {"sigma": 0.1}},
        "mesh": {"box": [[0], [4]], "cells": [20]},
        "time": {"end": 2, "steps": 40},
        "boundary": [{"on": "xmin", "type": "dirichlet", "value": "t > d"}],
    }
    x, t = np.linspace(0, 4, 21)[:, None], np.arange(1, 5) / 4
    slopes = x / np.sqrt(4 * np.pi * t**3) * np.exp(-(x**2) / (4 * t))
    assert placed(run, case, every=0.25)["sigma"]["d"] == approx(0.1 / np.linalg.norm(slopes, axis=1).max(), rel=0.02)


def test_ties_go_by_position(run):
    """The fin as a plate has the same temperature across."""
    plate = {"mesh": {"box": [[0, 0], [1, 0.3]], "cells": [4, 3]}, "equation": {"reaction": "loss", "source": 1e4}}
    found = placed(run, FIN, plate | {"boundary": []}, sensors=2, apart=0.25)
    assert np.array(found["points"]) == approx(np.array([[0, 0], [0, 0.3]]))
    assert found["sigma"]["loss"] == approx(0.1 / np.sqrt(2), rel=1e-4)  # T = 1e4 / loss


def test_what_cannot_be_determined_is_null(run):
    two = {"parameters.base": 100, "uncertain.base": {"sigma": 1}, "boundary.0.value": "base"}
    found = placed(run, FIN, two)
    assert found["sigma"] == {"loss": None, "base": None} and "1 reading cannot" in found["undetermined"]["loss"]
    assert found["points"][0][0] == approx(0.1, abs=0.01)  # the prior leaves the loss the more doubtful
    found = placed(run, FIN, two, on="xmin")
    assert found["sigma"] == {"loss": None, "base": approx(0.1)} and "no temperature on xmin" in found["warnings"][0]
    # Only loss / k counts, however many sensors there are. That does not spoil the base, which one of them sits on.
    three = two | {"parameters.k": 1, "uncertain.k": {"sigma": 0.2}, "equation.conductivity": "k"}
    found = placed(run, FIN, three, sensors=4)
    assert found["sigma"] == {"loss": None, "k": None, "base": approx(0.1, rel=0.1)}
    assert "the same readings" in found["undetermined"]["k"] and found["correlations"]["k"]["loss"] is None


@pytest.mark.parametrize(
    ("case", "options", "words"),
    [
        (FIN | {"uncertain": None}, {}, "uncertain: the case has no such table"),
        (FIN, {"sensors": 0}, "--sensors: must be a whole number"),
        (FIN, {"sensors": 4, "apart": 0.4}, "room for 3 that are 0.4 apart"),
        (FIN, {"sensors": 2, "on": "xmax"}, "room for 1 on the 1 node of xmax"),
        (FIN, {"sigma": 0}, "--sigma: must be above 0"),
        (FIN, {"sigma": "nan"}, "--sigma: must be above 0"),
        (FIN, {"sigma": "2 mm"}, "--sigma: must be a temperature difference"),
        (FIN, {"apart": "far"}, '--apart: "far" is no number'),
        (FIN, {"every": 1}, "--every: a stationary case"),
        (SLAB, {"every": "1 h"}, "--every: must be from"),
        (FIN, {"on": "xmn"}, 'Did you mean "xmin"?'),
        (FIN, {"on": "xmin"}, "no temperature on xmin changes with loss"),
    ],
)
def test_bad_input(run, case, options, words):
    with pytest.raises(hpcocp.InputError) as caught:
        placed(run, case, **options)
    assert len(caught.value.problems) == 1 and words in str(caught.value)


@pytest.mark.one_rank
def test_the_tutorial_fits_at_the_places_that_it_has_found(run):
    """The values are those from which jobs/die-log.py has made the log."""
    options = {"sensors": 2, "sigma": "0.5K", "every": "15s", "on": ["xmax", "ymax"], "apart": "30mm"}
    found = placed(run, support.job("die-trial"), **options)
    probes = tomllib.loads(support.job("die-fit").read_text())["output"]["probes"]
    assert np.array(found["points"]) == approx(np.array(list(probes.values())))
    fit = run.solve(support.job("die-fit"), {"output.every": 0}).summary["controls"]
    for name, value in {"k": 26, "h": 18, "lag": 20 / 60}.items():
        assert fit[name]["value"] == approx(value, abs=1.96 * fit[name]["sigma"])


def test_the_command_on_one_and_two_ranks():
    case = SLAB | {"mesh": {"box": [[0, 0], ["1000 mm", "300 mm"]], "cells": [12, 4]}, "time": {"end": 0.2}}
    case |= {
        "output": {"probes": {"old": [0.5, 0]}},
        "measurement": [{"probe": "old", "sigma": 9, "points": [[0.1, 9]]}],
    }
    Path("slab.toml").write_text(tomli_w.dumps(case))
    Path("temporary").mkdir()
    environment = support.ENVIRONMENT | {"TMPDIR": str(Path("temporary").absolute())}
    words = ("place", "slab.toml", "--sensors", 3, "--sigma", "0.1K", "--set", "parameters.k=2")
    found = json.loads(support.hpcocp(*words, "--json", env=environment).stdout)
    shown = support.hpcocp(*words, ranks=2, env=environment)
    assert found["prior"]["k"]["centre"] == 2 and "does not count the case's 1 measurement" in shown.stderr
    probes = tomllib.loads(shown.stdout[shown.stdout.index("[output.probes]") :])["output"]["probes"]
    assert np.array(list(probes.values())) == approx(np.array(found["points"]), abs=1e-11)
    assert f"{found['sigma']['k']:.3g} W/mK" in shown.stdout and "50 mm apart" in shown.stdout
    assert not [path for path in Path().rglob("*") if "hpcocp" in path.name or path.name == "results"]
