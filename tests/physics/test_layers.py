"""A layer that is thinner than a cell counts in full, or is refused. The values are closed forms."""

import numpy as np
import pytest
from pytest import approx
from support import box

WALLS = [{"on": "xmin", "type": "dirichlet", "value": 1}, {"on": "xmax", "type": "dirichlet", "value": 0}]
COOLED = [{"on": "xmax", "type": "robin", "transfer": 1, "ambient": 0}]
GAP = "(0.52 < x < 0.53)"
SLANTED = "(abs(x + 0.3*y - 0.66) < 0.005)"  # both have a hundredth of the volume
SMOOTH = "exp(-((x - 0.513)/0.002)^2) * 5/sqrt(pi)"  # and this has the same integral


def flux(run, mesh, conductivity):
    summary = run.simulate({"mesh": mesh, "equation": {"conductivity": conductivity}, "boundary": WALLS}).summary
    assert not summary["warnings"]
    return summary["energy"]["boundaries"]["boundary.0"]


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize(
    ("conductivity", "resistance"),
    [
        (f"where({GAP}, 0.03, 50)", 0.01 / 0.03 + 0.99 / 50),
        (f"0.03*{GAP} + 50*(1 - {GAP})", 0.01 / 0.03 + 0.99 / 50),
        ("(x < 0.52) + 1e-5*(0.52 <= x < 0.52001) + (x >= 0.52001)", 2),
        (f"where({GAP}, 1, 3)", 0.01 + 0.99 / 3),
        (f"where({GAP}, 400, 1)", 0.01 / 400 + 0.99),
        ("where(abs(x - 0.5) < 1e-5, 1e-4, 1)", 1.2),
        ("where(x < 0.33, 0.1, 1)", 3.3 + 0.67),
        (f"1/(1 + 70*{SMOOTH})", 1.7),
        (f"where({GAP}, 0.01, 1) * (1 + 2*T)", 1.99 / 2),
    ],
)
def test_layers_within_a_cell_are_in_series_in_1d(run, conductivity, resistance, degree):
    assert flux(run, box(10, degree=degree), conductivity) == approx(1 / resistance, rel=2e-3)


def test_a_foil_conducts_along_itself(run):
    assert flux(run, box(2, 200), "where(0.5021 < y < 0.5023, 5001, 1)") == approx(2, rel=5e-3)


@pytest.mark.parametrize(
    ("cells", "conductivity"),
    [
        ((10, 3), f"where({GAP}, 0.03, 50)"),
        ((10, 3), "0.03*(abs(x - 0.52) < 3e-4) + 50*(abs(x - 0.52) >= 3e-4)"),
        ((10, 10), f"where({SLANTED}, 0.2, 1)"),
        ((10, 10), f"where({SLANTED}, 400, 1)"),
        ((10, 2, 2), f"1/(1 + 70*{SMOOTH})"),
        ((10,), f"where({GAP}, 0.03, 50 + T)"),
        ((10, 3), [[f"where({GAP}, 0.03, 50)", 0], [0, 1]]),
    ],
)
def test_a_layer_that_would_lose_its_resistance_is_refused(run, cells, conductivity):
    case = {"mesh": box(*cells), "equation": {"conductivity": conductivity}, "boundary": WALLS}
    refusal = run.refusal(case, command="simulate")
    assert "equation.conductivity" in refusal and "of its resistance" in refusal


@pytest.mark.parametrize(
    ("cells", "conductivity", "resistance"),
    [
        ((10, 2), "where(0.5 < x < 0.6, 0.01, 1)", 10.9),
        ((200, 2), "where(x < 0.3313, 0.1, 1)", 3.313 + 0.6687),
        ((200, 2), "0.1*(x < 0.3313) + (x >= 0.3313)", 3.313 + 0.6687),
        ((40, 2), "exp(-4*x)", (np.exp(4) - 1) / 4),
    ],
)
def test_what_the_cells_follow_is_no_layer(run, cells, conductivity, resistance):
    assert flux(run, box(*cells), conductivity) == approx(1 / resistance, rel=0.01)


@pytest.mark.three_ranks
@pytest.mark.parametrize(
    ("mesh", "equation"),
    [
        (box(10), {"capacity": f"1 + 100*{GAP}"}),
        (box(10), {"capacity": f"1 + 100*{SMOOTH}", "lumped": True}),
        (box(4, 4, degree=2), {"capacity": f"where({SLANTED}, 1 + 2*T, 1)"}),
        (box(4, 4), {"latent_heat": f"1e4*{SLANTED}", "solidus": 1, "liquidus": 2}),
    ],
)
def test_a_layer_holds_its_heat(run, mesh, equation):
    """The body ends at 100, and then the layer holds as much as all the rest."""
    case = {"mesh": mesh, "time": {"end": 1e5, "steps": 2, "scheme": "euler"}, "equation": equation}
    summary = run.simulate(case | {"boundary": [COOLED[0] | {"ambient": 100}]}).summary
    assert summary["energy"]["stored"] == approx(200, rel=3e-3)


@pytest.mark.parametrize(
    ("cells", "source", "power"),
    [
        ((4, 4), "(abs(x - 0.51) < 5e-4) / 1e-3", 1),
        ((4, 4, 4), "exp(-x / 3e-3) / 3e-3", 1),
        ((4,), f"1 + 2*{GAP}", 1.02),
        ((4, 4), f"1 + 0.7*{SMOOTH} * (1 + 1e-9*T)", 1.007),
    ],
)
def test_a_layer_keeps_its_power(run, cells, source, power):
    summary = run.simulate({"mesh": box(*cells), "equation": {"source": source}, "boundary": COOLED}).summary
    assert summary["energy"]["sources"] == approx(power, rel=1e-2 if power == 1 else 5e-4)


def test_a_layer_of_reaction_takes_its_heat(run):
    """The conductivity keeps the body even."""
    equation = {"source": 1, "reaction": f"50*{SLANTED}", "conductivity": 1e4}
    assert run.simulate({"mesh": box(4, 4), "equation": equation}).summary["state"]["max"] == approx(2, rel=5e-3)


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ("(abs(x - 0.51) < 5e-8) / 1e-7", "varies too much"),
        ("exp(-((x - 0.4 - t/50)/0.01)^2) * (1 + T/99)", "too narrow"),
        ("exp(-((x - p)/0.002)^2)", "too narrow"),
    ],
)
def test_a_source_that_cannot_be_integrated_is_refused(run, source, words):
    case = {"parameters": {"p": 0.4}, "mesh": box(4, 4), "time": {"end": 1, "steps": 2}, "equation": {"source": source}}
    case["control"] = [{"name": "p", "type": "parameter", "varies": "none"}] * ("x - p" in source)
    case["objective"] = [{"target": 1}]
    refusal = run.refusal(case, command="solve" if case["control"] else "simulate")
    assert "equation.source" in refusal and words in refusal


@pytest.mark.parametrize("base", [0, 293])
def test_a_smooth_hot_spot_between_the_nodes_is_refused(run, base):
    case = {"mesh": box(10), "time": {"end": 1, "steps": 1}, "equation": {"initial": f"{base} + 200*{SMOOTH}"}}
    assert "equation.initial: has a layer or a spot" in run.refusal(case, command="simulate")
    assert run.simulate(case | {"mesh": box(500)}).field("state", 0)[1:].mean() == approx(base + 2, rel=1e-3)
