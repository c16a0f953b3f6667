"""Regions that arrive in stages, and several mixes."""

import numpy as np
import pytest
from pytest import approx
from support import box

MIX = {
    "heat": 1.2e8,
    "maturity": {"model": "saul"},
    "hydration": {"model": "jonasson", "a": -1, "b": -1.4, "tau": 10},
}


def two_parts(*cells, degree=1, **tables):
    mesh = box(*cells, degree=degree, regions={"old": "x < 0.5", "new": "x > 0.5"})
    equation = {"capacity": {"old": 1, "new": 3}, "initial": {"old": 60, "new": 10}}
    probes = {"old": [0.1] * len(cells), "new": [0.9] * len(cells)}
    case = {"mesh": mesh, "time": {"end": 20, "steps": 40}, "equation": equation, "output": {"probes": probes}}
    return case | {"stage": [{"on": "new", "at": 3.3}]} | tables


@pytest.mark.three_ranks
@pytest.mark.parametrize(("cells", "degree"), [((4,), 1), ((4, 2), 2), ((2, 2, 2), 2)])
def test_the_joint_conserves_heat(run, cells, degree):
    """Insulated, both parts end at the mean by capacity. The precooling acts on the new part alone."""
    control = [{"name": "precooling", "type": "initial", "on": "new", "varies": "none", "start": -2}]
    result = run.simulate(two_parts(*cells, degree=degree, control=control), {"time.scheme": "euler"})
    table = result.table("probes")
    assert result.summary["probes"] == approx({"old": 21, "new": 21}, abs=1e-7) and not result.summary["warnings"]
    assert np.isnan(table["new"]).tolist() == (table["t"] <= 3.3).tolist()
    assert table["old"][table["t"] <= 3.3] == approx(60)
    assert np.isnan(result.field("state", 1)).tolist() == (result.mesh()[0][:, 0] > 0.5).tolist()
    assert result.field("present", 1).tolist() == (result.mesh()[0][:, 0] <= 0.5).tolist()


@pytest.mark.parametrize("flux", [4, "4 + 0*T"])
def test_a_face_is_heated_only_while_it_is_exposed(run, flux):
    """Each flux times the time that its face is there."""
    faces = [{"name": on, "on": on, "type": "neumann", "value": flux} for on in ("exposed", "xmax")]
    energy = run.simulate(two_parts(4, 2, boundary=faces)).summary["energy"]
    assert energy["boundaries"] == approx({"boundary.exposed": 4 * 3.3, "boundary.xmax": 4 * 16.7})
    assert energy["stored"] == approx(80)


def test_goals_ignore_what_is_absent(run):
    """Nothing conducts, so each part keeps its temperature, but for the cells at the joint."""
    goals = [{"on": "xmax", "target": 12}, {"type": "integral", "on": "xmax"}, {"on": "probe:new", "target": 12}]
    limits = [{"type": "spread", "limit": 1, "during": [0, 3.3]}, {"type": "rate", "on": "xmax", "limit": 1}]
    case = two_parts(10, objective=goals, constraint=limits)
    summary = run.simulate(case, {"equation.conductivity": 1e-12, "time.scheme": "euler"}).summary
    assert list(summary["objective_terms"].values()) == approx([2 * 16.7, 167, 2 * 16.7], rel=0.02)
    assert [limit["value"] for limit in summary["constraints"]] == approx([0, 0], abs=1e-8)


def test_each_lift_ages_from_its_placing(run):
    """Without heat, and at 20 degrees, maturity is age."""
    case = two_parts(4, concrete=[MIX | {"heat": 0, "on": name} for name in ("old", "new")])
    result = run.simulate(case, {"equation.initial": 20, "time.unit": "h"})
    assert [result.table("probes")[f"{name}.maturity"][-1] for name in ("old", "new")] == approx([20, 16.7])
    lifts = [(lift["on"], lift["time"], lift["temperature"]) for lift in result.summary["lifts"]]
    assert lifts == [(["old"], 0, approx(20)), (["new"], approx(3.3), approx(20))]


def test_a_pipe_cools_only_what_is_there(run):
    """The water leaves the old part as warm as it is, and then passes the absent one unchanged."""
    pipe = {"name": "p", "path": [[0, 0.5, 0.5], [1, 0.5, 0.5]], "diameter": 0.05, "transfer": 1e3, "inlet": 0}
    case = two_parts(4, 4, 4, pipe=[pipe | {"flow": 1e-5, "capacity": 1}], stage=[{"on": "new", "at": 19.5}])
    result = run.simulate(case)
    assert result.summary["energy"]["pipes"]["p"] == approx(-1e-5 * (60 * 19.5 + 10 * 0.5), rel=0.02)
    assert result.table("range")["min"][:-2].min() > 59.9  # until the cold part arrives


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"boundary": [{"on": "xmax", "type": "dirichlet", "value": 0}]}, "cannot act where a stage arrives"),
        ({"stage": [{"on": "new", "at": 30}]}, "within the run"),
        ({"stage": [{"on": "new", "at": 1}, {"on": "domain", "at": 2}]}, "arrives once"),
        ({"constraint": [{"type": "maximum", "on": "new", "at": 1, "limit": 0}]}, "before its place has arrived"),
    ],
)
def test_refused(run, tables, words):
    assert words in run.refusal(two_parts(4, **tables), command="simulate")
