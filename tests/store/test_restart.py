"""Stopping and resuming. These are consistency checks: a resumed run against a whole one, or against what it stored."""

import errno
import fcntl
import os
import shutil
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
from mpi4py import MPI
from pytest import approx
from support import ROOT, job

import hpcocp
from hpcocp.commands.converge import converge
from hpcocp.commands.report import write_report
from hpcocp.commands.simulate import simulate
from hpcocp.errors import Interrupted
from hpcocp.runtime.team import Silence, Team
from hpcocp.stepping.wrappers.stressed import Stressed
from hpcocp.store.restart import Restarts, _read_record
from hpcocp.studies.run import Options

SMALL = {"mesh.cells": [6, 5], "time.steps": 8, "solver.method": "quasi-newton"}


def contents(run, folder):
    return run.on_root(lambda: {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()})


def points(run):
    return run.on_root(lambda: sorted(Path("out/restart").iterdir()))


def begin(run, overrides=SMALL, case=None):
    return run.solve(case or job("roast"), overrides | {"solver.iterations": 2}, "not converged", output="out")


def resume(run, overrides=SMALL, case=None):
    return run.solve(case or job("roast"), overrides, output="out", resume=True)


class StopAfter(Silence):
    """Asks to stop, on the last rank alone, once it has been asked `count` times."""

    def __init__(self, comm, count):
        self._left = count if comm.rank == comm.size - 1 else np.inf

    @property
    def stop_requested(self):
        self._left -= 1
        return self._left < 0


@pytest.mark.parametrize("method", ["quasi-newton", "fixed-point", "dual-newton"])
def test_resumes_to_the_same_optimum_and_keeps_the_history(run, method):
    overrides = SMALL | {"solver.method": method, "control.flame.cost": 1, "solver.tolerance": 1e-10}
    kept = begin(run, overrides).table("history")
    resumed, whole = resume(run, overrides | {"output.every": 3}), run.solve(job("roast"), overrides)
    assert resumed.summary["objective"] == approx(whole.summary["objective"], rel=1e-10)
    assert all(list(resumed.table("history")[key][:3]) == list(kept[key]) for key in kept)
    assert resumed.summary["sweeps"] > kept["sweeps"][-1] and len(points(run)) == 2


@pytest.mark.three_ranks
def test_resumes_what_one_rank_wrote_on_a_refined_mesh(run):
    overrides = {"mesh.file": ROOT / "meshes/bracket.msh", "time.steps": 2, "output.every": 0}
    overrides |= {"control.left.varies": "space-time", "solver.method": "quasi-newton", "solver.iterations": 2}
    case = hpcocp.load_case(job("mould"), overrides)
    alone = run.on_root(lambda: hpcocp.solve(case, MPI.COMM_SELF, output="out").summary)
    again = run.solve(case, status="not converged", output="out", resume=True).summary
    assert (again["objective"], again["optimality"]) == approx((alone["objective"], alone["optimality"]), rel=1e-9)


def test_a_finished_run_is_left_alone(run):
    resume(run)
    before = contents(run, "out")
    resume(run, SMALL | {"solver.tolerance": 1e-3})
    assert contents(run, "out") == before
    assert len(resume(run, SMALL | {"output.every": 4}).times()) == 3


def test_another_problem_is_refused_and_nothing_is_touched(run):
    begin(run)
    before = contents(run, "out")
    assert "time.end was 0.5 and is now 2" in run.refusal(
        job("roast"), SMALL | {"time.end": 2}, output="out", resume=True
    )
    assert "of solve, not simulate" in run.refusal(job("roast"), SMALL, "simulate", output="out", resume=True)
    assert "--overwrite" in run.refusal(job("roast"), SMALL, output="out")
    assert "nowhere" in run.refusal(job("roast"), SMALL | {"control.flame.on": "nowhere"}, output="out", overwrite=True)
    assert contents(run, "out") == before


def test_a_mesh_counts_by_its_contents(run):
    mesh = (ROOT / "meshes/bracket.msh").read_bytes()
    overrides = {"time.steps": 2, "output.every": 0}
    resume(run, overrides | {"mesh.file": run.write("a.msh", mesh)}, job("mould"))
    resume(run, overrides | {"mesh.file": run.write("b.msh", mesh)}, job("mould"))
    changed = overrides | {"mesh.file": run.write("a.msh", mesh + b"\n")}
    assert "mesh.file has other contents" in run.refusal(job("mould"), changed, output="out", resume=True)


@pytest.mark.parametrize(
    "damage",
    [
        lambda b: b[: len(b) // 2],
        lambda b: b[:99] + bytes([b[99] ^ 1]) + b[100:],
        lambda b: b[:-30] + b"x" + b[-29:],
        lambda b: b"",
    ],
)
def test_a_damaged_point_falls_back_to_the_one_before(run, damage):
    begin(run)
    newest = points(run)[-1]
    run.write(newest, damage(newest.read_bytes()))
    result = resume(run)
    assert "is damaged" in result.summary["warnings"][0]
    assert list(result.table("history")["iteration"]) == list(range(result.summary["iterations"] + 1))


def test_a_newer_format_is_refused_by_name(run):
    begin(run)
    newest = points(run)[-1]
    run.write(newest, newest.read_bytes().replace(b"point 1 ", b"point 7 ", 1))
    assert "format 7" in run.refusal(job("roast"), SMALL, output="out", resume=True)


@pytest.mark.three_ranks
def test_a_stored_run_of_format_1_opens_and_resumes(run):
    run.on_root(lambda: shutil.copytree(ROOT / "tests/data/format1", "out"))
    stored = hpcocp.Result("out")
    assert stored.field("flame").shape == (42,)
    again = run.solve("out/case.toml", status="not converged", output="out", resume=True)
    assert again.summary["objective"] == approx(stored.summary["objective"], rel=1e-10)
    assert again.summary["sweeps"] == stored.summary["sweeps"] + 4  # two of them measure the first gradient again


def test_stored_multipliers_of_format_1_resume(run):
    run.on_root(lambda: shutil.copytree(ROOT / "tests/data/format1-limits", "out"))
    more = {"solver.iterations": 99}
    resumed, whole = run.solve("out/case.toml", more, output="out", resume=True), run.solve("out/case.toml", more)
    assert resumed.summary["objective"] == approx(whole.summary["objective"], rel=1e-5)
    assert resumed.summary["iterations"] > 12


def test_a_stored_simulation_of_format_1_resumes(run):
    run.on_root(lambda: shutil.copytree(ROOT / "tests/data/format1-simulation", "out"))
    resumed, whole = run.simulate("out/case.toml", output="out", resume=True), run.simulate("out/case.toml")
    assert resumed.summary["solves"] == 100
    for key in ("value", "time", "satisfied"):
        assert resumed.summary["constraints"][0][key] == approx(whole.summary["constraints"][0][key])
    assert resumed.summary["state"] == approx(whole.summary["state"])


@pytest.mark.parametrize("scheme", ["pg", "cn1"])
def test_a_simulation_goes_on_from_its_last_step(run, scheme):
    overrides = {
        "mesh.cells": [5, 4],
        "time.steps": 200,
        "time.scheme": scheme,
        "output.probes.p": [0.4, 0.3],
        "output.every": 7,
    }
    case, team = hpcocp.load_case(job("oscillation"), overrides), Team(run.comm, StopAfter(run.comm, 120))
    with pytest.raises(Interrupted), team.scope():
        simulate(team, case, Options("out"))
    assert hpcocp.Result("out").summary["status"] == "interrupted" and 0 < team.solves < 200
    resumed, whole = run.simulate(case, output="out", resume=True), run.simulate(case)
    assert resumed.summary["solves"] == 200
    for key in ("objective", "errors", "errors_max", "state"):
        assert resumed.summary[key] == approx(whole.summary[key], rel=1e-10)
    assert resumed.table("probes")["p"] == approx(whole.table("probes")["p"])
    assert all(resumed.field("state", k) == approx(whole.field("state", k)) for k in range(30))


@pytest.mark.parametrize("has_strains", [True, False])
def test_a_growing_solid_goes_on_or_else_starts_again(run, has_strains):
    """The first format's restart points lack its strains."""
    case = hpcocp.load_case(
        {
            "mesh": {"box": [[0, 0], [1, 1]], "cells": [3, 2], "regions": {"late": "y > 0.5"}},
            "time": {"end": 1, "steps": 16},
            "equation": {"source": "100 * x", "initial": 20},
            "stage": [{"on": "late", "at": 0.1}],
            "mechanics": {"young": "2e11 - 1e8 * T", "poisson": 0.3, "expansion": 1e-5},
            "support": [{"on": ["xmin", "xmax"], "stiffness": 1e11}],
        }
    )
    save, step = Restarts.save, Stressed.step
    control = StopAfter(run.comm, np.inf)

    def stepping(self, m, x):
        if m == 8:
            control._left = 0
        return step(self, m, x)

    def saving(self, record, arrays):
        save(self, record, {name: rows for name, rows in arrays.items() if has_strains or name != "solid"})

    team = Team(run.comm, control)
    patches = patch.object(Restarts, "save", saving), patch.object(Stressed, "step", stepping)
    with pytest.raises(Interrupted), team.scope(), patches[0], patches[1]:
        simulate(team, case, Options("out"))
    newest = points(run)[-1]
    assert 2 < _read_record(newest).record["step"] < 16
    resumed, whole = run.simulate(case, output="out", resume=True), run.simulate(case)
    assert resumed.field("von_mises") == approx(whole.field("von_mises"))
    assert any("starts again" in warning for warning in resumed.summary["warnings"]) != has_strains


@pytest.mark.parametrize("exact", [{}, {"exact": {}}])
def test_a_convergence_study_goes_on_from_its_last_level(run, exact):
    case = hpcocp.load_case(job("decay"), {"mesh.cells": [4, 4], "time.steps": 20} | exact)

    def study(listener, folder):
        team = Team(run.comm, listener)
        with team.scope():
            return converge(team, case, Options(folder, resume=True), "time", 3)[1], team.solves

    counter = StopAfter(run.comm, 10**6)
    whole, solves = study(counter, "whole")
    with pytest.raises(Interrupted):
        study(StopAfter(run.comm, 0.8 * (10**6 - counter._left)), "out")
    rows, total = study(None, "out")
    assert [row["errors"] for row in rows] == [approx(row["errors"]) for row in whole] and total < 1.5 * solves


@pytest.mark.parametrize("module", ["store.table", "store.restart", "output.files.xdmf"])
def test_a_full_disk_on_the_last_rank_ends_all_and_can_be_resumed(run, module):
    full = {"side_effect": OSError(errno.ENOSPC, "No space left on device")}
    with (
        patch(f"hpcocp.{module}.write_at", **full if run.comm.rank == run.comm.size - 1 else {}),
        pytest.raises(hpcocp.RunError, match="No space left"),
    ):
        resume(run)
    assert not Path("out/solution.h5").exists()
    assert resume(run).field("state").max() > 0.5


def test_only_what_hpcocp_wrote_is_replaced(run):
    resume(run)
    for name in ("out/notes.txt", "out/restart/mine.txt"):
        run.write(name, "mine")
    run.simulate(job("schemes"), {"output.every": 0}, output="out", overwrite=True, scratch="fast/disk")
    names = {path.name for path in contents(run, "out")}
    assert {"notes.txt", "mine.txt"} <= names and not {"history.csv", "solution.h5"} & names
    assert not Path("fast").exists()
    run.write("out/probes.csv", "measured")
    assert "probes.csv, which hpcocp did not write" in run.refusal(job("schemes"), output="out", overwrite=True)


def test_a_run_that_cannot_fit_stops_before_it_starts(run):
    usage = shutil.disk_usage(".")._replace(free=1000)
    with patch("shutil.disk_usage", return_value=usage), pytest.raises(hpcocp.RunError, match="not enough disk"):
        run.solve(job("roast"))
    with (
        patch("hpcocp.runtime.machine._job_limit", return_value=4e9),
        pytest.raises(hpcocp.RunError, match="not enough memory"),
    ):
        run.solve(job("roast"), {"mesh.cells": [30000, 30000]})


@pytest.mark.parametrize("name", ["solution.h5", "range.csv"])
def test_a_result_that_was_cut_off_is_noticed_and_written_again(run, name):
    path, overrides = Path("out", name), {"mesh.cells": [6, 5], "time.steps": 8}
    run.solve(job("roast"), overrides, output="out")
    size = run.on_root(lambda: path.stat().st_size)
    run.on_root(lambda: os.truncate(path, size // 2))
    with pytest.raises(hpcocp.InputError, match=name):
        write_report(Path("out"))
    resume(run, overrides)
    assert path.stat().st_size == approx(size, rel=0.05)


def test_ranks_on_several_hosts_write_synchronously_within_the_file(run):
    """Otherwise an NFS client may write whole pages."""
    seen, write = [], os.pwrite

    def watched(descriptor, data, offset):
        name = os.readlink(f"/proc/self/fd/{descriptor}")
        is_layout = fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_RDWR  # by rank 0, before any other opens the file
        if name.endswith(".partial") and not is_layout and b'"record"' not in bytes(data):
            within = offset + len(data) <= os.fstat(descriptor).st_size
            seen.append(within and fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_DSYNC)
        return write(descriptor, data, offset)

    with patch.object(Team, "several_hosts", True), patch("os.pwrite", watched):
        begin(run)
    assert seen and all(seen)
