"""Loading a case. Each expected value is what the test's own input says."""

import pickle
from pathlib import Path

import pytest
from pytest import approx
from support import ROOT, box, job

from hpcocp import InputError, load_case
from hpcocp.case.loading.overrides import split_override
from hpcocp.case.schema.reference import json_schema, reference


def load(name, *overrides):
    return load_case(job(name), [split_override(text) for text in overrides])


def refusal(name, *overrides):
    with pytest.raises(InputError) as caught:
        load(name, *overrides)
    return str(caught.value)


def test_overrides_reach_tables_lists_and_names():
    tables = load("mould", "time.steps=7", "control.left.upper=500", "boundary.1.transfer=2*3", "title=a = b").tables
    assert (tables.time.steps, tables.title) == (7, "a = b")
    assert (tables.control[0].upper.value, tables.boundary[1].transfer.value) == (500, 6)


def test_quoted_keys_may_hold_dots_and_equals_signs():
    assert load("schemes", 'output.probes."a.b=c"=[0.5]').tables.output.probes == {"a.b=c": (0.5,)}


def test_parameters_use_each_other_in_any_order():
    case = load_case(
        {"parameters": {"a": "2*b", "b": "lambda + x", "lambda": 3}, "mesh": box(2), "equation": {"source": "a"}}
    )
    assert pickle.loads(pickle.dumps(case)).tables.equation.source.evaluate({"x": 1}) == approx(8)


@pytest.mark.parametrize(
    ("override", "words"),
    [
        ("equation.conductivty=2", 'equation.conductivty: unknown key. Did you mean "conductivity"?'),
        ("equaton.source=2", '"equation"'),
        ("equation.source=cos(tt)", 'equation.source: the name "tt" is unknown. Did you mean "t"?'),
        ("equation.source=9^9^9^9", "not a finite number"),
        ("equation.source=true", "must be a number or a formula"),
        ("equation.source=maturity", "reserved"),
        ("equation.conductivity={a=-1}", "equation.conductivity.a: must be above 0"),
        ("equation.density=2", "specific_heat"),
        ("equation.initial_rate=1", "initial_rate"),
        ("control.amplitude.lower=2", "control.amplitude: lower (2) is above upper (1.5)"),
        ("control.amplitude.cost=-1", "control.amplitude.cost: must not be negative"),
        ("control.amplitude.upper=x", "varies in space"),
        ("control.amplitude.varies=tim", 'Did you mean "time"?'),
        ("control.amplitude.name=state", "Choose another name"),
        ("control.amplitud.cost=1", 'Did you mean "amplitude"?'),
        ("control={name='a'}", "[[control]]"),
        ("time.steps=0", "time.steps: must be at least 1"),
        ("time.steps=2.5", "whole number"),
        ("time.steps=1000000000000", "at most"),
        ("time.end=t", "one fixed number"),
        ("time.grading=s*(1-s)", "time.grading: must rise"),
        ("time.loads=exact", "pg"),
        ("parameters.a=a + 1", "parameters.a: depends on itself"),
        ("parameters.pi=3", "reserved"),
        ("mesh.cells=[4, 4]", "one number for each dimension"),
        ("mesh.cells=[3000000000]", "mesh.cells"),
        ("mesh.file=nowhere.msh", "there is no file"),
        ("boundary=[{on='xmin', type='robin', transfer=1}]", "boundary.0: a robin condition needs ambient"),
        ("boundary=[{on='xmin', type='neumann', value=1, ambient=2}]", "takes no ambient"),
        ("stage.0.at=1", 'stage has no entry "0"'),
        ("format=2", "Upgrade"),
    ],
)
def test_mistake_names_its_file_key_and_remedy(override, words):
    message = refusal("schemes", override)
    assert message.startswith(str(job("schemes"))) and words in message


def test_a_jump_in_space_that_a_control_moves_is_simulated_but_not_optimised(run):
    """Closed forms: a uniform body is at the mean of its source; and the mean of max(a - x, 0) is a^2/2."""
    case = {
        "mesh": box(4),
        "parameters": {"a": 0.5},
        "equation": {"reaction": 1, "conductivity": 1e4, "source": "a + (x < a)"},
    }
    case |= {"control": [{"name": "a", "type": "parameter", "varies": "none", "cost": 1e-12}]}
    case |= {"objective": [{"target": 0.18}]}
    assert run.simulate(case).summary["state"]["max"] == pytest.approx(1, rel=1e-3)
    assert "control.a: moves a step in equation.source" in run.refusal(case)
    kink = {"equation.source": "where(x < a, a - x, 0)", "mesh.cells": [50]}
    assert run.solve(case, kink).summary["controls"]["a"]["value"] == pytest.approx(0.6, abs=1e-3)


PIPE = {"path": [[0, 0.5, 0.5], [1, 0.5, 0.5]], "diameter": 0.01, "fluid": "water", "flow": 1e-4, "inlet": 20}
PIPE |= {"transfer": "auto"}
DROP = {"type": "maximum", "of": "w.pressure_drop", "limit": "0.3 bar"}
HEATER = {"name": "h", "type": "source", "varies": "none", "paths": PIPE["path"], "diameter": 0.01, "upper": "90 W"}


@pytest.mark.parametrize(
    ("tables", "keys"),
    [
        ({"pipe": [PIPE | {"name": "w"}], "constraint": [DROP | {"of": "w.pressuredrop"}]}, ["constraint.0.of"]),
        ({"pipe": [PIPE | {"nam": "w"}], "constraint": [DROP]}, ["pipe.0.nam"]),
        ({"pipes": [PIPE | {"name": "w"}], "constraint": [DROP]}, ["pipes"]),
        ({"pipe": [PIPE | {"nam": "w", "diameter": -1}], "constraint": [DROP]}, ["pipe.0.diameter", "pipe.0.nam"]),
        ({"control": [HEATER], "constraint": [DROP | {"of": "h.sheath", "limit": 400}]}, ["control.h.paths"]),
        ({"sheet": [{"on": "xmin", "thickness": 1e-4, "materal": "copper"}]}, ["sheet.0.materal"]),
    ],
)
def test_what_follows_from_a_misspelling_is_no_mistake(tables, keys):
    with pytest.raises(InputError) as caught:
        load_case({"mesh": box(2, 2, 2)} | tables)
    assert sorted(problem.partition(": ")[0] for problem in caught.value.problems) == keys


def test_all_mistakes_come_at_once():
    message = refusal("schemes", "time.steps=0", "equation.sorce=1", "parameters.a=b", "objective.1.target=(")
    assert "4 mistakes" in message
    assert all(key in message for key in ("time.steps", "equation.sorce", "parameters.a", "objective.1.target"))


def test_time_has_no_place_in_a_stationary_case():
    message = refusal("stationary-flux", "equation.source=t", "equation.initial=1", "control.heating.varies=time")
    assert message.count("Add [time]") == 1
    assert all(key in message for key in ("equation.source", "equation.initial", "control.heating.varies"))


def test_parameters_cannot_blow_a_formula_up():
    doubling = {"p0": "sin(x)"} | {f"p{k}": f"sin(p{k - 1}) + cos(p{k - 1})" for k in range(1, 40)}
    with pytest.raises(InputError, match="operations"):
        load_case({"parameters": doubling, "mesh": box(2)})


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_files_saved_on_windows(encoding):
    text = 'title = "Wärme"\r\n[mesh]\r\nbox = [[0], [1]]\r\ncells = [4]\r\n'
    Path("case.toml").write_bytes(text.encode(encoding))
    assert load_case("case.toml").tables.title == "Wärme"


def test_the_stored_schema_and_the_page_of_keys_are_current():
    """`hpcocp schema` makes both."""
    assert (ROOT / "docs/case.schema.json").read_text() == json_schema()
    assert (ROOT / "docs/keys.md").read_text() == reference()
