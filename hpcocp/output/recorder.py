"""Takes what the results need from the state, one piece of its path at a time, so that a sweep can feed it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hpcocp.case.formula import Array, Formula
from hpcocp.fem.space import Space
from hpcocp.output import errors
from hpcocp.output.probes import Probes
from hpcocp.output.solution import Solution
from hpcocp.output.xdmf import FieldWriter
from hpcocp.stepping.recurrence import Recurrence


def frames(nodes: Array, every: int) -> Array:
    """The time nodes whose fields are written. The last is always among them."""
    return np.unique(np.append(np.arange(0, len(nodes), every), len(nodes) - 1)) if every else np.zeros(0, int)


class Recorder:
    """`tables` is all that it remembers, and is the same on every rank."""

    def __init__(
        self,
        space: Space,
        model: Recurrence,
        solution: Solution,
        probes: Probes,
        exact: Formula | None,
        writer: FieldWriter | None,
        every: int,
    ) -> None:
        self._team, self._model, self._path, self._probes, self._writer = (
            space.team,
            model,
            solution.state,
            probes,
            writer,
        )
        self._nodes = model.scheme.nodes
        self._first_node = np.searchsorted(self._path.piece_of(self._nodes), np.arange(self._path.pieces + 1))
        self._frame_of = {int(node): frame for frame, node in enumerate(frames(self._nodes, every))}
        paths = {"state": solution.stepwise or solution.state} | (
            {"state_dual": solution.state} if solution.stepwise else {}
        )
        everywhere = space.mesh.everywhere
        self._meters = (
            {name: errors.FieldErrors(space, everywhere, exact, p) for name, p in paths.items()} if exact else {}
        )
        self.tables: dict[str, Array] = {
            "range": np.zeros((len(self._nodes), 2)),
            "probes": np.zeros((len(self._nodes), len(model.observables), len(probes.names))),
            **{f"errors.{name}": np.zeros((self._path.pieces, len(errors.KINDS))) for name in self._meters},
        }

    def record(self, piece: int) -> None:
        for node in range(self._first_node[piece], self._first_node[piece + 1]):
            x = self._path.at(self._nodes[node], piece)
            self._record_node(node, {name: field.value(x) for name, field in self._model.observables.items()})
        for name, meter in self._meters.items():
            self.tables[f"errors.{name}"][piece] = meter.row(piece)

    def _record_node(self, node: int, fields: Mapping[str, Array]) -> None:
        state = fields["state"]
        self.tables["range"][node] = self._team.max([-state.min(initial=np.inf), state.max(initial=-np.inf)]) * (-1, 1)
        if self._probes.names:
            self.tables["probes"][node] = self._team.sum(
                [self._probes.sample.matrix @ field for field in fields.values()]
            )
        if self._writer and node in self._frame_of:
            for name, field in fields.items():
                self._writer.write(name, self._frame_of[node], field)

    def probe_columns(self) -> dict[str, Array]:
        columns = {"t": self._nodes}
        for probe, name in enumerate(self._probes.names):
            for index, field in enumerate(self._model.observables):
                columns[name if field == "state" else f"{name}.{field}"] = self.tables["probes"][:, index, probe]
        return columns

    def errors(self) -> dict[str, Array]:
        return {name: errors.totals(self.tables[f"errors.{name}"]) for name in self._meters}

    def summary(self) -> dict[str, Any]:
        return {
            "state": {"min": self.tables["range"][:, 0].min(), "max": self.tables["range"][:, 1].max()},
            "probes": dict(zip(self._probes.names, self.tables["probes"][-1, 0], strict=True)),
        }
