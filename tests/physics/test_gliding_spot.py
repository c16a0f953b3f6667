"""A spot that a schedule moves, on steps that are chosen for it."""

import numpy as np
from pytest import approx


def test_the_steps_suit_the_hops_all_along_the_way(run):
    """The reference is the integral over time of the Gaussians into which the heat of each moment has spread."""
    width, k = 0.03, 0.01
    spot = {"name": "q", "type": "source", "varies": "none", "start": 1, "normalize": True}
    place = {"name": "a", "type": "parameter", "varies": "time", "knots": [0, 0.4], "start": "0.3 + t"}
    case = {
        "parameters": {"a": 0.3},
        "mesh": {"box": [[0], [1]], "cells": [80], "degree": 2},
        "time": {"end": 0.4},
        "equation": {"conductivity": k, "capacity": 1, "initial": 0},
        "control": [spot | {"shape": f"exp(-((x - a) / {width})^2)"}, place],
    }
    summary = run.simulate(case).summary
    ages, x = (np.arange(400) + 0.5) / 1000, np.linspace(0.6, 0.7, 201)[:, None]
    squares = width**2 + 4 * k * ages
    field = (np.exp(-((x - 0.7 + ages) ** 2) / squares) / np.sqrt(np.pi * squares)).sum(axis=1) / 1000
    assert summary["state"]["max"] == approx(field.max(), rel=5e-3)
    assert summary["steps"] < 300
