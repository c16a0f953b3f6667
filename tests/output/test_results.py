"""The result files."""

import json

import meshio
import numpy as np
import pytest
from pytest import approx
from support import box, job

import hpcocp
from hpcocp.commands.converge import converge
from hpcocp.runtime.team import Team
from hpcocp.studies.run import Options


@pytest.mark.three_ranks
def test_meshio_finds_the_fields_on_their_points(run):
    """Against the case's closed form."""
    result = run.solve(job("tracking"), {"mesh.cells": [14, 12], "time.steps": 10, "output.every": 4})
    with meshio.xdmf.TimeSeriesReader(result.folder / "solution.xdmf") as reader:
        points, (cells,) = reader.read_points_cells()
        frames = [reader.read_data(k) for k in range(reader.num_steps)]
    edges = points[cells.data[:, 1:], :2] - points[cells.data[:, :1], :2]
    assert np.linalg.det(edges) / 2 == approx(1 / (2 * 14 * 12))
    assert [t for t, _, _ in frames] == approx([0, 0.4, 0.8, 1])
    exact = hpcocp.load_case(job("tracking")).tables.exact
    for t, fields, _ in frames[1:3]:
        for name, formula in (("state", exact.state), ("adjoint", exact.adjoint), ("source", exact.control)):
            expected = formula.evaluate({"x": points[:, 0], "y": points[:, 1], "t": t})
            assert np.abs(fields[name] - expected).max() < 0.08 * np.abs(expected).max()


def test_the_four_kinds_of_error(run):
    """The state is 0, so each error is a norm of t x^2."""
    case = {"mesh": box(1), "time": {"end": 2, "steps": 3}, "exact": {"state": "t * x^2"}}
    summary = run.simulate(case).summary
    found = [summary[kind]["state"] for kind in ("errors", "errors_in_time", "errors_nodal", "errors_max")]
    assert found == approx([(8 / 15) ** 0.5, (4 / 5) ** 0.5, (4 / 3) ** 0.5, 2])


def test_the_stored_case_runs_again_from_its_folder(run):
    """A consistency check."""
    first = run.solve(job("mould"), {"time.steps": 5, "output.every": 0})
    again = run.solve(first.folder / "case.toml")
    assert again.summary["objective"] == approx(first.summary["objective"]) and again.summary["steps"] == 5
    assert sum(first.summary["objective_terms"].values()) == approx(first.table("history")["objective"][-1])


def test_names_stay_text(run):
    names = ["=1+1", "a/b", 'say "hi", <b>', "'quoted", "Γ\nSüd"]
    overrides = {
        "mesh.cells": [3, 3],
        "time.steps": 2,
        "control.0.name": '../<b>&"',
        "output.probes": dict.fromkeys(names, (0, 0)),
    }
    result = run.solve(job("roast"), overrides)
    assert list(result.table("probes")) == ["t", *names]
    assert (result.folder / "probes.csv").read_text().startswith("t,'=1+1,")
    with meshio.xdmf.TimeSeriesReader(result.folder / "solution.xdmf") as reader:
        reader.read_points_cells()
        assert list(reader.read_data(0)[1]) == result.field_names() == ["state", "adjoint", '../<b>&"']


def study(run, case, overrides, direction, levels):
    team = Team(run.comm)
    with team.scope():
        result, _ = converge(team, hpcocp.load_case(case, overrides), Options(overwrite=True), direction, levels)
    assert (result.folder / "convergence.png").read_bytes().startswith(b"\x89PNG")
    return json.loads((result.folder / "convergence.json").read_text())


@pytest.mark.parametrize("scheme", ["cn1", "cn2", "g1"])
def test_second_order_on_graded_steps(run, scheme):
    """Against the case's closed form."""
    overrides = {"time": {"end": 1, "steps": 8, "scheme": scheme, "grading": "(s + s^2)/2"}, "mesh.cells": [16]}
    assert study(run, job("rod"), overrides, "both", 3)[-1]["orders"] == approx(
        dict.fromkeys(["state", "state_dual", "adjoint", "control"], 2), abs=0.3
    )


@pytest.mark.three_ranks
def test_errors_against_the_finest_level_are_close_to_the_true_ones(run):
    """The true ones are against the case's closed form."""
    true = study(run, job("stationary-flux"), {"mesh.cells": [3, 3]}, "space", 4)
    estimated = study(run, job("stationary-flux"), {"mesh.cells": [3, 3], "exact": {}}, "space", 4)
    assert estimated[0]["errors"] == approx(true[0]["errors"], rel=0.03)
    assert set(estimated[-1]["errors"].values()) == {None} and "orders" not in estimated[0]
    assert [row["objective_order"] for row in estimated[1::2]] == [None, approx(2, abs=0.1)]


@pytest.mark.one_rank
def test_a_level_that_is_too_large_is_refused_before_any_is_solved(run):
    with pytest.raises((hpcocp.InputError, hpcocp.RunError), match=r"unknowns|memory"):
        study(run, job("stationary-flux"), {"mesh.cells": [300, 300]}, "space", 9)
    assert not list(run.folder.rglob("*.point"))
