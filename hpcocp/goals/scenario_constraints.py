"""One scenario's state constraint as the optimiser sees it, whose team may have ranks that do not hold the scenario."""

from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from hpcocp.expr.arrays import Array
from hpcocp.goals.state_constraints import StateConstraint
from hpcocp.runtime.team import Team


class Outline(NamedTuple):
    """What every rank must know of a constraint."""

    key: str
    kind: str
    weight: float
    times: Array
    total_size: int

    @classmethod
    def of(cls, constraint: StateConstraint) -> Self:
        return cls(constraint.key, constraint.kind, constraint.weight, constraint.times, constraint.total_size)


class ScenarioConstraint(StateConstraint):
    """It has the entries of the scenario's `own` constraint on the ranks that hold that, and none on the others.

    It describes rows, and observes no state. The scenario has the `name`, and the `share` in the objective's mean.
    """

    def __init__(self, team: Team, outline: Outline, own: StateConstraint | None, name: str, share: float) -> None:
        self.own = own
        self.team = team
        self.case_key = outline.key
        self.key = f"{outline.key} (at {name})"
        self.kind = outline.kind
        self.weight = share * outline.weight
        self.centred = outline.kind == "spread"
        self.times = outline.times
        self.total_size = outline.total_size
        self.sides = own.sides if own else np.zeros(0)
        self.size = len(self.sides)
        if own:  # a control in space keeps all ranks in one group, and only its loops look at the place
            self.place = own.place

    def numbers(self) -> Array:
        return self.own.numbers() if self.own else np.zeros(0, int)

    @cached_property
    def neighbours(self) -> sparse.csr_array:
        return self.own.neighbours if self.own else sparse.csr_array((0, 0))

    def offsets(self, node: int) -> Array:
        return self.own.offsets(node) if self.own else np.zeros(0)

    def sizes(self, nodes: slice) -> Array:
        return self.own.sizes(nodes) if self.own else np.zeros((1, 1))
