"""Controls that act through other controls: B u = u b(p, t), where parameter controls p move the profile b.

That is not linear in the controls, but it leaves the state alone. So a stage stays one solve with a kept factorisation.
"""

from collections.abc import Callable, Sequence
from typing import Protocol

from hpcocp.expr.arrays import Array
from hpcocp.expr.formula import ONE, Formula, Variables
from hpcocp.fem.assembly import AtNodes
from hpcocp.fem.separated import Course, Separated, Timeline
from hpcocp.fem.space import Space


class Profile(Protocol):
    """Gives b, on the owned nodes. The `variables` are the time and the parameter controls. All ranks call together."""

    formulas: Sequence[Formula]  # all through which those act

    def load(self, variables: Variables) -> Array:
        """Gives the load of one unit of the control."""

    def slopes(self, variables: Variables, names: Sequence[str]) -> Array:
        """Gives its derivatives by these parameters, as (name, node)."""


class Computed(Separated[Array]):
    """An array that a function makes anew whenever the formulas have changed."""

    def __init__(self, space: Space, formulas: Sequence[Formula], make: Callable[[Variables], Array]) -> None:
        super().__init__(space, [], lambda _space, _parts, variables: make(variables))
        self.rest = [AtNodes(formula, slice(None)) for formula in formulas if formula.changing_symbols]
        if not self.rest:
            self.factors, self.pieces = [ONE], [make({})]


class _Row(Timeline[Array]):
    """One row of a timeline of tables."""

    def __init__(self, tables: Timeline[Array], row: int) -> None:
        self.source = tables.source
        self._tables = tables
        self._row = row

    def terms(self, index: int, scale: float = 1.0) -> list[tuple[float, Array]]:
        return [(coefficient, table[self._row]) for coefficient, table in self._tables.terms(index, scale)]


class Slopes:
    """A profile's derivatives by the parameter controls in it. They are made together."""

    def __init__(self, space: Space, profile: Profile, names: Sequence[str]) -> None:
        self._names = names
        self._tables = Computed(space, profile.formulas, lambda variables: profile.slopes(variables, names))

    def along(self, course: Course) -> dict[str, Timeline[Array]]:
        tables = self._tables.along(course)
        return {name: _Row(tables, row) for row, name in enumerate(self._names)}


def slopes_of(space: Space, profile: Profile) -> Slopes | None:
    """Gives None for a profile that no parameter control moves."""
    names = {name for formula in profile.formulas for name in formula.changing_symbols} - {"t"}
    return Slopes(space, profile, sorted(names)) if names else None
