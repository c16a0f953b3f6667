"""Sensors with a lag or an offset, and those that measure another thing than the temperature."""

from functools import partial

import numpy as np
import pytest
from pytest import approx
from scipy.stats import chi2
from support import box

from hpcocp import load_case
from hpcocp.commands.simulate import simulate
from hpcocp.control.gathered import Gathered
from hpcocp.discrete.problem import Problem
from hpcocp.errors import Interrupted
from hpcocp.hessians import table as hessians
from hpcocp.runtime.team import Silence, Team
from hpcocp.studies.accuracy import companions
from hpcocp.studies.run import Options

TIMES = np.arange(7, 1200, 12.0)


def number(name, **keys):
    return {"name": name, "type": "parameter", "varies": "none", **keys}


def sensor(times, readings=0.0, **keys):
    points = np.column_stack(np.broadcast_arrays(times, readings)).tolist()
    return {"probe": "p", "sigma": 0.1, "points": points} | keys


def cooling(t, h=100, tau=30, bias=1.5):
    """What a sensor reads in a plate of one temperature, 20 + 180 exp(-t / own)."""
    own = 4e4 / h
    return 20 + bias + 180 * (own * np.exp(-t / own) - tau * np.exp(-t / tau)) / (own - tau)


def plate(readings, steps=240, **tables):
    return {
        "parameters": {"h": 70, "tau": 10, "bias": 0},
        "mesh": {"box": [[0], [0.01]], "cells": [3]},
        "time": {"end": 1200, "steps": steps},
        "equation": {"capacity": 4e6, "conductivity": 1e5, "initial": 200},
        "boundary": [{"on": "xmax", "type": "robin", "transfer": "h", "ambient": 20}],
        "control": [number("h", lower=10), number("tau", lower=0), number("bias")],
        "measurement": [sensor(TIMES, readings, lag="tau", offset="bias")],
        "output": {"probes": {"p": [0]}, "every": 0},
    } | tables


def ramp(*measurements, **tables):
    """T = 1 + 2 t, which every scheme gets right."""
    return {
        "mesh": box(4),
        "time": {"end": 2, "steps": 7},
        "equation": {"initial": 1, "source": 2},
        "measurement": list(measurements),
        "output": {"probes": {"p": [0.9]}},
    } | tables


def behind_a_ramp(t, lag):
    return 1 + 2 * (t + (lag and lag * np.expm1(-t / lag)))


@pytest.mark.parametrize(("scheme", "rows"), [("sdirk42", 50_000), ("pg", 30)])
def test_any_lag_follows_a_ramp_exactly(run, scheme, rows):
    t, lags = np.linspace(0, 2, rows), {"none": 0, "tiny": 1e-9, "step": 0.3, "huge": 1e4}
    log = run.write("log.csv", "t,p\n" + "".join(f"{time!r},5\n" for time in t.tolist()))
    entries = [{"name": name, "probe": "p", "sigma": 1, "file": log, "lag": lag} for name, lag in lags.items()]
    result = run.simulate(ramp(*(entry | {"offset": "0.5 + t"} for entry in entries)), {"time.scheme": scheme})
    table = result.table("measurements")
    for name, lag in lags.items():
        expected = behind_a_ramp(t, lag) + 0.5 + t
        assert np.abs(table[f"{name}.model"] - expected).max() < 1e-8 and (table[f"{name}.reading"] == 5).all()
        assert result.summary["measurements"][name]["rms"] == approx(np.sqrt(np.mean((expected - 5) ** 2)))
        assert result.summary["objective_terms"][f"measurement.{name}"] == approx(np.sum((expected - 5) ** 2) / 2)


def in_stages(*measurements, **tables):
    mesh = box(4, regions={"old": "x < 0.5", "new": "x > 0.5"})
    return ramp(*measurements, mesh=mesh, stage=[{"on": "new", "at": 0.5}], **tables)


def test_a_sensor_that_arrives_starts_at_the_value_of_its_place(run):
    """The new part arrives as warm as the old one is by then."""
    t = np.linspace(0.75, 2, 11)
    case = in_stages(sensor(t, lag=0.4), equation={"initial": {"old": 0, "new": 1}, "source": 2})
    table = run.simulate(case, {"time.steps": 8}).table("measurements")
    assert table["p.model"] == approx(behind_a_ramp(t - 0.5, 0.4))


def test_the_grids_of_a_fit_differ_in_the_rows_just_after_an_arrival(run):
    t = np.linspace(0.55, 2, 30)
    entry = sensor(t, behind_a_ramp(t - 0.5, 0.4), lag="tau")
    case = in_stages(entry, parameters={"tau": 0.2}, control=[number("tau", lower=0)])
    summary = run.solve(case, {"equation.initial": {"old": 0, "new": 1}, "output.accuracy": True}).summary
    assert summary["controls"]["tau"]["value"] == approx(0.4) and not summary["warnings"]
    assert summary["measurements"]["p"]["outside"] > 1


@pytest.mark.three_ranks
def test_a_fit_finds_the_lag_and_the_offset_with_their_covariance(run):
    """Against the closed form, and the covariance from its differences."""
    truth = np.array([100, 30, 1.5])
    slopes = np.array([(cooling(TIMES, *truth + d) - cooling(TIMES, *truth - d)) / 2e-5 for d in 1e-5 * np.eye(3)])
    covariance = np.linalg.inv(slopes @ slopes.T / 0.1**2)
    sigmas = np.sqrt(np.diag(covariance))
    summary = run.solve(plate(cooling(TIMES))).summary
    found = summary["controls"].values()
    assert (np.abs([own["value"] for own in found] - truth) < 0.2 * sigmas).all() and not summary["warnings"]
    assert [own["sigma"] for own in found] == approx(sigmas, rel=2e-3)
    assert list(summary["correlations"]["tau"].values()) == approx(covariance[1] / sigmas / sigmas[1], abs=2e-3)


@pytest.mark.one_rank
def test_the_intervals_cover_the_truth(run):
    """Over the seeds, the squares of each error over its sigma must be those of a normal distribution."""
    t, truth, seeds = np.linspace(0.05, 2, 40), {"tau": 0.3, "bias": 0.5}, 100
    errors = []
    for seed in range(seeds):
        readings = behind_a_ramp(t, 0.3) + 0.5 + np.random.default_rng(seed).normal(0, 0.02, len(t))
        entry = sensor(t, readings, lag="tau", offset="bias", sigma=0.02)
        case = ramp(entry, parameters=truth, control=[number("tau", lower=0), number("bias")])
        found = run.solve(case, {"time.steps": 2, "output.every": 0}).summary["controls"]
        errors.append([(found[name]["value"] - truth[name]) / found[name]["sigma"] for name in truth])
    low, high = chi2.interval(0.99, seeds)
    assert all(low < total < high for total in np.square(errors).sum(axis=0))
    assert np.mean(np.abs(errors) < 1.96) == approx(0.95, abs=0.04)


def uneven(**tables):
    """A rod whose two sensors see all of its controls."""
    t = np.linspace(0, 2, 17)
    entries = [sensor(t, 1 + t, lag="tau", offset="bias * t"), sensor(t, 2, name="slow", lag="3 * tau^2")]
    return ramp(
        *entries,
        parameters={"k": 0.5, "tau": 0.2, "bias": 0.3},
        equation={"initial": "1 + k * x", "source": "2 * x", "conductivity": "k"},
        control=[number("k", lower=0.1), number("tau", lower=0), number("bias")],
    ) | tables  # fmt: skip


LOOP = {"drives": "u", "probe": "p", "setpoint": 3, "gain": 2, "integral_time": 1}
CURE = {"name": "cure", "initial": 0, "rate": "k * T * (1 - cure)"}
SOLID = {"young": 1, "poisson": 0.3, "expansion": 0.5, "reference": 0}
FEATURES = {
    "plain": {},
    "nonlinear": {"equation.conductivity": "k * (1 + T / 5)", "measurement.0.of": "k * T^2"},
    "cure": {"variable": [CURE], "measurement.0.of": "cure"},
    "stages": {"mesh.regions": {"old": "x < 0.75", "new": "x > 0.75"}, "stage": [{"on": "new", "at": 0.5}]},
    "stress": {"mechanics": SOLID, "mesh": box(2, 2), "output.probes.p": [0.9, 0.3], "measurement.0.of": "stress_yy"},
}


@pytest.mark.parametrize("feature", [*FEATURES, "controller"])
def test_the_derivatives(run, feature):
    """Taylor tests. The tangents must also give the Hessian that the products with the adjoint give."""
    case = uneven()
    if feature == "controller":
        case |= {"controller": [LOOP], "control": [*case["control"], {"name": "u", "type": "source", "varies": "time"}]}
    with run.reduced(case, FEATURES.get(feature)) as reduced:
        assert [test["gradient_order"] for test in reduced.taylor_test().values()] == approx([2] * 3, abs=0.2)
    assert_hessians_agree(run, load_case(case, FEATURES.get(feature, {})), ["exact tangents"])


def assert_hessians_agree(run, case, names, rel=1e-6):
    team = Team(run.comm)
    with team.scope():
        problem = Problem(team, case)
        reduced = problem.reduced(run.folder)
        gathered = Gathered(reduced.controls)
        state = reduced.simulate(problem.start())
        v = np.random.default_rng(0).normal(size=gathered.size)
        expected = gathered.gather(reduced.controls.weights * reduced.misfit_hessian(state)(gathered.scatter(v)))
        gradient = gathered.gather(reduced.differentiate(state).gradient)
        for entry in (entry for entry in hessians.HESSIANS if entry.name in names):
            assert not entry.refusal(reduced), entry.name
            assert entry.for_sqp(reduced).at(state).hessian @ v == approx(expected, rel=rel, abs=rel), entry.name
            if entry.differentiate:
                assert gathered.gather(entry.differentiate(reduced, state).gradient) == approx(gradient, rel=rel)


FLUX = {"name": "q", "type": "flux", "on": "xmin", "varies": "time", "cost": 1e-3}


def test_the_projected_hessians_have_the_lag(run):
    """A consistency check: their bases span the whole mesh. The longest run has several legs."""
    assert_hessians_agree(run, load_case(uneven()), ["sensors"])
    case = uneven(control=[*uneven()["control"], FLUX])
    assert_hessians_agree(run, load_case(case, {"time.steps": 40}), ["projected tangents"], 1e-5)
    case = uneven(control=[number("bias"), FLUX])
    assert_hessians_agree(run, load_case(case, {"time.steps": 150}), ["krylov", "exact tangents"])


@pytest.mark.parametrize("strategy", ["auto", "tao"])
def test_a_flux_is_found_through_a_lag(run, strategy):
    t = np.linspace(0.02, 2, 100)
    control = {"name": "q", "type": "source", "varies": "time", "cost": 1e-6}
    case = ramp(sensor(t, behind_a_ramp(t, 0.3), lag=0.3), equation={"initial": 1}, control=[control])
    assert run.solve(case, {"solver.strategy": strategy}).table("control")["q"] == approx(2, rel=1e-3)


def test_a_cure_in_per_cent(run):
    """At the rate k (1 - cure), the cure is 1 - exp(-k t)."""
    t = np.linspace(0.1, 2, 20)
    log = run.write("log.csv", "t,p [%]\n" + "".join(f"{time},{100 - 100 * np.exp(-1.5 * time) + 2}\n" for time in t))
    entry = {"probe": "p", "of": "cure", "file": log, "sigma": "1 %", "offset": "2 %"}
    case = ramp(entry, parameters={"k": 1}, variable=[CURE | {"rate": "k * (1 - cure)"}], control=[number("k")])
    found = run.solve(case, {"time.steps": 40}).summary["controls"]["k"]
    sigma = 0.01 / np.linalg.norm(t * np.exp(-1.5 * t))
    assert [found["value"], found["sigma"]] == approx([1.5, sigma], rel=2e-3)


def test_a_displacement_in_a_stationary_body(run):
    """A free plate grows by expansion * T * x."""
    case = {
        "parameters": {"alpha": 2e-5},
        "mesh": box(2, 2),
        "boundary": [{"on": "boundary", "type": "dirichlet", "value": 100}],
        "mechanics": SOLID | {"expansion": "alpha", "plane": "stress"},
        "support": [{"on": on, "fixed": "normal"} for on in ("xmin", "ymin")],
        "control": [number("alpha")],
        "measurement": [{"probe": "p", "of": "displacement_x", "value": "1.3 mm", "offset": "0.1 mm", "sigma": "5 um"}],
        "output": {"probes": {"p": [1, 0.5]}},
    }
    found = run.solve(case).summary["controls"]["alpha"]
    assert [found["value"], found["sigma"]] == approx([1.2e-5, 5e-8], rel=1e-5)


def test_the_units_of_a_sensor():
    entry = sensor([1], 50, unit="degF", lag="0.5 min", offset="2 degF", sigma="0.9 degF")
    case = load_case(ramp(entry, sensor([1], name="named", offset="bias"), parameters={"bias": "9 degF"}))
    first, second = case.tables.measurement
    assert [first.lag.value, first.offset.value, first.sigma, second.offset.value] == approx([30, 10 / 9, 0.5, 5])
    assert case.readings["measurement.0"].values == approx([10])


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ({"measurement.0.lag": -1}, "measurement.0.lag: must not be negative"),
        ({"parameters.tau": -1}, "measurement.0.lag: must not be negative"),
        ({"control.tau.lower": -1}, "control.tau.lower: makes measurement.0.lag -1"),
        ({"measurement.0.lag": "tau * t"}, "measurement.0.lag: is a time, so it cannot depend on t"),
        ({"measurement.0.of": "liquid"}, "measurement.0.of: there is no liquid"),
        ({"measurement.0.of": "T / 7", "measurement.0.unit": "degF"}, "does not tell what `of` measures"),
    ],
)
def test_what_a_sensor_cannot_be(run, overrides, words):
    assert words in run.refusal(plate(0), overrides)


def test_a_stationary_case_has_no_lag(run):
    case = ramp({"probe": "p", "sigma": 1, "value": 1, "lag": 2}, time=None, equation={"reaction": 1})
    assert "measurement.0.lag: is a time constant, but without [time]" in run.refusal(case, command="simulate")


class StopAt(Silence):
    stop_requested = False

    def step(self, activity, done, total):
        self.stop_requested = done >= 4


def test_a_sensor_goes_on_after_a_stop(run):
    t = np.linspace(0, 2, 30)
    case = load_case(ramp(sensor(t, lag=0.7)))
    team = Team(run.comm, StopAt())
    with pytest.raises(Interrupted), team.scope():
        simulate(team, case, Options("out"))
    assert run.simulate(case, output="out", resume=True).table("measurements")["p.model"] == approx(
        behind_a_ramp(t, 0.7)
    )


def in_a_slab(t, tau, x=0.0):
    """After its face is set to 0, a slab is a Fourier series. The sensor lags behind each of its terms."""
    roots = np.pi * (np.arange(2000)[:, None] + 0.5)
    terms = (np.exp(-(roots**2) * t) - np.exp(-t / tau)) / (1 - tau * roots**2)
    return 100 * (np.exp(-t / tau) + (2 * np.sin(roots) / roots * np.cos(roots * x) * terms).sum(axis=0))


SLAB = {"equation": {"initial": 100}, "boundary": [{"on": "xmax", "type": "dirichlet", "value": 0}]}


def test_the_bubbles_of_a_large_mesh_pass_through_the_lag(run, monkeypatch):
    """The readings are exact, so the residuals are the grids' error."""
    monkeypatch.setattr(companions, "Settings", partial(companions.Settings, fewest_cells=99, cheap=0, bearable=0))
    t = np.linspace(0.05, 1, 20)
    case = ramp(sensor(t, in_a_slab(t, 0.5, 0.55), lag=0.5), mesh=box(10), time={"end": 1, "steps": 100}, **SLAB)
    summary = run.simulate(case, {"output.accuracy": True, "output.probes.p": [0.55]}).summary
    assert summary["accuracy"]["companion"] == "bubbles"
    assert summary["accuracy"]["measurements"]["p"]["rms"] == approx(summary["measurements"]["p"]["rms"], rel=0.5)


@pytest.mark.one_rank
def test_open_grids_are_chosen_for_what_the_sensor_reads(run):
    t = np.linspace(0.05, 1, 20)
    case = {
        "parameters": {"tau": 0.3},
        "mesh": {"box": [[0], [1]]},
        "time": {"end": 1},
        **SLAB,
        "control": [number("tau", lower=0)],
        "measurement": [
            sensor(t, in_a_slab(t, 0.2), lag="tau"),
            sensor(t, in_a_slab(t, 0.1) / 50, name="half", of="T / 50", lag=0.1, sigma=1e-3),
        ],
        "output": {"probes": {"p": [0]}},
    }
    summary = run.solve(case).summary
    found = summary["controls"]["tau"]
    assert abs(found["value"] - 0.2) < 0.5 * found["sigma"] and not summary["warnings"]
    assert summary["measurements"]["half"]["rms"] < 0.5e-3 / np.sqrt(40)
