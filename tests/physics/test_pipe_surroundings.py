"""Pipes near surfaces, other materials and each other, on cells much wider than those distances.

The closed forms are conduction shape factors, by the method of images. For a bore of diameter D, 2 pi k dT / q' is
    log(1.0787 w / D)                              on the axis of a square bar of width w,
    acosh(2 z / D)                                 at the depth z below a plane, or 2 z from an opposite bore,
    log(2 s / (pi D) * sinh(2 pi z / s))           in a row of the spacing s at that depth.
"""

from math import acosh, log, pi, sinh

import gmsh
import numpy as np
import pytest
from mpi4py import MPI
from pytest import approx
from runner import loaded
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq
from scipy.special import j0, j1, y0, y1
from support import box

import hpcocp

SIDES = ["ymin", "ymax", "zmin", "zmax"]
HALVES = {"left": "y < 0.5", "right": "y > 0.5"}
IN_A_BAR = log(1.0787 / 0.02)
PAIR_IN_A_BAR = IN_A_BAR + log(1.0787 / 2 / 0.08)  # 0.08 apart


def pipe(y, z, **keys):
    water = {"name": "p", "diameter": 0.02, "transfer": 1e9, "flow": 1e3, "inlet": 0, "capacity": 4e6}
    return water | {"path": [[0, y, z], [1, y, z]]} | keys


def block(mesh, *pipes, conductivity=2, hot=SIDES, **tables):
    boundary = [{"on": hot, "type": "dirichlet", "value": 100}]
    return {
        "mesh": mesh,
        "equation": {"conductivity": conductivity},
        "boundary": boundary,
        "pipe": list(pipes),
    } | tables


def heat(run, case, name="p"):
    """What the pipe takes. No node is colder than its water."""
    summary = run.simulate(case, {"output.every": 0}).summary
    assert summary["state"]["min"] > -0.5
    return -summary["energy"]["pipes"][name]


def watts(logarithm, conductivity=2):
    return 2 * pi * conductivity * 100 / logarithm


@pytest.mark.parametrize(
    ("cells", "degree", "diameter"),
    [((3, 3), 1, 0.02), ((8, 8), 1, 0.02), ((5, 21), 1, 0.02), ((5, 5), 2, 0.02), ((12, 12), 1, 0.2)],
)
def test_cells_of_any_size_and_shape(run, cells, degree, diameter):
    case = block(box(2, *cells, degree=degree), pipe(0.5, 0.5, diameter=diameter))
    assert heat(run, case) == approx(watts(log(1.0787 / diameter)), rel=0.012)


@pytest.mark.three_ranks
def test_a_slanting_bar_of_unstructured_cells(run):
    """Then a consistency check against one rank."""

    def make_mesh():
        gmsh.initialize(readConfigFiles=False, interruptible=False)
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.model.occ.rotate([(3, gmsh.model.occ.addBox(0, 0, 0, 1, 1, 1))], 0, 0, 0, 0, 0, 1, np.arctan2(0.6, 0.8))
        gmsh.model.occ.synchronize()
        gmsh.option.setNumber("Mesh.MeshSizeMax", 0.2)
        gmsh.model.mesh.generate(3)
        gmsh.write("bar.msh")
        gmsh.finalize()

    run.on_root(make_mesh)
    mesh = {"file": "bar.msh", "boundaries": {"sides": "abs(0.8*x + 0.6*y - 0.5) < 0.499"}}
    case = block(mesh, pipe(0, 0, path=[[-0.3, 0.4, 0.5], [0.5, 1.0, 0.5]]), hot="sides")
    taken = heat(run, case)
    assert taken == approx(watts(IN_A_BAR), rel=0.012)
    alone = run.on_root(lambda: hpcocp.simulate(loaded(case), MPI.COMM_SELF, output="alone").summary)
    assert taken == approx(-alone["energy"]["pipes"]["p"], rel=1e-8)


def below(depth):
    """The logarithm for a row of pipes 1 m apart, as the block's insulated sides mirror its one."""
    return acosh(depth / 0.01) + log(sinh(2 * pi * depth) / (2 * pi * depth))


def below_a_surface(condition, **tables):
    return block(box(2, 4, 4), pipe(0.5, 0.03), **tables) | {"boundary": [{"on": "zmin"} | condition]}


def film(transfer):
    return {"type": "robin", "transfer": transfer, "ambient": 100}


@pytest.mark.parametrize(
    "condition", [{"type": "dirichlet", "value": 100}, film(1e6), {"type": "neumann", "value": "1e6*(100 - T)"}]
)
def test_just_below_a_hot_surface(run, condition):
    assert heat(run, below_a_surface(condition)) == approx(watts(below(0.03)), rel=0.02)


def test_just_below_a_sheet(run):
    """A sheet that conducts well has one temperature, so the film on all of it is in series with the shape factor."""
    case = below_a_surface(film(10), sheet=[{"on": "zmin", "thickness": 1e-3, "conductivity": 1e7}])
    assert heat(run, case) == approx(100 / (100 / watts(below(0.03)) + 1 / 10), rel=0.01)


def test_a_film_that_is_a_control_counts_as_it_starts(run):
    control = {"name": "h", "type": "parameter", "varies": "none", "start": 1e6}
    case = below_a_surface(film("h"), parameters={"h": 1}, control=[control])
    assert heat(run, case) == approx(watts(below(0.03)), rel=0.02)


@pytest.mark.three_ranks
@pytest.mark.parametrize("conductivity", [2, "2 + 1e-9*T"])
def test_a_film_that_sets_in_later(run, conductivity):
    """The solid stores next to nothing, so the pipe takes the steady heat for three quarters of the time."""
    case = below_a_surface(film("where(t < 1, 0, 1e6)"), time={"end": 4, "steps": 4})
    case["equation"] = {"conductivity": conductivity, "capacity": 1e-3}
    assert heat(run, case) == approx(3 * watts(below(0.03)), rel=0.02)


@pytest.mark.parametrize(("table", "tolerance"), [("boundary", 0.02), ("enclosure", 0.05)])
def test_radiation_is_a_film(run, table, tolerance):
    """Within a degree of 3000 K it is one of 4 sigma T^3, which acts as k / transfer more of depth.

    An enclosure sees only the mean temperature of each facet.
    """
    case = block(box(2, 4, 4), pipe(0.5, 0.03, inlet=2999)) | {"boundary": []}
    case["equation"]["temperature_unit"] = "K"
    case[table] = [{"on": "zmin", "emissivity": 1, "ambient": 3000}]
    if table == "boundary":
        case[table][0]["type"] = "radiation"
    depth = 0.03 + 2 / (4 * 5.670374e-8 * 3000**3)
    assert heat(run, case) == approx(watts(below(depth)) / 100, rel=tolerance)


def test_a_furnace_wall_needs_cells_that_show_the_cold_strip_above_the_pipe(run):
    """A section with the bore meshed, in quadratic triangles of 1 mm, gives 7668 W/m."""
    case = block({"box": [[0, 0, 0], [1, 1, 1]], "cells": [1, 6, 6]}, pipe(0.5, 0.02, transfer=1e5))
    case["boundary"] = [{"on": "zmin", "type": "radiation", "emissivity": 0.9, "ambient": 1000}]
    with pytest.raises(hpcocp.InputError, match=r"pipe\.p: its heat may be off"):
        run.simulate(case)
    case["mesh"] = {"box": [[0, 0, 0], [0.02, 1, 0.3]], "cells": [1, 50, 15]}
    case["pipe"][0]["path"][1][0] = 0.02
    assert run.simulate(case).summary["energy"]["pipes"]["p"] == approx(-0.02 * 7668, rel=0.06)


def test_a_neighbour_that_stops_conducting(run):
    """A consistency check: in each half of the run the pipe takes what it does beside a neighbour that stays so."""

    def beside(neighbour, **tables):
        case = block(box(2, 4, 4, regions=HALVES), pipe(0.47, 0.5), conductivity={"left": 2, "right": neighbour})
        case["equation"] |= {"capacity": 1e-3} if tables else {}
        return heat(run, case | tables)

    changing = beside("where(t < 1, 200, 0.02)", time={"end": 2, "steps": 4})
    assert changing == approx(beside(200) + beside(0.02), rel=0.01)


def test_a_film_that_grows_with_the_state_needs_finer_cells(run):
    case = below_a_surface(film("1 + 1e4*clip(T/20, 0, 1)"), time={"end": 4, "steps": 4})
    case["equation"] |= {"capacity": 1e-3, "source": 1000}
    with pytest.raises(hpcocp.InputError, match=r"pipe\.p: its heat may be off .* boundary\.0 .* Refine"):
        run.simulate(case)


@pytest.mark.parametrize(("width", "height", "z", "hot"), [(0.5, 1, 0.5, SIDES[1:]), (0.5, 0.5, 0, ["ymax", "zmax"])])
def test_a_bore_on_planes_of_symmetry_takes_its_share(run, width, height, z, hot):
    case = block({"box": [[0, 0, 0], [1, width, height]], "cells": [2, 4, 4]}, pipe(0, z, transfer=100), hot=hot)
    assert heat(run, case) == approx(width * height * watts(IN_A_BAR + 2 / (100 * 0.01)), rel=0.01)


@pytest.mark.three_ranks
@pytest.mark.parametrize(
    ("tables", "logarithm"),
    [
        ({"conductivity": {"left": 1e-4, "right": 2}}, PAIR_IN_A_BAR),
        ({"conductivity": "where(y < 0.5, 1e-4, 2)"}, PAIR_IN_A_BAR),
        ({"conductivity": {"left": 1e5, "right": 2}}, acosh(4)),
        ({"interface": [{"between": ["left", "right"], "transfer": 1e-4}]}, PAIR_IN_A_BAR),
        ({"interface": [{"between": ["left", "right"], "transfer": 1e6}]}, IN_A_BAR),
    ],
)
def test_beside_another_material_or_a_contact(run, tables, logarithm):
    case = block(box(2, 6, 6, regions=HALVES), pipe(0.54, 0.5), **tables)
    assert heat(run, case) == approx(watts(logarithm), rel=0.015)


def test_a_bore_that_is_half_in_an_insulator(run):
    case = block(box(2, 8, 8, regions=HALVES), pipe(0.5, 0.5, transfer=100), conductivity={"left": 1e-4, "right": 2})
    assert heat(run, case) == approx(watts(IN_A_BAR + 2 / (100 * 0.01)) / 2, rel=0.01)


def test_a_pipe_that_goes_on_into_an_insulator_and_out_of_the_body(run):
    mesh = box(3, 6, 6, regions={"first": "x < 1/3", "rest": "x > 1/3"})
    longer = pipe(0, 0, path=[[-0.25, 0.5, 0.5], [1, 0.5, 0.5]])
    result = run.simulate(block(mesh, longer, conductivity={"first": 2, "rest": 1e-4}))
    assert -result.summary["energy"]["pipes"]["p"] == approx(watts(IN_A_BAR) / 3, rel=0.012)
    assert "0.25 m of it lie outside" in str(result.summary["warnings"])


def test_beside_a_stage_before_and_after_it_comes(run):
    """The steps are long enough to be steady. The outlet tells the heat, as the water warms by 1 K for each 4 kW."""
    tables = {"time": {"end": 100, "steps": 10}, "stage": [{"on": "left", "at": 50}]}
    case = block(box(2, 6, 6, regions=HALVES), pipe(0.54, 0.5, flow=1e-3), **tables)
    case["mesh"]["boundaries"] = {"sides": "abs(x - 0.5) < 0.499"}
    case["boundary"] = [{"on": "sides", "type": "robin", "transfer": 1e6, "ambient": 100}]
    case["equation"]["initial"] = 100
    summary = run.simulate(case).summary
    assert 4000 * summary["pipes"]["p"]["outlet"] == approx(watts(IN_A_BAR), rel=0.015)
    assert -summary["energy"]["pipes"]["p"] == approx(50 * (watts(PAIR_IN_A_BAR) + watts(IN_A_BAR)), rel=0.015)


@pytest.mark.parametrize(("inlet", "logarithm"), [(0, PAIR_IN_A_BAR), (200, acosh(4))])
def test_two_pipes_in_one_cell(run, inlet, logarithm):
    case = block(box(2, 5, 5), pipe(0.46, 0.5), pipe(0.54, 0.5, name="other", inlet=inlet))
    assert heat(run, case) == approx(watts(logarithm), rel=0.015)


def test_a_row_that_is_closer_than_the_cells(run):
    pipes = [pipe((index + 0.5) / 8, 0.4, name=f"p{index}") for index in range(8)]
    row = log(2 * 0.125 / (pi * 0.02) * sinh(2 * pi * 0.4 / 0.125))
    assert heat(run, block(box(1, 3, 3), *pipes, hot="zmin"), "p3") == approx(watts(row), rel=0.03)


def test_a_borehole_whose_water_comes_back_beside_itself(run):
    """Hellstrom's two channels, with the resistances of the sum and of the difference. The short bend is left out."""
    path = [[0, 0.46, 0.5], [100, 0.46, 0.5], [100, 0.54, 0.5], [0, 0.54, 0.5]]
    case = block({"box": [[0, 0, 0], [100, 1, 1]], "cells": [10, 5, 5]}, pipe(0, 0, path=path, flow=1e-4))
    even, odd = (2 * pi * 2 / logarithm / 400 for logarithm in (PAIR_IN_A_BAR, acosh(4)))
    # With s and d for the sum and the difference of the two gaps to the wall: s' = -odd d, d' = -even s, d(100) = 0.
    ratio = (even / odd) ** 0.5 * np.tanh(100 * (even * odd) ** 0.5)
    outlet = run.simulate(case).summary["pipes"]["p"]["outlet"]
    assert outlet == approx(200 * ratio / (1 + ratio), rel=0.02)


def test_an_anisotropic_solid(run):
    """Scaled to be isotropic, the bar is square, and the bore an ellipse of the mean diameter 0.6 D."""
    mesh = {"box": [[0, 0, 0], [1, 5, 1]], "cells": [2, 20, 6]}
    case = block(mesh, pipe(2.5, 0.5), conductivity=[[1, 0, 0], [0, 25, 0], [0, 0, 1]])
    assert heat(run, case) == approx(watts(log(1.0787 / 0.012), 5), rel=0.012)


@pytest.mark.three_ranks
@pytest.mark.parametrize(
    ("formula", "function"),
    [("1 + T/50", lambda t: 1 + t / 50), ("where(T < 40, 2.2, 1.5)", lambda t: 2.2 if t < 40 else 1.5)],
)
def test_a_conductivity_in_the_temperature(run, formula, function):
    """Kirchhoff's integral from the wall on drives the heat, and SciPy follows the water along the pipe."""

    def warming(_, water):
        def excess(wall):
            return 2 * pi * quad(function, wall, 100, points=[40])[0] / IN_A_BAR - 300 * pi * 0.02 * (wall - water[0])

        return 300 * pi * 0.02 * (brentq(excess, 0, 100) - water) / 8

    case = block(box(4, 6, 6), pipe(0.5, 0.5, transfer=300, flow=2e-6), conductivity=formula)
    summary = run.simulate(case).summary
    assert summary["pipes"]["p"]["outlet"] == approx(solve_ivp(warming, (0, 1), [0.0], rtol=1e-6).y[0, -1], rel=0.015)
    assert summary["energy"]["pipes"]["p"] == approx(-8 * summary["pipes"]["p"]["outlet"], rel=1e-8)
    assert summary["energy"]["error"] == approx(0, abs=1e-5)


def test_a_conductivity_in_a_variable_and_in_a_control(run):
    """The variable settles at 1, and the control starts far from its declared value."""
    tables = {
        "parameters": {"k": 50},
        "control": [{"name": "k", "type": "parameter", "varies": "none", "start": 1}],
        "time": {"end": 100, "steps": 4},
        "variable": [{"name": "cure", "rate": "1 - cure"}],
    }
    case = block(box(2, 6, 6), pipe(0.5, 0.5, flow=1e-3), conductivity="k * (1 + cure)", **tables)
    assert 4000 * run.simulate(case).summary["pipes"]["p"]["outlet"] == approx(watts(IN_A_BAR), rel=0.012)


@pytest.mark.three_ranks
@pytest.mark.parametrize("conductivity", ["k", "k * (1 + T/50 + cure)"])
def test_derivatives(run, conductivity):
    """Taylor tests, for a pipe that comes back beside itself along another material."""
    parameters = {"k": 2, "film": 800, "litres": 0.2, "cold": 5}
    path = [[0, 0.52, 0.45], [0.8, 0.52, 0.45], [0.8, 0.52, 0.55], [0, 0.52, 0.55]]
    tables = {
        "parameters": parameters,
        "control": [{"name": name, "type": "parameter", "varies": "none", "cost": 1e-12} for name in parameters],
        "time": {"end": 0.1, "steps": 1},
        "variable": [{"name": "cure", "rate": "T / 20"}] * ("cure" in conductivity),
        "objective": [{"target": 20}],
    }
    water = pipe(0, 0, path=path, transfer="film", flow="litres / 6e4", inlet="cold")
    case = block(box(2, 4, 3, regions=HALVES), water, conductivity={"left": 0.5, "right": conductivity}, **tables)
    with run.reduced(case, {"equation.initial": 100}) as reduced:
        assert [test["gradient_order"] for test in reduced.taylor_test().values()] == approx([2] * 4, abs=0.1)
        hessian = run.dense(lambda v: reduced.hessian(reduced.start, v), len(reduced.start))
    assert hessian == approx(hessian.T, rel=1e-6)


def test_a_bore_that_is_wider_than_the_body_is_refused(run):
    case = block(box(2, 2, 2), pipe(0.5, 0.5, diameter=20))
    assert "diameter: is 20 m, so its bore's wall lies outside the mesh" in run.refusal(case, command="simulate")


def test_a_block_of_concrete_cools_at_the_rate_of_a_hollow_cylinder(run):
    """The Bureau of Reclamation's model: the slowest mode of a cylinder of equal area, from Bessel's functions."""
    outer = pi**-0.5
    root = brentq(lambda b: j0(b * 0.01) * y1(b * outer) - y0(b * 0.01) * j1(b * outer), 0.5, 2)
    case = block(box(1, 5, 5), pipe(0.5, 0.5), time={"unit": "h", "end": 400, "steps": 10}, boundary=[])
    case["equation"] |= {"capacity": 2.4e6, "initial": 40}
    case["output"] = {"probes": {"corner": [0.5, 0, 0]}}
    corner = run.simulate(case).table("probes")["corner"]
    assert log(corner[5] / corner[10]) / (200 * 3600) == approx(root**2 * 2 / 2.4e6, rel=0.02)


def test_a_pipe_that_enters_at_a_slant(run):
    """A consistency check of coarse cells against finer ones of degree 2."""
    slanting = pipe(0, 0, path=[[0, 0.2, 0.3], [1, 0.8, 0.6]])
    fine = heat(run, block(box(8, 8, 8, degree=2), slanting))
    assert heat(run, block(box(9, 9, 9), slanting)) == approx(fine, rel=0.015)


def test_the_inlet_that_holds_a_temperature_is_found(run):
    """By the energy balance and Kirchhoff's integral, with the lattice's Green's function log(a / r) - 0.9639."""
    tables = {
        "parameters": {"cold": 0},
        "control": [{"name": "cold", "type": "parameter", "varies": "none", "cost": 1e-12}],
        "output": {"probes": {"corner": [0.5, 0, 0]}},
        "objective": [{"on": "corner", "target": 60}],
        "boundary": [],
    }
    case = block(box(2, 9, 9), pipe(0.5, 0.5, inlet="cold"), conductivity="1 + T/50", **tables)
    summary = run.solve(case, {"equation.source": 150}).summary
    drop = 150 / (2 * pi) * (log(100) - 0.9639)
    assert summary["controls"]["cold"]["value"] == approx(brentq(lambda t: 96 - t - t**2 / 100 - drop, -20, 60), abs=1)


def test_regions_of_equal_data_are_one_material(run):
    """A consistency check."""
    whole = block(box(2, 4, 4, regions=HALVES), pipe(0.5, 0.4))
    split = block(whole["mesh"], pipe(0.5, 0.4), conductivity={"left": 2, "right": 2})
    assert heat(run, split) == approx(heat(run, whole), rel=1e-9)
