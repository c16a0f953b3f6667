"""Meshes, series and fields from files, in a run. Each expected value follows from the data that the test writes."""

import meshio
import numpy as np
import pytest
from pytest import approx
from support import ROOT, box, job

POINTS = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0.5, 0.5, 0]])
FAN = np.array([[0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]])


@pytest.fixture
def scan(run):
    data = {"point_data": {"warmth": 1 + 2 * POINTS[:, 0]}, "cell_data": {"k": [[1.0, 2, 3, 4]]}}
    run.on_root(lambda: meshio.write_points_cells("scan.vtu", POINTS, [("triangle", FAN)], **data))
    run.on_root(lambda: meshio.write_points_cells("other.xdmf", POINTS[::-1], [("triangle", 4 - FAN[::-1])]))


def mirror(mesh, field):
    """Its state is the field, projected."""
    equation = {"conductivity": 1e-12, "reaction": 1, "source": "f"}
    return {"parameters": {"f": {"file": "scan.vtu", "field": field}}, "mesh": mesh, "equation": equation}


@pytest.mark.three_ranks
@pytest.mark.parametrize("mesh", [{"file": "scan.vtu", "refine": 2}, {"file": "other.xdmf"}, box(3, 2)])
def test_point_field(run, scan, mesh):
    assert run.simulate(mirror(mesh, "warmth"), {"exact.state": "1 + 2*x"}).summary["errors_max"]["state"] < 1e-9


@pytest.mark.parametrize("file", ["scan.vtu", "other.xdmf"])
def test_cell_field_as_a_coefficient_and_a_region(run, scan, file):
    overrides = {
        "equation.source": "2*f",
        "equation.reaction": "f",
        "mesh.regions.east": "f == 2",
        "objective": [{"on": "east", "target": "2 + x"}],
    }
    summary = run.simulate(mirror({"file": file, "refine": 1}, "k"), overrides).summary
    assert summary["objective"] == approx(17 / 96 / 2)  # the integral of x^2 over the eastern triangle


def test_a_field_that_is_missing_or_elsewhere_is_refused(run, scan):
    assert "scalar fields: warmth, k" in run.refusal(mirror(box(2, 2), "heat"), command="simulate")
    assert "does not cover" in run.refusal(mirror(box(2, 2), "k"), {"mesh.box.1": [2, 1]}, "simulate")


def test_a_result_is_the_initial_state_of_the_next_run(run):
    case = {"mesh": box(4, 3), "time": {"end": 0.1, "steps": 4}, "equation": {"initial": "x*y"}}
    first, whole = run.simulate(case), run.simulate(case, {"time": {"end": 0.2, "steps": 8}})
    field = {"file": first.folder / "solution.xdmf", "field": "state"}
    second = run.simulate(case, {"parameters.before": field, "equation.initial": "before"})
    assert second.field("state") == approx(whole.field("state"))


@pytest.mark.parametrize("scheme", ["cn1", "pg"])
def test_a_schedule_is_replayed_on_a_finer_mesh(run, scheme):
    best = run.solve(job("schemes"), {"time.scheme": scheme})
    start = {"file": best.folder / "control.csv", "column": "amplitude"}
    replay = run.simulate(job("schemes"), {"time.scheme": scheme, "mesh.refine": 2, "control.amplitude.start": start})
    assert replay.summary["objective"] == approx(best.summary["objective"], rel=1e-12)


def test_a_separate_piece_needs_its_own_condition(run):
    points = [[0, 0, 0], [1, 0, 0], [2, 0, 0], [3, 0, 0]]
    run.on_root(lambda: meshio.write_points_cells("two.vtu", points, [("line", [[0, 1], [2, 3]])]))
    case = {"mesh": {"file": "two.vtu"}, "boundary": [{"on": "xmin", "type": "dirichlet", "value": 1}]}
    assert "piece of the mesh that starts at (2)" in run.refusal(case, command="simulate")


def test_a_scale_the_wrong_way_round_is_warned_of(run):
    overrides = {"mesh": {"file": ROOT / "meshes/bracket.msh", "scale": 1000}, "time.steps": 1, "output": {"every": 0}}
    assert 'mesh.scale = "mm"' in run.simulate(job("mould"), overrides).summary["warnings"][0]


@pytest.mark.parametrize("scale", [0.001, 1000])
def test_one_run_starts_the_next_on_a_scaled_mesh_with_an_interface(run, scale):
    """Closed form: the first run's state is x, in the scaled unit."""
    case = {
        "mesh": {
            "box": [[0], [4]],
            "cells": [8],
            "scale": scale,
            "regions": {"a": f"x < {scale}", "b": f"x > {scale}"},
        },
        "time": {"end": 1e-12, "steps": 1},
        "equation": {"initial": "x"},
        "interface": [{"between": ["a", "b"], "transfer": 1}],
        "output": {"probes": {"p": [3 * scale]}},
    }
    run.simulate(case, output="first")
    field = {"parameters.before": {"file": "first/solution.xdmf", "field": "state"}, "equation.initial": "before"}
    second = run.simulate(case, field).summary
    assert second["probes"]["p"] == approx(3 * scale) and not [w for w in second["warnings"] if "solution" in w]
