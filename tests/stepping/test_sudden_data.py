"""Data that change faster than the steps or the cells."""

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import brentq
from support import box


def quench(**more):
    return {
        "mesh": {"box": [[0], [0.05]], "cells": [50]},
        "time": {"end": 600, "steps": 40},
        "equation": {"capacity": 3.6e6, "conductivity": 30, "initial": 850},
        "boundary": [{"on": "xmin", "type": "robin", "transfer": 1e4, "ambient": 20} | more],
        "output": {"probes": {"face": [0]}},
    }


def face_of_a_plane_wall(t):
    """The textbook's series."""
    biot, fourier = 1e4 * 0.05 / 30, 30 / 3.6e6 * t / 0.05**2
    roots = np.array([brentq(lambda z: z * np.tan(z) - biot, n * np.pi, (n + 0.5) * np.pi - 1e-9) for n in range(40)])
    shares = 4 * np.sin(roots) * np.cos(roots) / (2 * roots + np.sin(2 * roots))
    return 20 + 830 * np.exp(-np.outer(fourier, roots**2)) @ shares


def warned(result, *words):
    return any(all(word in warning for word in words) for warning in result.summary["warnings"])


@pytest.mark.parametrize(
    ("data", "delay"),
    [
        ({}, 0),
        ({"transfer": "where(t < 150, 0, 1e4)"}, 10),
        ({"ambient": "clip(850 - 1e4 * (t - 150), 20, 850)"}, 10),
    ],
)
def test_a_quench_does_not_ring(run, data, delay):
    result = run.simulate(quench(**data))
    times, face = (result.table("probes")[name][delay:] for name in ("t", "face"))
    assert face[3:] == approx(face_of_a_plane_wall(times[3:] - times[0]), rel=0.04)
    assert (np.diff(face) < 0).all() and not result.summary["warnings"]


def test_the_default_scheme_is_of_second_order(run):
    errors = [
        run.simulate(quench(), {"time.steps": steps, "mesh.degree": 2}).summary["probes"]["face"]
        - face_of_a_plane_wall(np.array([600]))[0]
        for steps in (80, 160)
    ]
    assert np.log2(errors[0] / errors[1]) > 1.9


def test_derivatives_through_a_jump(run):
    case = quench(transfer="where(t < 157, h/10, h)") | {
        "parameters": {"h": 1e4},
        "control": [
            {"name": "h", "type": "parameter", "varies": "none", "cost": 1e-9},
            {"name": "wall", "type": "dirichlet", "on": "xmax", "varies": "time", "cost": 1},
        ],
        "objective": [{"target": 300}],
    }
    with run.reduced(case) as objective:
        assert [test["gradient_order"] for test in objective.taylor_test().values()] == approx([2, 2], abs=0.2)


def test_the_small_model_serves_a_quench(run):
    heater = {"name": "u", "type": "flux", "on": "xmax", "varies": "time", "cost": 1e-12, "lower": 0}
    summary = run.solve(quench() | {"control": [heater], "objective": [{"target": 300}]}).summary
    assert summary["sweeps"] <= 6


def test_a_scheme_that_is_given_is_kept_and_its_ringing_named(run):
    assert warned(run.simulate(quench(), {"time.scheme": "cn1"}), "range", "steps are too long")


@pytest.mark.parametrize(
    ("mesh", "flux", "power"),
    [
        (box(4, 4, 4), "exp(-((x - 0.3)^2 + (y - 0.6)^2) / 0.002^2)", np.pi * 0.002**2),
        (box(4, 4, 4, degree=2), "(x - 0.3)^2 + (y - 0.6)^2 < 0.01^2", np.pi * 0.01**2),
        (box(4, 4, axisymmetric=True), "exp(-(x/0.002)^2)", np.pi * 0.002**2),
    ],
)
def test_a_narrow_beam_keeps_its_power(run, mesh, flux, power):
    """Closed form: the integral of the flux."""
    on = "zmax" if len(mesh["cells"]) == 3 else "ymax"
    case = {"mesh": mesh, "equation": {"reaction": 1}, "boundary": [{"on": on, "type": "neumann", "value": flux}]}
    assert run.simulate(case).summary["energy"]["boundaries"]["boundary.0"] == approx(power, rel=1e-3)


COOLED = {"on": "xmax", "type": "robin", "transfer": 1, "ambient": 0}


def test_a_source_whose_terms_cancel_is_no_thin_layer(run):
    case = {"mesh": box(4, 4), "equation": {"source": "1e-3 + sin(5*x)^2 + cos(5*x)^2 - 1"}, "boundary": [COOLED]}
    summary = run.simulate(case).summary
    assert summary["energy"]["sources"] == approx(1e-3) and not summary["warnings"]


def test_a_shape_that_starts_at_zero_can_be_normalised(run):
    """Closed form: 2 W in the three steps in which the shape is there."""
    heater = {"name": "u", "type": "source", "varies": "none", "cost": 1, "shape": "x * (t > 1)", "normalize": True}
    case = {"mesh": box(4), "time": {"end": 4, "steps": 4}, "control": [heater | {"start": 2}]}
    assert run.simulate(case).summary["energy"]["controls"]["u"] == approx(6)
