"""The command as a user meets it."""

import json
import os
import pty
import select
import subprocess
import sys
from pathlib import Path

from pytest import approx
from support import ENVIRONMENT, JOBS, ROOT, command, execute, hpcocp, job, launcher, sets

from hpcocp import Result


def test_a_log_gets_plain_lines_from_one_rank_and_petsc_does_the_work():
    log = hpcocp("solve", job("mould"), "-log_view", *sets("time.steps=4"), ranks=2).stdout
    assert log.count("converged after") == 1 and "\r" not in log and "\033" not in log
    assert all(event in log for event in ("DMPlexDistribute", "TSStep", "TaoSolve"))
    assert sorted(path.name for path in Path("results/mould").glob("[a-z]*")) == [
        *("best.toml", "bounds.csv", "case.toml", "control.csv", "history.csv", "probes.csv", "range.csv", "restart"),
        *("solution.h5", "solution.xdmf", "summary.json", "tracking.csv"),
    ]
    assert hpcocp("report", "results/mould", ranks=2).stdout == "Wrote results/mould/report.html\n"
    assert "mpirun -n 2 hpcocp solve case.toml -o again -log_view" in Path("results/mould/report.html").read_text()


def test_init_speaks_once_on_two_ranks():
    assert hpcocp("init", "concrete", "pour", ranks=2).stdout.count("Wrote pour/concrete.toml") == 1


def test_a_terminal_gets_a_live_line():
    ours, theirs = pty.openpty()
    long_run = sets("time.steps=4000", "time.grading=s", "output.every=0", "output.accuracy=false")
    words = command("simulate", job("schemes"), *long_run, ranks=2)
    with subprocess.Popen(
        words, stdin=subprocess.DEVNULL, stdout=theirs, env=ENVIRONMENT | {"TERM": "xterm"}
    ) as process:
        os.close(theirs)
        shown = b""
        while b"summary.json" not in shown:
            assert select.select([ours], [], [], 120)[0]
            shown += os.read(ours, 4096)
    assert process.returncode == 0 and b"[#" in shown and b"\r\033[K" in shown


def test_a_mistake_is_reported_once_on_any_rank_count():
    for override in ("control.left.on=heater4", "time.step=4"):
        one, two = (hpcocp("solve", job("mould"), *sets(override), ranks=n, status=2).stderr for n in (1, 2))
        assert one == two and one.count("\n") == 1 and "mould.toml" in one


def test_help_and_mistakes_need_no_petsc():
    for words, status in ((["--help"], 0), (["solve", job("mould"), "--set", "time.steps=0"], 2), (["solv"], 2)):
        imports = execute([sys.executable, "-X", "importtime", "-m", "hpcocp", *words], status).stderr
        assert "petsc4py" not in imports and "mpi4py" not in imports


def test_a_mesh_in_place_of_a_case_points_to_init():
    assert "init --mesh" in hpcocp("solve", JOBS.parent / "meshes/bracket.msh", status=2).stderr


def test_petsc_options_choose_the_solver_and_misspelt_ones_are_named():
    done = hpcocp("solve", "-ksp_view", job("schemes"), "-pc_type", "jacobi", "-ksp_typo", "-1", ranks=2)
    assert "type: jacobi" in done.stdout and "did not use the options -ksp_typo." in done.stderr
    assert Result("results/schemes").summary["objective"] == approx(0.440569189938, rel=1e-8)


def test_a_solver_that_cannot_solve_is_caught():
    assert "broke down" in hpcocp("solve", job("schemes"), "-ksp_type", "preonly", "-pc_type", "none", status=1).stderr


def test_check_prints_one_object():
    found = json.loads(hpcocp("check", job("mould"), "--json", "--derivatives", *sets("time.steps=4"), ranks=2).stdout)
    assert found["boundaries"]["sides"] == approx(2 * (0.3 + 0.2) * 0.04)
    assert found["derivatives"]["left"]["gradient_order"] == approx(2, abs=0.05)
    assert "region heater2" in hpcocp("check", ROOT / "meshes/bracket.msh").stdout


def test_memory_does_not_grow_with_the_steps():
    peaks = []
    for steps in (100, 1000):
        hpcocp("solve", job("decay"), "-o", steps, *sets("mesh.cells=[80,80]", f"time.steps={steps}", "exact={}"))
        peaks.append(Result(str(steps)).summary["peak_memory_mb"])
    assert peaks[1] - peaks[0] < 15  # one trajectory of the long run has 52 MB


def test_the_study_example_runs_on_sub_communicators():
    lines = execute([*launcher(3), sys.executable, JOBS / "study.py"], timeout=300).stdout.splitlines()
    objectives = [float(line.split()[1]) for line in lines[1:]]
    assert objectives == sorted(objectives, reverse=True) and objectives[2] == approx(586.203, rel=1e-5)


def test_a_foreign_stepper_is_refused_and_an_idle_option_of_ts_is_named():
    for option in (["-ts_type", "beuler"], ["-ts_run_steps", "2"]):
        assert f"{option[0]}: TS runs" in hpcocp("solve", job("schemes"), *option, status=2).stderr
    assert not Path("results").exists()
    done = hpcocp("solve", job("schemes"), "-ts_max_steps", "2", "-ts_monitor")
    assert "-ts_max_steps: has no effect" in done.stderr and "5 TS dt" in done.stdout
    assert "strategy krylov: taken" in done.stdout
