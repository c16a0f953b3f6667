"""An optimisation's history, which goes to the restart points, to history.csv, to the summary and to the log."""

from typing import Any

from hpcocp.discrete.problem import Problem
from hpcocp.output.files.tables import as_csv
from hpcocp.store.raw import naming
from hpcocp.store.restart import Restarts, Stored
from hpcocp.studies.run import HISTORY, Run

COLUMNS = ("iteration", "objective", "optimality", "sweeps", "seconds")


class History:
    """It goes on from the `record` of a restart point. With `quiet`, it stays in the restart points."""

    def __init__(self, run: Run, problem: Problem, restarts: Restarts, record: dict[str, Any], quiet: bool) -> None:
        self._run = run
        self._problem = problem
        self._restarts = restarts
        self.quiet = quiet
        self.rows: list[list[float]] = record.get("history", [])
        self.strategies: list[dict[str, Any]] = record.get("strategies", [])

    def begin(self) -> None:
        self._run.figures["strategies"] = self.strategies
        if not self.quiet:
            self._run.team.on_root(lambda: self._run.folder.write(HISTORY, as_csv([COLUMNS, *self.rows])))

    def note(self, objective: float, optimality: float, **more: Any) -> None:
        """Sets the summary's figures."""
        iterations = len(self.rows) - 1
        self._run.figures |= {"objective": objective, "optimality": optimality, "iterations": iterations, **more}

    def commit(
        self, terms: dict[str, float], optimality: float, record: dict[str, Any], arrays: dict[str, Stored]
    ) -> None:
        """Adds a row, and saves a restart point that also holds `record` and `arrays`."""
        counts = self._run.counts()
        objective = sum(terms.values())
        row = [len(self.rows), objective, optimality, counts["sweeps"], counts["seconds"]]
        self.rows.append(row)
        self.save(record, arrays)
        self.note(objective, optimality, objective_terms=terms)
        if not self.quiet:
            self._run.team.on_root(lambda: self._append(row))
            self._run.team.listener.iteration(dict(zip(COLUMNS, row, strict=True)))

    def save(self, record: dict[str, Any], arrays: dict[str, Stored]) -> None:
        """Saves a restart point without adding a row."""
        record = {"history": self.rows, "strategies": self.strategies, **record}
        self._run.save(self._restarts, self._problem, record, arrays)

    def _append(self, row: list[float]) -> None:
        with naming(path := self._run.folder.path / HISTORY), path.open("ab", buffering=0) as file:
            file.write(as_csv([row]).encode())
