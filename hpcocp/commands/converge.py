"""The converge command: the case on ever finer grids, with the orders that they show."""

import io
import json
import math
from dataclasses import replace
from typing import Any, NamedTuple

from hpcocp.case.case import Case
from hpcocp.case.load import load_case
from hpcocp.diagnostics import Code
from hpcocp.discrete.discretisation import Discretisation
from hpcocp.discrete.methods import method_to_solve
from hpcocp.discrete.problem import Problem
from hpcocp.errors import InputError
from hpcocp.output.comparison import Comparison
from hpcocp.output.files.summary import as_json, plain
from hpcocp.output.result import Result
from hpcocp.runtime.team import Team
from hpcocp.stepping.solution import Solution
from hpcocp.store.restart import Restarts
from hpcocp.studies import needs
from hpcocp.studies.accuracy.rounds import Round, in_rounds
from hpcocp.studies.optimisation import Optimisation
from hpcocp.studies.replay import first_controls
from hpcocp.studies.run import Options, Run, running
from hpcocp.studies.run_rounds import take_on

Row = dict[str, Any]


class _Solved(NamedTuple):
    """One refinement with its solution, and its row without the errors."""

    problem: Problem
    solution: Solution
    row: Row


def converge(team: Team, case: Case, options: Options, direction: str, levels: int) -> tuple[Result, list[Row]]:
    with running(team, case, "converge", options) as run:
        run.words = ["--in", direction, "--levels", str(levels)]
        study = _Study(run, direction, levels)
        if result := run.finished_before():
            return result, team.on_root(lambda: json.loads((run.folder.path / "convergence.json").read_text()))
        rows = _with_orders(study.rows())

        def write() -> None:
            run.folder.write("convergence.json", as_json(rows))
            run.folder.write("convergence.png", _plot(rows, direction))

        team.on_root(write)
        failed = [row for row in rows if row["status"] not in ("converged", "simulated")]
        kept = ("dimension", "axisymmetric", "scale", "scheme", "steps", "unknowns", "objective")
        run.figures = {key: (run.figures | rows[-1]).get(key) for key in kept}
        run.figures["optimality"] = max(row["optimality"] or 0 for row in rows)
        if failed:
            run.figures["reason"] = f"on level {rows.index(failed[0]) + 1}, {failed[0]['reason']}"
        return run.conclude((failed or rows)[0]["status"]), rows


def _refuse_finest(case: Case, in_time: int, in_space: int) -> None:
    """Refuses what a case could not ask for itself, so that no work is lost on the coarser grids."""
    time = case.tables.time
    finest = {"mesh.refine": case.tables.mesh.refine + in_space}
    if in_time and time:
        if time.steps == "auto":
            raise InputError(
                'time.steps: converge halves a given number of steps, which is not left out or "auto". Give one.'
            )
        finest["time.steps"] = time.steps * 2**in_time
    load_case(case, finest)


class _Study:
    """A row for each refinement. Each has restart points of its own, and the study's hold the finished rows."""

    def __init__(self, run: Run, direction: str, count: int) -> None:
        self._run = run
        self._team = run.team
        tables = run.case.tables
        if tables.uncertain:
            raise InputError(
                "uncertain: converge refines the grids for one set of data, and would not see the worst cases. Leave "
                "the table out, or run `hpcocp verify` on a result that has it."
            )
        self._last = count - 1
        self._in_time = direction != "space"
        self._in_space = direction != "time"
        if self._in_time and tables.time is None:
            raise InputError(
                f"time: the case is stationary, so it cannot be refined with --in {direction}. Use --in space."
            )
        _refuse_finest(run.case, self._in_time * self._last, self._in_space * self._last)
        if tables.accuracy:
            run.team.warn(Code.NO_EFFECT, "accuracy: has no effect, as converge halves the grids that it starts from.")
        self._case = load_case(run.case, {"output.every": 0})
        if run.case.unknowns:
            method_to_solve(run.case)
        run.problem_keys["--in"] = direction
        run.other_keys["--levels"] = count
        exact = tables.exact
        self._has_exact = bool(exact.state or (tables.control and (exact.adjoint or exact.control)))
        # What a finished row depends on, beyond the problem.
        self._basis = {key: value for key, value in run.other_keys.items() if key.startswith("exact.")}
        self._basis["finest"] = None if self._has_exact else count
        point = run.resume_from(run.restarts)
        kept = point.record["rows"] if point and point.record["basis"] == self._basis else {}
        self._rows: dict[str, Row] = {index: row for index, row in kept.items() if run.is_accurate(row)}
        self._resumed = point is not None
        self._finest: _Solved | None = None

    def rows(self) -> list[Row]:
        """Without an exact solution the finest grids come first, as the others are measured against them."""
        last = self._last
        missing = [index for index in range(last + 1) if str(index) not in self._rows]
        pending = missing if self._has_exact or not missing else list(dict.fromkeys([last, *missing]))

        def following(before: Discretisation) -> Round | None:
            if not pending:
                return None
            return Round(self._grids_of(pending[0], before), f"level {pending[0] + 1} of {last + 1}: ")

        if pending:
            start = replace(Discretisation.of(self._team, self._case), safeguards=self._case.tables.safeguards)
            if pending[0] != max(pending):
                self._require(self._grids_of(max(pending), start))
            first = following(start)
            assert first
            in_rounds(self._team, first, lambda planned, _: self._measure(planned, pending.pop(0)), following)
        if self._finest and last in missing:
            self._add(last, self._finest.row, dict.fromkeys(self._rows["0"]["errors"]))
        return [self._rows[str(index)] for index in range(last + 1)]

    def _grids_of(self, index: int, other: Discretisation) -> Discretisation:
        refinements = self._case.tables.mesh.refine + self._in_space * index
        return replace(other, refinements=refinements, nodes=None, doublings=self._in_time * index)

    def _require(self, finest: Discretisation) -> None:
        """Refuses grids that are too large for the machine, before any work on the coarser ones."""
        with self._team.scope(), self._team.quietly():
            problem = Problem(self._team, self._case, finest, lean=True)
            self._run.require(needs.estimate(problem, optimising=not self._case.simulated))

    def _measure(self, planned: Round, index: int) -> Discretisation:
        """Solves on one refinement and adds its row, or keeps it as the reference. Gives the grids that it took."""
        if index == self._last and not self._has_exact:
            self._finest = self._solve(planned, index)
            return self._finest.problem.discretisation
        with self._team.scope():
            problem, solution, row = self._solve(planned, index)
            if finest := self._finest:
                comparison = Comparison(finest.problem.space, finest.problem.controls, finest.solution, problem.space)
                errors = comparison.distances(solution, problem.controls)
            else:
                results = problem.results(solution, None)
                results.replay()
                errors = results.finish()["errors"]
        self._add(index, row, errors)
        return problem.discretisation

    def _add(self, index: int, row: Row, errors: dict[str, Any]) -> None:
        self._rows[str(index)] = plain(row | {"errors": errors})
        self._save()

    def _save(self) -> None:
        self._run.save(self._run.restarts, None, {"rows": self._rows, "basis": self._basis}, {})

    def _solve(self, planned: Round, index: int) -> _Solved:
        run = self._run
        problem = take_on(run, self._case, planned)
        run.begin("convergence.json", "convergence.png")
        self._save()
        row: Row = {"steps": problem.scheme.intervals, "unknowns": problem.space.total}
        if not problem.controls.blocks:
            reduced = problem.reduced(run.scratch, constrained=True)
            u = first_controls(problem)
            state, objective = reduced.measure(u)
            row |= {"objective": objective, "optimality": None, "status": "simulated"}
            return _Solved(problem, reduced.solution(state), row)
        restarts = Restarts(self._team, run.folder, f"level{index}-")
        point = run.resume_from(restarts) if self._resumed else None
        optimisation = Optimisation(run, problem, restarts, point, quiet=True)
        solution = optimisation.solve()
        keys = ("unknowns", "objective", "optimality", "gap", "iterations", "reason")
        row |= {key: run.figures.pop(key) for key in keys if key in run.figures}
        return _Solved(problem, solution, row | {"status": optimisation.status})


def _with_orders(rows: list[Row], round_off: float = 1e-12) -> list[Row]:
    """Adds the orders to rows whose grids each halve the one before.

    The objective's needs no exact value: with J_k = J + C 2^(-p k), its changes from level to level fall by 2^p.
    """

    def order(coarse: float | None, fine: float | None) -> float | None:
        return math.log2(coarse / fine) if coarse and fine and coarse / fine > 0 else None

    def change(level: int) -> float | None:
        difference: float = rows[level]["objective"] - rows[level - 1]["objective"]
        return difference if level and abs(difference) > round_off * abs(rows[level]["objective"]) else None

    def orders(level: int) -> Row:
        of_errors = {key: order(rows[level - 1]["errors"][key], error) for key, error in rows[level]["errors"].items()}
        return {"orders": of_errors, "objective_order": order(change(level - 1), change(level))}

    return [row | orders(level) if level else row for level, row in enumerate(rows)]


def _plot(rows: list[Row], direction: str) -> bytes:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 4.4), layout="constrained")
    axes = figure.subplots()
    for key, marker in zip(rows[0]["errors"], "osD^v<>", strict=False):
        known = [(refinement, row["errors"][key]) for refinement, row in enumerate(rows) if row["errors"][key]]
        orders = [row["orders"][key] for row in rows[1:] if row["orders"][key] is not None]
        if known:
            label = f"{key} (last order {orders[-1]:.2f})" if orders else key
            axes.semilogy(*zip(*known, strict=True), marker=marker, fillstyle="none", label=label)
    counts = {"time": ["steps"], "space": ["unknowns"], "both": ["steps", "unknowns"]}[direction]
    axes.set_xticks(range(len(rows)), ["\n".join(f"{row[count]:,}" for count in counts) for row in rows])
    axes.set(xlabel=" and ".join(counts), ylabel="L2 error")
    axes.grid(alpha=0.3)
    if axes.lines:
        axes.legend()
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=120)
    return image.getvalue()
