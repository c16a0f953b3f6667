"""The errors of meshes that are too large for a finer companion. Here nothing counts as cheap, so small ones do."""

from functools import partial

import numpy as np
import pytest
from scipy.optimize import brentq

from hpcocp.studies.accuracy import companions

PROBES = {"face": [0, 0.23, 0.31], "below": [0.07, 0.13, 0.22], "deep": [0.55, 0.3, 0.1]}
SLAB = {
    "mesh": {"box": [[0, 0, 0], [1, 0.4, 0.4]], "cells": [8, 3, 3]},
    "time": {"end": 0.3, "steps": 12},
    "equation": {"initial": 1},
    "boundary": [{"on": "xmin", "type": "robin", "transfer": 2, "ambient": 0}],
    "output": {"probes": PROBES},
}


def estimated(run, monkeypatch, case, **settings):
    monkeypatch.setattr(companions, "Settings", partial(companions.Settings, fewest_cells=99, **settings))
    result = run.simulate(case, {"output.accuracy": True})
    monkeypatch.undo()
    return result


@pytest.fixture
def large(run, monkeypatch):
    return partial(estimated, run, monkeypatch, cheap=0, bearable=0, unbearable=0)


def is_near(estimate, error):
    return 0.5 < estimate / abs(error) < 3


@pytest.mark.parametrize("scheme", ["sdirk42", "pg"])
def test_a_cooled_slab(large, scheme):
    """Fourier's series for a Biot number of 2."""
    result = large(SLAB | {"time": {"end": 0.3, "steps": 40, "scheme": scheme}})
    accuracy, table = result.summary["accuracy"], result.table("probes")
    assert accuracy["companion"] == "bubbles"
    roots = np.array([brentq(lambda z: z * np.tan(z) - 2, n * np.pi, (n + 0.499999) * np.pi) for n in range(60)])
    for name in ("below", "deep"):
        terms = 4 * np.sin(roots) / (2 * roots + np.sin(2 * roots)) * np.cos((1 - PROBES[name][0]) * roots)
        exact = np.exp(-np.outer(table["t"][1:], roots**2)) @ terms
        assert is_near(accuracy["probes"][name], np.abs(table[name][1:] - exact).max())


def test_the_heat_of_a_quench(large):
    """Closed form: a half space whose face drops by one degree loses 2 sqrt(t / pi)."""
    held = [{"on": "xmin", "type": "dirichlet", "value": 0}]
    case = {"mesh": {"box": [[0], [1]], "cells": [10]}, "equation": {"initial": 1}, "boundary": held}
    summary = large(case | {"time": {"end": 0.04, "steps": 40}}).summary
    assert summary["accuracy"]["companion"] == "bubbles"
    assert is_near(summary["accuracy"]["energy"]["stored"], summary["energy"]["stored"] + 2 * np.sqrt(0.04 / np.pi))


def test_a_plate_of_one_cell_through_its_thickness(large):
    """Closed form: T = z (1 - z) + 1 peaks at 5/4 between the nodes, and has the mean 7/6. No gradient shows that."""
    case = {
        "mesh": {"box": [[0, 0, 0], [4, 4, 1]], "cells": [3, 3, 1]},
        "equation": {"source": 2},
        "boundary": [{"on": ["zmin", "zmax"], "type": "robin", "transfer": 1, "ambient": 0}],
        "objective": [{"type": "integral", "of": "T"}],
        "constraint": [{"type": "maximum", "limit": 2}],
        "output": {"probes": {"inside": [1.5, 2.1, 0.4]}, "sets": ["domain"]},
    }
    summary = large(case).summary
    accuracy = summary["accuracy"]
    assert is_near(accuracy["probes"]["inside"], 1.24 - summary["probes"]["inside"])
    assert is_near(accuracy["state"]["max"], 1.25 - summary["state"]["max"])
    assert is_near(summary["constraints"][0]["error"], 1.25 - summary["state"]["max"])
    assert is_near(accuracy["objective"], 16 * 7 / 6 - summary["objective"])
    assert is_near(accuracy["sets"]["domain"]["mean"], 7 / 6 - summary["objective"] / 16)


def test_curved_dirichlet_values_and_a_conductivity_matrix(large):
    """Closed form: T = x^2 + y^2 under k = diag(1, 3) needs the source -8."""
    case = {
        "mesh": {"box": [[0, 0], [1, 1]], "cells": [5, 5]},
        "equation": {"conductivity": [[1, 0], [0, 3]], "source": -8},
        "boundary": [{"on": "boundary", "type": "dirichlet", "value": "x^2 + y^2"}],
        "output": {"probes": {"rim": [0.3, 0], "inside": [0.45, 0.52]}},
    }
    summary = large(case).summary
    for name, point in case["output"]["probes"].items():
        assert is_near(summary["accuracy"]["probes"][name], np.dot(point, point) - summary["probes"][name])


FEATURES = {
    "variable": {
        "equation": {"initial": 1, "conductivity": "0.5 + T"},
        "variable": [{"name": "cure", "initial": 0, "rate": "10 * T^3 * (1 - cure)", "heat": 0.2}],
    },
    "control": {
        "control": [{"name": "q", "type": "flux", "on": "ymax", "varies": "space", "start": "3 * x", "cost": 1}],
    },
}


@pytest.mark.parametrize("feature", FEATURES)
def test_bubbles_agree_with_the_next_degree(run, monkeypatch, large, feature):
    """A consistency check."""
    case = SLAB | FEATURES[feature]
    dear, cheap = (result.summary["accuracy"] for result in (estimated(run, monkeypatch, case), large(case)))
    assert (dear["companion"], cheap["companion"]) == ("next degree", "bubbles")
    ratios = [cheap["probes"][name] / error for name, error in dear["probes"].items()]
    assert min(ratios) > 0.4 and max(ratios) < 3 and 0.8 < np.median(ratios) < 1.5


def test_the_previous_degree_bounds_the_error(large):
    """Closed form: T = sin(pi x) sin(pi y)."""
    case = {
        "mesh": {"box": [[0, 0], [1, 1]], "cells": [4, 4], "degree": 2},
        "equation": {"source": "2 * pi^2 * sin(pi * x) * sin(pi * y)"},
        "boundary": [{"on": "boundary", "type": "dirichlet", "value": 0}],
        "output": {"probes": {"inside": [0.3, 0.45]}},
    }
    summary = large(case).summary
    error = np.sin(0.3 * np.pi) * np.sin(0.45 * np.pi) - summary["probes"]["inside"]
    assert summary["accuracy"]["companion"] == "previous degree"
    assert abs(error) < summary["accuracy"]["probes"]["inside"] < 0.05


def test_the_error_of_a_displacement_counts(large):
    """The temperature is exact. A consistency check against four times the cells to an edge."""
    case = {
        "equation": {"source": 0},
        "boundary": [{"on": "boundary", "type": "dirichlet", "value": 1}],
        "mechanics": {"young": 1e9, "poisson": 0.3, "expansion": 1e-5, "reference": 0},
        "support": [{"on": "ymin", "fixed": "all"}],
        "output": {"probes": {"inside": [0.3, 0.2]}},
    }
    coarse, fine = (large(case | {"mesh": {"box": [[0, 0], [1, 1]], "cells": [n, n]}}) for n in (4, 16))
    error = fine.table("probes")["inside.von_mises"][-1] - coarse.table("probes")["inside.von_mises"][-1]
    assert 0.5 < coarse.summary["accuracy"]["probes"]["inside.von_mises"] / abs(error) < 20


def test_an_error_that_bubbles_cannot_see_is_not_reported(large):
    mesh = SLAB["mesh"] | {"regions": {"hot": "x + y < 0.32"}}
    summary = large(SLAB | {"mesh": mesh, "equation": {"source": {"domain": 0, "hot": 1}}}).summary
    assert not summary.get("accuracy") and "hpcocp verify" in str(summary["warnings"])
