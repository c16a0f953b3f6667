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


PEAK = "pi*((x - 0.518)/0.01)^2"  # 100 exp(-PEAK) has the integral 1
MIXED = [
    "100*exp(-pi*((x - 0.518 - T/1e6)/0.01)^2)",
    "100*exp(-pi*((x - 0.518)/(0.01 + T/1e8))^2)",
    f"100*exp(-{PEAK} - x*T/1e6)",
    "100*(abs(x - 0.518) < 0.005 + T/1e8)",
    "50/cosh((x - 0.518)/0.01*pi/2 + T/1e6)",
    "where((abs(x - 0.518) < 0.005) * (T > 0.1), 100, 0)",
]
FROM_ZERO = {
    "parameters": {"p": 0},
    "control": [{"name": "p", "type": "parameter", "varies": "none"}],
    "objective": [{"target": "x*(1 - x/2) + 2*min(x, 0.518)"}],
}


def rod(source, mesh):
    """It is held at x = 0, so T(1) is the integral of x * source. That is 0.5 + 0.518 with each of these layers."""
    return {
        "mesh": mesh,
        "equation": {"source": f"1 + {source}"},
        "boundary": [WALLS[0] | {"value": 0}],
        "output": {"probes": {"end": [1]}},
    }


@pytest.mark.parametrize("mesh", [box(10), {"box": [[0], [1]]}])
def test_a_peak_with_the_temperature_in_its_exponent_keeps_its_power(run, mesh):
    summary = run.simulate(rod(f"100*exp(-{PEAK} - T/1e6)", mesh)).summary
    assert summary["probes"]["end"] == approx(1.018, abs=1e-3)


@pytest.mark.parametrize("other", ["t", "c"])
def test_so_does_one_with_the_time_or_a_variable(run, other):
    case = rod(f"100*exp(-{PEAK} - {other}/1e6)", box(10)) | {"variable": [{"name": "c", "rate": 0.01}]}
    summary = run.simulate(case | {"time": {"end": 100, "steps": 4, "scheme": "euler"}}).summary
    assert summary["probes"]["end"] == approx(1.018, abs=1e-3)


def test_a_control_that_starts_at_zero_hides_no_layer(run):
    """The target is the state under a layer of 2."""
    summary = run.solve(rod(f"p*100*exp(-{PEAK} - p/1e6)", box(10)) | FROM_ZERO).summary
    assert summary["controls"]["p"]["value"] == approx(2, rel=5e-3)
    mixed = rod(f"p*100*exp(-{PEAK} - p*x/1e6)", box(10)) | FROM_ZERO
    assert "equation.source: has a layer" in run.refusal(mixed)


@pytest.mark.parametrize("source", MIXED)
def test_a_layer_whose_own_function_names_the_temperature_is_refused_or_refined(run, source):
    assert "equation.source: has a layer" in run.refusal(rod(source, box(10)), command="simulate")
    summary = run.simulate(rod(source, {"box": [[0], [1]]}) | {"accuracy": {"T": 5e-3}}).summary
    assert summary["probes"]["end"] == approx(1.018, abs=5e-3)


@pytest.mark.parametrize(
    ("key", "tables"),
    [
        ("equation.source", {"equation": {"source": f"1 + T*{MIXED[0]}"}}),
        ("equation.source", {"equation": {"source": f"1 + c*{MIXED[0]}"}, "variable": [{"name": "c", "rate": 1}]}),
        ("equation.source", {"equation": {"source": "exp(-((x - 0.54 - T/50)/0.01)^2)"}}),
        ("equation.source", {"equation": {"source": f"1 + exp(-((T - 500)/20)^2)*{MIXED[0]}"}}),
        ("equation.reaction", {"equation": {"reaction": MIXED[0]}}),
        ("equation.capacity", {"equation": {"capacity": f"1 + {MIXED[0]}"}}),
        ("equation.conductivity", {"equation": {"conductivity": f"1/(1 + {MIXED[0]})"}}),
        ("boundary.0.transfer", {"boundary": [COOLED[0] | {"on": "ymax", "transfer": MIXED[0]}]}),
        ("variable.c.rate", {"variable": [{"name": "c", "rate": f"exp(-{PEAK} - T/1e6)"}]}),
        ("objective.0.of", {"objective": [{"type": "integral", "of": MIXED[0]}]}),
    ],
)
def test_such_a_layer_is_refused_in_any_datum(run, key, tables):
    case = {"mesh": box(10, 2), "time": {"end": 1, "steps": 1}} | tables
    assert f"{key}: has a layer" in run.refusal(case, command="simulate")


@pytest.mark.parametrize("peak", ["exp(-((T - 58 - 10*x)/0.05)^2)/(0.05*sqrt(pi))", "10*(abs(T - 58 - 10*x) < 0.05)"])
def test_a_melting_point_that_varies_is_no_layer_even_if_the_body_starts_at_it(run, peak):
    """The body starts molten where x < 3/8, so the rest takes 5/8 of the latent heat."""
    equation = {"capacity": f"1 + 40*{peak}", "conductivity": f"1 + {peak}", "initial": 61.75}
    case = {"mesh": box(4), "time": {"end": 1e5, "steps": 2, "scheme": "euler"}, "equation": equation}
    summary = run.simulate(case | {"boundary": [COOLED[0] | {"ambient": 71.75}]}).summary
    assert summary["energy"]["stored"] == approx(10 + 25, rel=1e-3)
