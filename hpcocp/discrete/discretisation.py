"""The grids on which a case is made discrete."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from hpcocp.case.case import Case
from hpcocp.case.schema.safeguards import ANY_GRIDS, Safeguards
from hpcocp.discrete.degree import first_degree, stated_degree
from hpcocp.discrete.time_axis import case_nodes
from hpcocp.errors import InputError
from hpcocp.expr.arrays import Array
from hpcocp.mesh.build import source_of
from hpcocp.mesh.sources import MeshSource
from hpcocp.mesh.sources.file import MeshFile
from hpcocp.mesh.sources.made import MadeMesh
from hpcocp.runtime.team import Team
from hpcocp.stepping.added_nodes import split
from hpcocp.stepping.scheme import midpoints


@dataclass(frozen=True, eq=False)
class Discretisation:
    """A mesh, a degree and time nodes. It is a plain value, from which a Problem builds them."""

    source: MeshSource
    refinements: int  # how often every edge of the source's mesh is halved
    degree: int
    nodes: Array | None = None  # None: those of [time], and more where the data need them
    doublings: int = 0  # of the number of steps in [time]
    safeguards: Safeguards | None = None  # they count only on the grids that they were found for

    @classmethod
    def of(cls, team: Team, case: Case) -> Self:
        """Gives the grids that the case asks for."""
        source = source_of(team, case)
        return cls(source, case.tables.mesh.refine, first_degree(team, case, source))

    @classmethod
    def of_point(cls, team: Team, case: Case, record: dict[str, Any], folder: Path) -> Self:
        """Gives them as the `record` of a restart point in this results `folder` has them."""
        origin = source_of(team, case)
        # A record without a degree is of a run that knew no curves. They would move its nodes, if it has added any.
        has_more_nodes = case.tables.mesh.refine > 0 or stated_degree(case) > 1
        if isinstance(origin, MeshFile) and record.get("straight", "degree" not in record and has_more_nodes):
            origin = replace(origin, is_straight=True)
        source = MadeMesh(folder / record["mesh"], origin) if "mesh" in record else origin
        if "mesh" in record and not team.on_root((folder / record["mesh"]).with_suffix(".h5").is_file):
            raise InputError(f"has lost {record['mesh']}, the mesh of its restart point.", source=str(folder))
        return cls(
            source,
            record.get("refinements", case.tables.mesh.refine),
            record.get("degree", stated_degree(case)),
            np.array(record["nodes"]) if "nodes" in record else case_nodes(case),
            safeguards=Safeguards.of(record["safeguards"]) if "safeguards" in record else case.tables.safeguards,
        )

    def record(self, given: Array | None) -> dict[str, Any]:
        """Gives what a restart point must hold of them. The nodes that are `given` by [time] need no record."""
        record: dict[str, Any] = {"refinements": self.refinements, "degree": self.degree}
        if isinstance(self.source, MadeMesh):
            record["mesh"] = self.source.path.name
        if isinstance(self.source, MeshFile) and self.source.is_straight:
            record["straight"] = True
        if self.nodes is not None and given is not None and not np.array_equal(self.nodes, given):
            record["nodes"] = self.nodes.tolist()
        if self.safeguards:
            record["safeguards"] = self.safeguards.entries
        return record

    def has_space_of(self, other: Self) -> bool:
        return (self.source, self.refinements, self.degree) == (other.source, other.refinements, other.degree)

    def has_nodes_of(self, other: Self) -> bool:
        if self.nodes is None or other.nodes is None:
            return self.nodes is other.nodes and self.doublings == other.doublings
        return np.array_equal(self.nodes, other.nodes)

    @property
    def steps(self) -> int:
        assert self.nodes is not None
        return len(self.nodes) - 1

    def split(self, parts: Array | int) -> Self:
        """Cuts step m into parts[m] equal ones, or all steps alike."""
        assert self.nodes is not None
        return replace(self, nodes=split(self.nodes, np.broadcast_to(parts, self.steps)))

    def with_more_nodes(self, nodes: Array) -> Self:
        """Takes these, among which are its own. Each part of a step keeps that step's safeguards."""
        assert self.nodes is not None and self.safeguards
        guards = self.safeguards
        within = np.searchsorted(self.nodes[1:-1], midpoints(nodes))
        smoothed, damped = (np.flatnonzero(np.isin(within, m)).tolist() for m in (guards.smoothed, guards.damped))
        return replace(self, nodes=nodes, safeguards=guards.changed(grids=ANY_GRIDS, smoothed=smoothed, damped=damped))

    def refined(self, times: int = 1) -> Self:
        """Halves every edge of the mesh."""
        return replace(self, refinements=self.refinements + times)
