"""Tells which cells are active. Each integral is split by phase, and each part is switched on by a factor in time."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from hpcocp.errors import InputError
from hpcocp.expr.arrays import Array
from hpcocp.expr.formula import ONE, ZERO, Formula, apply, symbol
from hpcocp.fem.assembly import Integrand
from hpcocp.fem.forms import Jump
from hpcocp.fem.space import Space
from hpcocp.mesh.mesh import Patch
from hpcocp.mesh.phases import Phases
from hpcocp.physics.activation.clock import Clock

_AFTER = 1e-10  # of the run: the time at which a phase begins still belongs to the one before
_TIME = symbol("t")


class Activation:
    """The phases of a case on its space. Without [[stage]] entries there is one phase, and nothing changes."""

    def __init__(self, space: Space, phases: Phases, clock: Clock) -> None:
        self._space = space
        self.phases = phases
        self.count = phases.count
        self.edges = clock.edges
        self.starts = clock.nominal_edges[: self.count]
        self._after = _AFTER * clock.nominal_edges[-1]

    def since(self, phase: int, t: Formula = _TIME) -> Formula:
        """Gives the formula that is 1 from that phase on, and 0 before."""
        if phase in (0, self.count):
            return ZERO if phase else ONE
        return apply(">", t, self.starts[phase] + self._after)

    def at(self, t: float) -> int:
        """Gives the phase at that time."""
        return int(np.searchsorted(self.starts[1:] + self._after, t))

    def parts(self, integrand: Integrand) -> Iterator[tuple[Integrand, Formula]]:
        """Gives the integrand on each part of its patch, with that part's factor in time."""
        if self.count == 1:
            yield integrand, ONE
            return
        patch = integrand.patch
        form = integrand.form
        for first, last, members in self.phases.groups(patch, joined=isinstance(form, Jump)):
            part_form = Jump(form.opposite[members]) if isinstance(form, Jump) else form
            part = replace(integrand, patch=Patch(patch.kind, patch.members[members]), form=part_form)
            yield part, self.since(first) - self.since(last)

    def switched(self, integrands: Sequence[Integrand]) -> list[Integrand]:
        """Gives the parts of these integrands, each times its factor."""
        return [
            part if there == ONE else replace(part, formula=(part.formula * there).labelled(part.formula.key))
            for integrand in integrands
            for part, there in self.parts(integrand)
        ]

    def part(self, patch: Patch, phase: int) -> Patch:
        """Gives the members that are activated in that phase."""
        return Patch(patch.kind, patch.members[self.phases.spans(patch)[0] == phase])

    def of_nodes(self, patch: Patch) -> Array:
        """For each owned node, it gives the first phase in which a member of the patch has it; `count` if none does."""
        first = np.full(self._space.size, self.count)
        for phase in reversed(range(self.count)):
            first[self._space.owned_nodes(self.part(patch, phase))] = phase
        return first

    @cached_property
    def of_all_nodes(self) -> Array:
        return self.of_nodes(self._space.mesh.everywhere) if self.count > 1 else np.zeros(self._space.size, int)

    def of_rows(self, rows: sparse.csr_array) -> Array:
        """For sums of nodes, such as probes, it gives the first phase in which all that they see is there."""
        seen = abs(rows) > 1e-9
        local = (seen * self.of_all_nodes).max(axis=1).toarray().ravel() if rows.nnz else np.zeros(rows.shape[0], int)
        return np.asarray(self._space.team.max(local))

    def factor(self, phase: Formula) -> Formula:
        """Gives 1 once the `phase`, a formula in space, has begun, and 0 before."""
        return sum((apply("<", apply("abs", phase - i), 0.5) * self.since(i) for i in range(self.count)), ZERO)

    def refuse_changing(self, key: str, patch: Patch, what: str) -> None:
        first, last = self.phases.spans(patch)
        if self.count > 1 and self._space.team.any((first > 0) | (last < self.count)):
            raise InputError(f"{key}: {what} cannot act where a stage arrives, or on the faces that it covers.")
