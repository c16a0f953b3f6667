"""Controls that act through other controls: B u = u b(p, t), where parameter controls p move the profile b.

That is not linear in the controls, but it leaves the state alone. So a stage stays one solve with a kept factorisation.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Protocol

from hpcocp.expr.arrays import Array
from hpcocp.expr.formula import ONE, Formula, Variables
from hpcocp.fem.assembly import AtNodes
from hpcocp.fem.separated import Separated
from hpcocp.fem.space import Space


class Profile(Protocol):
    """Gives b, on the owned nodes. The `variables` are the time and the parameter controls. All ranks call together."""

    formulas: Sequence[Formula]  # all through which those act

    def load(self, variables: Variables) -> Array:
        """Gives the load of one unit of the control."""

    def slopes(self, variables: Variables, names: Sequence[str]) -> Array:
        """Gives its derivatives by these parameters, as (name, node)."""


class _Computed(Separated[Array]):
    """A vector that a function makes anew whenever the formulas have changed."""

    def __init__(self, space: Space, formulas: Sequence[Formula], make: Callable[[Variables], Array]) -> None:
        super().__init__(space, [], lambda _space, _parts, variables: make(variables))
        self.rest = [AtNodes(formula, slice(None)) for formula in formulas if formula.changing_symbols]
        if not self.rest:
            self.factors, self.pieces = [ONE], [make({})]


def with_slopes(space: Space, profile: Profile) -> tuple[Separated[Array], dict[str, Separated[Array]]]:
    """Gives b in a form that can be laid along the steps, and its derivative by each parameter control in it."""
    changing = sorted({name for formula in profile.formulas for name in formula.changing_symbols})
    names = [name for name in changing if name != "t"]

    @lru_cache(1)  # the parameters ask one after the other
    def slopes(*values: float) -> Array:
        return profile.slopes(dict(zip(changing, values, strict=True)), names)

    def slope(index: int) -> _Computed:
        return _Computed(space, profile.formulas, lambda at: slopes(*(float(at[name]) for name in changing))[index])

    return _Computed(space, profile.formulas, profile.load), {name: slope(index) for index, name in enumerate(names)}
