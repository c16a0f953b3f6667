"""Writes a solution's files and gathers its figures."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from hpcocp.case.case import Case
from hpcocp.case.schema.values import DISPLACEMENTS
from hpcocp.control.block import ControlBlock
from hpcocp.expr.arrays import Array
from hpcocp.mesh.sources import MeshSource
from hpcocp.output.controls import BEST, FoundControls, best_case, sigma_field
from hpcocp.output.files import xdmf
from hpcocp.output.files.summary import error_summary
from hpcocp.output.files.tables import table_text
from hpcocp.output.made_mesh import on_made_mesh, write_made_mesh
from hpcocp.output.recorders import errors
from hpcocp.output.recorders.misfit import Measurements
from hpcocp.output.recorders.recorder import Recorder, Watched, frames
from hpcocp.stepping.recurrence import opening_values
from hpcocp.stepping.solution import Solution
from hpcocp.store.folder import Folder

_OF_CONTROLS = ("control.csv", "bounds.csv", "schedule.csv", "recipes.csv", "uncertainty.csv")
_OF_THE_STATE = ("probes.csv", "range.csv", "sets.csv", "tracking.csv", "constraints.csv", "measurements.csv")
TABLES = (*_OF_CONTROLS, *_OF_THE_STATE)


def _on_nodes(time: Mapping[str, Any], nodes: Array) -> dict[str, Any]:
    """Gives the table [time] with these nodes. Any other number of steps then has the same grading."""
    table = {key: value for key, value in time.items() if key not in ("tolerance", "grading")}
    table["steps"] = len(nodes) - 1
    is_even = np.allclose(np.diff(nodes), nodes[1], rtol=1e-9, atol=0)
    return table if is_even else table | {"grading": (nodes / nodes[-1]).tolist()}


@dataclass(eq=False)
class Results:
    """Feed its `recorder` every piece of the state, or `replay` them; then `finish`. It writes only with a folder."""

    case: Case
    watched: Watched
    blocks: Sequence[ControlBlock]
    solution: Solution
    folder: Folder | None
    offsets: Array | None = None  # of the fields in an unfinished file
    made_from: MeshSource | None = None  # the mesh's source, if hpcocp made the mesh

    def __post_init__(self) -> None:
        stepper = self.watched.recurrence.stepper
        tables = self.case.tables
        nodes = stepper.scheme.nodes
        self._in_space = [block for block in self.blocks if block.vertices]
        self._team = self.watched.space.team
        self._end = nodes[-1]
        self._times = nodes[frames(nodes, tables.output.every)]
        names = [name for name in stepper.outputs if not (tables.mechanics and name in DISPLACEMENTS)]
        names += ["present"] if stepper.arrivals else []
        names += ["adjoint"] if self.solution.adjoint else []
        names += [block.name for block in self._in_space]
        names += [f"{block.name}.sigma" for block in self._in_space if self.solution.uncertainty]
        self.writer = None
        if self.folder and len(self._times):
            times = self.watched.true(self._times)
            self.writer = xdmf.FieldWriter(self.folder, self.watched.space, times, names, self.offsets, tables)
        self.recorder = Recorder(tables, self.watched, self.solution, self.writer)

    def replay(self) -> None:
        for piece in range(pieces := self.solution.state.pieces):
            self.recorder.record(piece)
            self._team.listener.step("results", piece + 1, pieces)
            self._team.stop_if_asked()

    def finish(self) -> dict[str, Any]:
        figures: dict[str, Any] = self.recorder.summary() | error_summary(self._errors())
        figures["errors"] |= self.solution.errors
        controls = FoundControls(self.blocks, self.solution.controls | self.recorder.driven())
        figures["controls"] = controls.summary()
        optimised = list(self.solution.controls) if self.solution.adjoint else []
        measurements = Measurements(self.case, self.recorder.misfits)
        figures["measurements"] = measurements.summary()
        sigmas = {}
        if uncertainty := self.solution.uncertainty:
            figures["correlations"] = uncertainty.correlations
            sigmas = uncertainty.sigmas
            for name in figures["correlations"]:
                figures["controls"][name]["sigma"] = sigmas[name][0, 0]
        for doubt in self.recorder.doubts():
            self._team.warn(*doubt)
        if self.writer:
            self._write_other_fields(self.writer, controls)
            self.writer.publish()
        if folder := self.folder:
            if self.made_from:
                write_made_mesh(folder, self.watched.space.mesh, self.made_from)
            tables = {
                "control.csv": controls.step_columns(self.watched.true),
                "schedule.csv": controls.knot_columns(),
                "uncertainty.csv": controls.sigma_columns(sigmas),
                "measurements.csv": measurements.columns(),
                "bounds.csv": controls.bound_columns(),
                "recipes.csv": self._recipes(),
                **self.recorder.columns(),
            }
            self._team.on_root(lambda: self._write_tables(folder, tables))
            if optimised:
                self._write_case(folder, controls)
        return figures

    def write_best(self, folder: Folder) -> None:
        """Writes best.toml and the files that it names, and no more. No step need be recorded for that."""
        values = self.solution.controls
        found = FoundControls([block for block in self.blocks if block.name in values], values)
        if len(columns := found.step_columns(self.watched.true)) > 1:
            self._team.on_root(lambda: folder.write("control.csv", table_text(columns)))
        if self.made_from:
            write_made_mesh(folder, self.watched.space.mesh, self.made_from)
        self._write_case(folder, FoundControls(self.blocks, values | self.recorder.driven()))

    def _write_case(self, folder: Folder, controls: FoundControls) -> None:
        openings = opening_values(self.watched.recurrence)
        best = partial(best_case, self._as_solved(folder), controls, openings, folder.path)
        self._team.on_root(lambda: folder.write(BEST, best()))

    def _as_solved(self, folder: Folder) -> Case:
        """Gives the case with the grids and the safeguards of this run, so that a replay has its numbers."""
        space = self.watched.space
        document = on_made_mesh(self.case, folder.path, space.mesh.scale) if self.made_from else self.case.document
        document = {key: table for key, table in document.items() if key not in ("safeguards", "accuracy")}
        if self.case.tables.has_open_mesh or space.mesh.part.bulges is not None:
            document["mesh"] = document["mesh"] | {"degree": space.degree}
        if self.case.tables.has_open_steps or self.case.recipes:
            document["time"] = _on_nodes(document["time"], self.watched.recurrence.stepper.scheme.nodes)
        if entries := self.watched.recurrence.stepper.model.setting.safeguards.entries:
            document["safeguards"] = entries
        return replace(self.case, document=document)

    def _write_other_fields(self, writer: xdmf.FieldWriter, controls: FoundControls) -> None:
        adjoint = self.solution.adjoint
        fields = {b.name: errors.control_field(b, controls.by_step(b), self._end, by_step=True) for b in self._in_space}
        if uncertainty := self.solution.uncertainty:
            fields |= {f"{b.name}.sigma": partial(sigma_field, b, uncertainty.sigmas[b.name]) for b in self._in_space}
        for frame, t in enumerate(self._times.tolist()):
            if adjoint:
                writer.write("adjoint", frame, adjoint.at(t))
            for name, field in fields.items():
                writer.write(name, frame, field(t))
            self._team.stop_if_asked()

    def _recipes(self, just: float = 1e-9) -> dict[str, Array]:
        """Gives each recipe at the time nodes, and `just` before and after each corner, where it may jump."""
        case = self.case
        if not case.recipes:
            return {}
        numbers = {name: self.solution.controls[name][0, 0] for name in case.numbers}
        nodes = self.watched.true_nodes
        corners = [time.evaluate(numbers) for recipe in case.recipes for time in recipe.times]
        times = np.union1d(nodes, np.add.outer(corners, [-just * nodes[-1], just * nodes[-1]]).clip(0, nodes[-1]))
        columns = {"t": times}
        for name in (recipe.key.removeprefix("parameters.") for recipe in case.recipes):
            if name in case.parameters and case.parameters[name].symbols <= {"t", *numbers}:
                columns[name] = np.broadcast_to(case.parameters[name].evaluate(numbers | {"t": times}), times.shape)
        return columns

    def _write_tables(self, folder: Folder, tables: Mapping[str, Mapping[str, Array]]) -> None:
        if not self.writer:
            folder.remove(*xdmf.FILES)
        for name, columns in tables.items():
            if len(columns) > 1:
                folder.write(name, table_text(columns))
            else:
                folder.remove(name)

    def _errors(self) -> dict[str, Array]:
        by_field = self.recorder.errors()
        exact = self.case.tables.exact
        solution = self.solution
        if exact.adjoint and solution.adjoint:
            space = self.watched.space
            meter = errors.FieldErrors(space, space.mesh.everywhere, exact.adjoint, solution.adjoint)
            by_field["adjoint"] = meter.totals()
        if exact.control and solution.unclipped:
            blocks = {block.name: block for block in self.blocks}
            formulas = exact.control if isinstance(exact.control, dict) else dict.fromkeys(blocks, exact.control)
            each = (errors.control_errors(blocks[n], f, solution.unclipped[n], self._end) for n, f in formulas.items())
            rows = np.array(list(each))
            by_field["control"] = np.append(np.linalg.norm(rows[:, :-1], axis=0), rows[:, -1].max())
        return by_field
