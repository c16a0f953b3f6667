"""The state equation against closed forms."""

import numpy as np
import pytest
from pytest import approx
from support import ROOT, box

SCHEMES = ["cn1", "pg", "euler", "sdirk2"]


def dirichlet(value, on="boundary"):
    return {"on": on, "type": "dirichlet", "value": value}


@pytest.mark.three_ranks
@pytest.mark.parametrize("cells", [(2,), (3, 4), (2, 3, 2)])
def test_linear_states_are_exact_with_every_condition(run, cells):
    """Closed form: T = 1 + 2x."""
    robin = {"on": "xmax", "type": "robin", "transfer": 4, "ambient": "3 + 10/4"}
    for left in (dirichlet(1, "xmin"), {"on": "xmin", "type": "neumann", "value": -10}):
        case = {
            "mesh": box(*cells),
            "equation": {"conductivity": 5},
            "boundary": [left, robin],
            "exact": {"state": "1 + 2*x"},
        }
        assert run.simulate(case).summary["errors_max"]["state"] < 1e-12


def test_layers_conduct_in_series(run):
    """Closed form: the resistances 1/12 and 3/4 share 10 K."""
    case = {
        "mesh": box(8, 2, regions={"foam": "x > 0.25"}),
        "equation": {"conductivity": {"domain": 3, "foam": 1}},
        "boundary": [dirichlet(10, "xmin"), dirichlet(0, "xmax")],
        "output": {"probes": {"joint": [0.25, 0.3]}},
    }
    assert run.simulate(case).summary["probes"]["joint"] == approx(9)


@pytest.mark.parametrize("skew", [0, 0.3])
def test_tensor_velocity_and_reaction_converge_at_second_order(run, skew):
    """A manufactured solution."""
    u, ux, uy, uxy = "sin(x)*exp(y)", "cos(x)*exp(y)", "sin(x)*exp(y)", "cos(x)*exp(y)"
    case = {
        "mesh": box(6, 6),
        "equation": {
            "capacity": 2,
            "conductivity": [[2, 0.5 + skew], [0.5, 1]],
            "velocity": ["y", -1],
            "reaction": "1 + x",
            "source": f"2*(y*{ux} - {uy}) + {u} - {1 + skew}*{uxy} + (1 + x)*{u}",
        },
        "boundary": [dirichlet(u)],
        "exact": {"state": u},
    }
    coarse, fine = (run.simulate(case, {"mesh.refine": r}).summary["errors"]["state"] for r in (0, 1))
    assert np.log2(coarse / fine) == approx(2, abs=0.05)


def test_a_skew_tensor_turns_the_flux_the_right_way(run):
    """Closed form: T = x + 2y."""
    # With T = x + 2y the flux through the top is k21 + 2 k22.
    conditions = [dirichlet("x + 2*y", ["xmin", "xmax", "ymin"]), {"on": "ymax", "type": "neumann", "value": 6.25}]
    case = {"mesh": box(3, 3), "equation": {"conductivity": [[2, 1], [0.25, 3]]}, "boundary": conditions}
    assert run.simulate(case, {"exact.state": "x + 2*y"}).summary["errors_max"]["state"] < 1e-12


def test_round_rod(run):
    """Closed form: T = 2 - r^2."""
    case = {
        "mesh": box(8, 8, axisymmetric=True),
        "equation": {"source": 4},
        "boundary": [{"on": "xmax", "type": "robin", "transfer": 2, "ambient": 0}],
        "exact": {"state": "2 - x^2"},
    }
    coarse, fine = (run.simulate(case, {"mesh.refine": r}).summary["errors"]["state"] for r in (0, 1))
    assert np.log2(coarse / fine) == approx(2, abs=0.05)


@pytest.mark.parametrize("grading", ["s", "(s + s^2)/2"])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_order_in_time_when_everything_depends_on_time(run, scheme, grading):
    """A manufactured solution. It is linear in x, so there is no error in space; the reaction does not split."""
    case = {
        "parameters": {"T": "(1 + x)*cos(2*t)", "k": "2 + sin(3*t)", "h": "1 + t", "r": "exp(x*t)"},
        "mesh": box(3),
        "time": {"end": 1, "scheme": scheme, "grading": grading},
        "equation": {
            "capacity": "3 + t",
            "conductivity": "k",
            "reaction": "r",
            "source": "-(3 + t)*2*(1 + x)*sin(2*t) + r*T",
            "initial": "T",
        },
        "boundary": [
            dirichlet("T", "xmin"),
            {"on": "xmax", "type": "robin", "transfer": "h", "ambient": "T + k*cos(2*t)/h"},
        ],
        "exact": {"state": "T"},
    }
    coarse, fine = (run.simulate(case, {"time.steps": n}).summary["errors"]["state_dual"] for n in (24, 48))
    assert np.log2(coarse / fine) == approx(1 if scheme == "euler" else 2, abs=0.15)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_body_at_the_ambient_stays_there_when_the_transfer_jumps(run, scheme):
    """Closed form: no heat flows."""
    case = {
        "mesh": box(4),
        "time": {"end": 4, "steps": 4, "scheme": scheme},
        "equation": {"initial": 20},
        "boundary": [{"on": "xmax", "type": "robin", "transfer": "where(t < 2, 5, 15)", "ambient": 20}],
    }
    assert run.simulate(case).summary["state"] == approx({"min": 20, "max": 20})


@pytest.mark.three_ranks
def test_regions_at_different_temperatures_settle_where_heat_is_conserved(run):
    """Closed form: 90 * 1.5 / (1.5 + 0.75)."""
    case = {
        "mesh": box(4, 3, regions={"hot": "x < 0.25", "cold": "x > 0.25"}),
        "time": {"end": 1e4, "steps": 8, "scheme": "euler"},
        "equation": {"capacity": {"hot": 6, "cold": 1}, "initial": {"hot": 90, "cold": 0}},
    }
    assert run.simulate(case).field("state") == approx(60)


def test_the_time_unit_scales_the_derivative_alone(run):
    """Closed form: T = t^2, with t in hours."""
    case = {"mesh": box(2), "time": {"end": 2, "steps": 2, "unit": "h"}, "equation": {"capacity": 1800, "source": "t"}}
    assert run.simulate(case).summary["state"]["max"] == approx(4)


@pytest.mark.three_ranks
def test_refined_gmsh_mesh_keeps_its_sets(run):
    """Closed form: T = z."""
    mesh = {"file": ROOT / "meshes/bracket.msh", "refine": 1}
    case = {"mesh": mesh, "boundary": [dirichlet("z", ["cavity", "back"])], "exact": {"state": "z"}}
    case["boundary"].append(dirichlet("z", ["sides", "bore"]))
    summary = run.simulate(case).summary
    assert summary["errors_max"]["state"] < 1e-10 and summary["unknowns"] > 6 * 4676


def test_floating_stationary_state_is_refused(run):
    assert "dirichlet or robin" in run.refusal({"mesh": box(4), "equation": {"source": 1}}, command="simulate")


def test_a_fast_flow_is_warned_of_only_if_it_is_not_stabilised(run):
    """By the definition: 2 * 25 * 0.1 / 2."""
    case = {"mesh": box(10), "equation": {"capacity": 2, "velocity": [25]}, "boundary": [dirichlet(0)]}
    assert not run.simulate(case).summary["warnings"]
    assert "Peclet number passes 1" in run.simulate(case, {"equation.stabilise": False}).summary["warnings"][0]
    assert not run.simulate(case, {"equation.stabilise": False, "mesh.refine": 2}).summary["warnings"]


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ({"equation.source": "log(x - 2)"}, "equation.source: is not a finite number at x ="),
        ({"equation.source": "1/(t - 0.25)"}, "at t = 0.25"),
        ({"equation.conductivity": "0.9 - x"}, "equation.conductivity: must be above 0"),
        ({"equation.capacity": "0.5 - t"}, "equation.capacity: must be above 0"),
        ({"equation.conductivity": [[1, 2], [2, 1]]}, "not positive definite"),
        ({"equation.velocity": [1]}, "a list of 2"),
        ({"mesh.regions.a": "x < 0.5", "equation.capacity": {"a": 1}}, "64 cells have no value"),
        ({"mesh.regions.a": "x > 2"}, "centroid of no cell"),
        ({"boundary": [dirichlet(0, "xmim")]}, 'Did you mean "xmin"?'),
        ({"boundary": [dirichlet(0, "domain")]}, "is a region"),
        ({"boundary": [dirichlet(0, "xmin"), dirichlet(1)]}, "boundary.0: has no effect"),
        ({"output.probes.far": [7, 0]}, "output.probes.far"),
    ],
)
def test_mistakes_that_need_the_mesh_leave_no_folder(run, overrides, words):
    case = {"mesh": box(8, 8), "time": {"end": 1, "steps": 2}}
    assert words in run.refusal(case, overrides, "simulate")
    assert run.on_root(lambda: list(run.folder.iterdir())) == []
