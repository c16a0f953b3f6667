"""One command on one results folder: how it begins, resumes, saves and concludes."""

import hashlib
import json
import os
import time
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from petsc4py import PETSc

from hpcocp import __version__
from hpcocp.case.case import Case
from hpcocp.case.fingerprint import as_toml, differences, fingerprint, seen_from
from hpcocp.case.inputs import case_file, files_behind, files_read, is_same_file, refuse_replacing
from hpcocp.case.readout import Readout
from hpcocp.discrete.problem import Problem
from hpcocp.errors import InputError, Interrupted, blame
from hpcocp.expr.arrays import Array
from hpcocp.mesh.sources import made
from hpcocp.output.controls import BEST
from hpcocp.output.files import xdmf
from hpcocp.output.files.accuracy import ACCURACY
from hpcocp.output.files.summary import as_json, blank_summary
from hpcocp.output.result import Result, cut_off_files
from hpcocp.output.results import TABLES
from hpcocp.runtime import machine
from hpcocp.runtime.options import given_options, user_gave
from hpcocp.runtime.team import Team
from hpcocp.store.folder import Folder
from hpcocp.store.ledger import REPORT, RESTART
from hpcocp.store.restart import RestartPoint, Restarts, Stored, checksum
from hpcocp.store.round_meshes import RoundMeshes
from hpcocp.store.survey_runs import SurveyRuns, discard
from hpcocp.studies.iterates import of_controls
from hpcocp.studies.needs import Needs

SUMMARY = "summary.json"
HISTORY = "history.csv"
BANDS = "bands.csv"
WORST_CASES = "worst_cases.csv"
NOMINAL_CONTROL = "nominal_control.csv"
SCENARIOS = "scenarios"  # the key under which a restart point has those of a search for uncertain data
_RESULT_FILES = (SUMMARY, "case.toml", RESTART, *TABLES, BANDS, WORST_CASES, *xdmf.FILES)
FILES = {
    "solve": (*_RESULT_FILES, HISTORY, BEST, NOMINAL_CONTROL),
    "simulate": _RESULT_FILES,
    "converge": (SUMMARY, "case.toml", RESTART, "convergence.json", "convergence.png"),
}


@dataclass(frozen=True)
class Options:
    """What the command line, or a call from Python, says of the folder."""

    output: str | os.PathLike[str] | None = None
    overwrite: bool = False
    resume: bool = False
    scratch: str | os.PathLike[str] | None = None
    started: float | None = None  # by time.monotonic, if before the call


class Run:
    """One command on one folder. Nothing there changes before `begin`."""

    def __init__(self, team: Team, case: Case, command: str, options: Options) -> None:
        if options.overwrite and options.resume:
            raise InputError("--overwrite starts afresh and --resume goes on. Give one of them.", source="command line")
        self.team = team
        self.case = case
        team.units = Readout(case.document)
        self._command = command
        self._options = options
        self._started = options.started or time.monotonic()
        path = Path("results", case.name) if options.output is None else Path(options.output)
        self._files = (*FILES[command], *(made.FILES if case.tables.has_open_mesh and command != "converge" else ()))
        self.folder = Folder(team, path, self._files, options.overwrite or options.resume)
        self.meshes = RoundMeshes(team, self.folder)
        self._saved_mesh: str | None = None  # that of the last restart point
        self.of_rounds: dict[str, Any] = {}  # what restart points hold of the choice of grids
        self.restarts = Restarts(team, self.folder)
        self.scratch = path if options.scratch is None else Path(options.scratch)
        self.problem_keys, self.other_keys = team.on_root(lambda: fingerprint(case, with_starts=case.simulated))
        self.other_keys |= {"accuracy": True} if case.tables.accuracy else {}  # the table may be empty
        self.figures: dict[str, Any] = {}
        self.words: list[str] = []  # the command's own arguments
        self._begun = self._resumed = False
        self._keeps_case = team.on_root(self._is_stored_case)
        team.on_root(self._refuse_replacing_inputs)

    def _is_stored_case(self) -> bool:
        """Tells if the case is the folder's own case.toml. That file then stays as it is.

        A run that goes on may have other settings for the solver, such as more iterations.
        """
        stored = self.folder.path / "case.toml"
        if not is_same_file(case_file(self.case), stored):
            return False
        with suppress(ValueError):  # an editor has saved it in another encoding
            ignored = {"solver": None} if self._options.resume else {}
            before = tomllib.loads(stored.read_text("utf-8"))
            return before | ignored == seen_from(self.case, self.folder.path) | ignored
        return False

    def _refuse_replacing_inputs(self) -> None:
        inputs = files_behind(self.case) if self._keeps_case else files_read(self.case)
        remedy = "Choose another folder with -o, or copy the file elsewhere and read it there."
        refuse_replacing(self.folder.files(), inputs, remedy)

    def resume_from(self, restarts: Restarts) -> RestartPoint | None:
        """Gives the point to go on from, if that is asked for and there is one."""
        point = restarts.latest() if self._options.resume else None
        if point is None:
            return None
        if point.record["command"] != self._command:
            raise self._refusal(f"it holds a run of {point.record['command']}, not {self._command}")
        if changes := differences(point.record["problem"], self.problem_keys):
            more = f"; and {len(changes) - 8} more" if len(changes) > 8 else ""
            raise self._refusal("the problem has changed: " + "; ".join(changes[:8]) + more)
        if point.record.get("rounds", {}).get("asked") and not self.case.tables.accuracy:
            raise self._refusal("its grids were chosen for a table [accuracy], which the case no longer has")
        self._resumed = True
        self._saved_mesh = point.record.get("mesh")
        counts = point.record["counts"]
        if counts["sweeps"] >= self.team.sweeps:
            self.team.sweeps = counts["sweeps"]
            self.team.solves = counts["solves"]
            self._started = (self._options.started or time.monotonic()) - counts["seconds"]
        return point

    def _refusal(self, reason: str) -> InputError:
        remedy = "Undo that, start afresh with --overwrite, or choose another folder with -o."
        return InputError(f"cannot be resumed, as {reason}. {remedy}", source=str(self.folder.path))

    def finished_before(self) -> Result | None:
        """Gives the result, if --resume finds nothing left to do. Results of another problem are never replaced."""
        summary = self.team.on_root(self._old_summary) if self._options.resume else {}
        if not summary:
            return None
        if summary.get("digests", {}).get("problem") != self._digests()["problem"] and not self._resumed:
            raise self._refusal("it holds the results of another problem or command")
        if damaged := self.team.on_root(lambda: cut_off_files(self.folder.path, summary)):
            self.team.listener.note(f"{', '.join(damaged)}: cut off or missing, so the results are written again.")
        elif self.is_accurate(summary) and summary["digests"] == self._digests():
            self.team.listener.note("This run has finished already: nothing to do.")
            return Result(self.folder.path)
        return None

    def is_accurate(self, figures: dict[str, Any]) -> bool:
        """Tells whether the figures of an earlier run meet this one's tolerance."""
        if figures["status"] == "converged":
            solver = self.case.tables.solver
            is_named = solver.given("tolerance") or user_gave("tao_gatol")
            return bool(figures["optimality"] <= solver.tolerance or (figures.get("settled") and not is_named))
        return bool(figures["status"] == "simulated")

    def _old_summary(self) -> dict[str, Any]:
        with suppress(InputError):
            return Result(self.folder.path).summary
        return {}

    def _digests(self) -> dict[str, str]:
        output = {key: value for key, value in self.other_keys.items() if not key.startswith("solver.")}
        parts = {"problem": [self._command, self.problem_keys], "output": output}
        return {name: hashlib.sha256(_canonical(part).encode()).hexdigest()[:16] for name, part in parts.items()}

    def require(self, needs: Needs) -> None:
        """Stops if the memory or the disk will not do. The fields of old results make room for the new ones."""
        team = self.team
        machine.require_memory(team, needs.memory, needs.cause, needs.remedy)
        replaced = team.on_root(lambda: self.folder.size(*xdmf.FILES, finished=not self._resumed))
        results = needs.results - replaced / team.size
        machine.require_disk(team, (self.scratch, needs.scratch), (self.folder.path, results))

    def begin(self, *outdated: str) -> None:
        """Clears the folder. Call it once the case is known to be sound, so that a mistake costs no old results."""
        if not self._begun:
            if not self._resumed:
                self.team.on_root(lambda: self.folder.clear(but=["case.toml"] * self._keeps_case + self.meshes.unsaved))
            self.team.on_root(lambda: self.folder.remove(SUMMARY, REPORT, ACCURACY, *outdated))
            if not self._keeps_case:
                self.team.on_root(lambda: self.folder.write("case.toml", as_toml(self.case, self.folder.path)))
            self._begun = True

    def counts(self) -> dict[str, float]:
        seconds = round(time.monotonic() - self._started, 3)
        return {"sweeps": self.team.sweeps, "solves": self.team.solves, "seconds": seconds}

    def save(
        self, restarts: Restarts, problem: Problem | None, record: dict[str, Any], arrays: dict[str, Stored]
    ) -> None:
        """Writes a restart point, with the grids of the `problem` that its arrays belong to."""
        if problem:
            record = record | problem.discretisation.record(problem.axis.given)
        of_run = {"command": self._command, "problem": self.problem_keys, "counts": self.counts()}
        of_run |= {"rounds": self.of_rounds} if self.of_rounds else {}
        with PETSc.Log.Event("RestartSave"):  # for -log_view
            restarts.save(of_run | record, arrays)
        if self.of_rounds:  # the point before this one is kept too
            self.meshes.keep(self._saved_mesh, record.get("mesh"))
            self._saved_mesh = record.get("mesh")

    def survey_runs(self, problem: Problem, u: Array) -> SurveyRuns:
        """Gives the store for a survey of these controls, in place of the last survey's."""
        controls = [checksum(self.team, stored) for stored in of_controls(problem.controls, u).values()]
        grids = [problem.space.total, problem.discretisation.record(problem.axis.given)]
        subject = self.team.broadcast(json.dumps([__version__, self._digests(), grids, controls]))
        runs = SurveyRuns(self.folder.path / RESTART, subject)
        self.team.on_root(runs.discard_others)
        return runs

    def conclude(self, status: str) -> Result:
        """The summary is written last: if it is there, so is everything that it speaks of."""
        grid = self.case.tables.time
        team = self.team
        if status != "interrupted":
            self.meshes.keep(self._saved_mesh)
            team.on_root(lambda: discard(self.folder.path / RESTART))
        summary = blank_summary() | self.counts() | {"steps": 0} | self.figures
        summary |= {
            "title": self.case.tables.title,
            "time_unit": grid.unit if grid else "s",
            "status": status,
            "ranks": team.size,
            "peak_memory_mb": round(team.max(machine.peak_bytes()) / 2**20, 1),
            "warnings": team.warnings,
            "diagnostics": [diagnostic.record for diagnostic in team.diagnostics],
            "command": [self._command, *self.words, *given_options()],
            "inputs": {key: digest for key, digest in self.problem_keys.items() if key.endswith(".file")},
            "time_columns": self.case.time_columns,
            "digests": self._digests(),
        }

        def write() -> Result:
            paths = (self.folder.path / name for name in self._files if name not in (SUMMARY, "case.toml"))
            summary["files"] = {path.name: path.stat().st_size for path in paths if path.is_file()}
            self.folder.write(SUMMARY, as_json(summary))
            return Result(self.folder.path)

        return team.on_root(write)


def _canonical(value: Any) -> str:
    """2 and 2.0 are the same value."""
    return json.dumps(json.loads(json.dumps(value), parse_int=float), sort_keys=True)


@contextmanager
def running(team: Team, case: Case, command: str, options: Options) -> Iterator[Run]:
    with blame(case.source):
        run = Run(team, case, command, options)
        try:
            yield run
        except Interrupted:
            run.conclude("interrupted")
            raise
