"""Writes a solution's files and gathers its figures."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hpcocp.case.formula import Array
from hpcocp.case.tables import CaseTables
from hpcocp.control.limits import Limit
from hpcocp.control.space import Controls
from hpcocp.fem.space import Space
from hpcocp.output import errors, xdmf
from hpcocp.output.probes import Probes
from hpcocp.output.recorder import Recorder, frames
from hpcocp.output.summary import control_summary, error_summary
from hpcocp.output.tables import table_text
from hpcocp.stepping.recurrence import Recurrence
from hpcocp.stepping.solution import Solution
from hpcocp.store.folder import Folder


class Results:
    """Without a folder it writes nothing. Feed `recorder` every piece of the state, or `replay` them; then `finish`."""

    def __init__(
        self,
        tables: CaseTables,
        space: Space,
        model: Recurrence,
        controls: Controls,
        probes: Probes,
        limits: Sequence[Limit],
        solution: Solution,
        folder: Folder | None,
        offsets: Array | None = None,
    ) -> None:
        self._team, self._space, self._controls, self._solution = space.team, space, controls, solution
        self._exact, self._folder, self._end = tables.exact, folder, model.scheme.nodes[-1]
        self._times = model.scheme.nodes[frames(model.scheme.nodes, tables.output.every)]
        names = [
            *model.observables,
            *["adjoint"] * bool(solution.adjoint),
            *(b.name for b in controls.blocks if b.vertices),
        ]
        self.writer = (
            xdmf.FieldWriter(folder, space, self._times, names, offsets) if folder and len(self._times) else None
        )
        self.recorder = Recorder(
            space,
            model,
            solution,
            probes,
            limits,
            tables.exact.state,
            self.writer,
            tables.output.every,
            [pipe.name for pipe in tables.pipe],
        )

    def replay(self) -> None:
        for piece in range(pieces := self._solution.state.pieces):
            self.recorder.record(piece)
            self._team.listener.step("results", piece + 1, pieces)
            self._team.stop_if_asked()

    def finish(self) -> dict[str, Any]:
        figures = self.recorder.summary() | error_summary(self._errors())
        figures["errors"] |= self._solution.errors
        figures["controls"] = control_summary(self._controls, self._solution.controls)
        if self.writer:
            self._write_other_fields(self.writer)
            self.writer.publish()
        if self._folder:
            tables = {
                "probes.csv": self.recorder.probe_columns(),
                "control.csv": self._control_columns(),
                "constraints.csv": self.recorder.limit_columns(),
            }
            self._team.on_root(lambda: self._write_tables(tables))
        return figures

    def _write_other_fields(self, writer: xdmf.FieldWriter) -> None:
        values, adjoint = self._solution.controls, self._solution.adjoint
        fields = {
            b.name: errors.control_field(b, values[b.name], self._end) for b in self._controls.blocks if b.vertices
        }
        for frame, t in enumerate(self._times.tolist()):
            if adjoint:
                writer.write("adjoint", frame, adjoint.at(t))
            for name, field in fields.items():
                writer.write(name, frame, field(t))
            self._team.stop_if_asked()

    def _control_columns(self) -> dict[str, Array]:
        """Where controls are held at different times, each is interpolated at the times of the others."""
        blocks = [block for block in self._controls.blocks if block.table.varies == "time"]
        times = np.unique(np.concatenate([block.times for block in blocks] or [np.zeros(1)]))
        return {"t": times} | {b.name: np.interp(times, b.times, self._solution.controls[b.name][:, 0]) for b in blocks}

    def _write_tables(self, tables: Mapping[str, Mapping[str, Array]]) -> None:
        assert self._folder
        if not self.writer:
            self._folder.remove(*xdmf.FILES)
        for name, columns in tables.items():
            if len(columns) > 1:
                self._folder.write(name, table_text(columns))
            else:
                self._folder.remove(name)

    def _errors(self) -> dict[str, Array]:
        found, exact, solution = self.recorder.errors(), self._exact, self._solution
        if exact.adjoint and solution.adjoint:
            everywhere = self._space.mesh.everywhere
            found["adjoint"] = errors.FieldErrors(self._space, everywhere, exact.adjoint, solution.adjoint).totals()
        if exact.control and solution.unclipped:
            blocks = {block.name: block for block in self._controls.blocks}
            formulas = exact.control if isinstance(exact.control, dict) else dict.fromkeys(blocks, exact.control)
            rows = np.array(
                [errors.control_errors(blocks[n], f, solution.unclipped[n], self._end) for n, f in formulas.items()]
            )
            found["control"] = np.append(np.linalg.norm(rows[:, :-1], axis=0), rows[:, -1].max())
        return found
