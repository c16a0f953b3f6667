"""Thin sheets, which store heat and conduct along a surface."""

import numpy as np
import pytest
from pytest import approx

M = np.sqrt(20 / (400 * 1e-3))  # of the fin: the root of transfer / (conductivity * thickness)


def fin(*cells, **sheet):
    """A copper sheet on an insulator. It is held at one end, and cooled on its face."""
    return {
        "mesh": {"box": [[0] * len(cells), [0.1, 0.01, 0.02][: len(cells)]], "cells": list(cells)},
        "equation": {"conductivity": 1e-3},
        "sheet": [{"on": "ymax", "thickness": "1 mm", "conductivity": 400} | sheet],
        "boundary": [
            {"on": "ymax", "type": "robin", "transfer": 20, "ambient": 20},
            {"on": "xmin", "type": "dirichlet", "value": 100},
        ],
        "output": {"probes": {"tip": [0.1, 0.01, 0.01][: len(cells)]}},
    }


@pytest.mark.parametrize(("cells", "degree"), [((20, 2), 1), ((4, 1), 2), ((3, 1, 2), 3)])
def test_a_sheet_is_a_fin(run, cells, degree):
    """Closed form: the tip has 80 / cosh(m L) over the air."""
    tip = run.simulate(fin(*cells), {"mesh.degree": degree}).summary["probes"]["tip"]
    assert tip == approx(20 + 80 / np.cosh(M * 0.1), abs=0.01)


def test_a_disc_of_foil_on_an_open_mesh(run):
    """Closed form: a uniform flux on a disc that is held at its rim gives q R^2 / (4 k d) in its middle."""
    case = {
        "mesh": {"box": [[0, 0], [0.05, 0.002]], "axisymmetric": True},
        "equation": {"conductivity": 1e-3},
        "sheet": [{"on": "ymax", "thickness": 1e-4, "material": "copper", "material_temperature": 26.85}],
        "boundary": [{"on": "ymax", "type": "neumann", "value": 2e3}, {"on": "xmax", "type": "dirichlet", "value": 0}],
    }
    assert run.simulate(case).summary["state"]["max"] == approx(2e3 * 0.05**2 / (4 * 401 * 1e-4), rel=5e-3)


@pytest.mark.parametrize("contact", [[], [{"between": ["high", "low"], "transfer": 1e-7}]])
def test_a_buried_sheet_whose_conductivity_depends_on_the_temperature(run, contact):
    """Closed form, by Kirchhoff's transform: T + T^2 / 200 falls linearly from 150 to 0."""
    case = fin(8, 2) | {"interface": contact}
    case["mesh"] |= {"regions": {"low": "y < 0.005", "high": "y > 0.005"}, "degree": 2}
    case["sheet"] = [{"between": ["low", "high"], "thickness": 1e-3, "conductivity": "200 * (1 + T/100)"}]
    case["boundary"][0] = {"on": "xmax", "type": "dirichlet", "value": 0}
    case["output"]["probes"] = {"low": [0.05, 0.002], "high": [0.05, 0.008]}
    found = run.simulate(case).summary["probes"]
    middle = 100 * (np.sqrt(2.5) - 1)
    assert [found["low"], found["high"]] == approx([middle, 50 if contact else middle], abs=0.1)


@pytest.mark.parametrize("dimension", [1, 2])
def test_a_sheet_stores_heat(run, dimension):
    """Closed form: 1e5 J/m^2 warm a lump of 1e4 J/m^2 K, with a sheet of 3400 + 10 T."""
    case = {
        "mesh": {"box": [[0] * dimension, [0.01] * dimension], "cells": [2] * dimension},
        "time": {"end": 2, "steps": 4, "unit": "min"},
        "equation": {"capacity": 1e6, "conductivity": 1e5},
        "sheet": [{"on": "xmax", "thickness": 1e-3, "conductivity": 400, "capacity": "3.4e6 + 1e4 * T"}],
        "boundary": [{"on": "xmin", "type": "neumann", "value": 1e5 / 120}],
    }
    assert run.simulate(case).summary["state"]["max"] == approx(max(np.roots([5, 13400, -1e5])), abs=1e-3)


def test_the_least_thickness_of_a_fin(run):
    """Closed form: the tip reaches 90 degrees where cosh(m L) = 8/7."""
    case = fin(4, 1, thickness="gauge") | {"parameters": {"gauge": 1e-3}}
    case["control"] = [{"name": "gauge", "type": "parameter", "varies": "none", "lower": 1e-4, "price": 1}]
    case["constraint"] = [{"type": "minimum", "on": "tip", "limit": 90}]
    found = run.solve(case, {"mesh.degree": 2}).summary["controls"]["gauge"]["value"]
    assert found == approx(20 / 400 * (0.1 / np.arccosh(8 / 7)) ** 2, rel=2e-3)


def test_an_optimum_that_is_no_sheet_is_refused(run):
    """The least coating would be 3.8 mm if it only stored heat. Meshed, it insulates too, and 1.3 mm will do."""
    case = {
        "parameters": {"gauge": 1e-5},
        "mesh": {"box": [[0], [0.005]], "cells": [4]},
        "time": {"end": 60, "steps": 6},
        "equation": {"conductivity": 50, "capacity": 3.6e6, "initial": 20},
        "sheet": [{"on": "xmin", "thickness": "gauge", "conductivity": 1, "capacity": 2e6}],
        "boundary": [{"on": "xmin", "type": "robin", "transfer": 200, "ambient": 500}],
        "control": [{"name": "gauge", "type": "parameter", "varies": "none", "lower": 1e-6, "price": 1}],
        "constraint": [{"type": "maximum", "limit": 200}],
    }
    assert "under the controls that were found" in run.refusal(case)


CLADDING = {  # under a flux, its face would be 500 K above the body
    "equation.conductivity": 200,
    "sheet.0.conductivity": 0.2,
    "boundary": [
        {"on": "ymax", "type": "neumann", "value": 1e5},
        {"on": "ymin", "type": "robin", "transfer": 1e4, "ambient": 20},
    ],
}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (CLADDING, "is not thin"),
        ({"equation.conductivity": 50, "sheet.0.thickness": 0.01, "sheet.0.conductivity": 0.04}, "is not thin"),
        ({"time": {"end": 1, "steps": 2}}, "needs capacity"),
        ({"time": {"end": 1, "steps": 2}, "sheet.0.capacity": 4e6, "sheet.0.thickness": 0.02}, "to soak through"),
        ({"sheet.0.thickness": 35}, "sheet.0.thickness: is 35 m, and its surface is only 0.1 m wide"),
        ({"sheet.0.on": "domain"}, "a boundary belongs here"),
        ({"sheet.0.material": "coper"}, 'Did you mean "copper"'),
        ({"sheet.0.thickness": "1e-3 - x / 50"}, "sheet.0.thickness"),
    ],
)
def test_what_is_no_sheet_is_refused(run, changes, words):
    assert words in run.refusal(fin(4, 1), changes, "simulate")
