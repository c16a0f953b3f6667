"""Tells whether a goal's formula has a valley or a ridge between two states, which its values there do not show.

`abs(liquid - 0.5)` is as high before melting as after. But its field differs, and interval arithmetic finds the 0
between. Each goal is looked at in its last step.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hpcocp.functional.reduced import ReducedFunctional, State
from hpcocp.functional.structure import structure_of
from hpcocp.goals.integral import Integral
from hpcocp.goals.state_constraints import StateConstraint
from hpcocp.goals.tracking import Tracking
from hpcocp.stepping.observables import Composed

_DEEP = 1e-3  # of the formula's largest value

Goal = Integral | Tracking | StateConstraint


def objectives_of(reduced: ReducedFunctional) -> list[Goal]:
    structure = reduced.structure
    bounds = [goal for goal in reduced.state_constraints if goal.weight]
    return [*structure.trackings, *structure.integrals, *bounds] if structure else []


class Valleys:
    """Compares other states with `here`, by the formulas of these `goals`."""

    def __init__(self, reduced: ReducedFunctional, goals: Sequence[Goal], here: State) -> None:
        self._reduced = reduced
        seen = ((goal.observable, goal.last_step) for goal in goals if reduced.structure)
        self._formulas = [(of, m) for of, m in seen if isinstance(of, Composed) and of.is_curved]
        self._here = self._variables(here)

    def _variables(self, state: State) -> list[dict[str, Any]]:
        return [of.variables(structure_of(self._reduced).point(state, m)) for of, m in self._formulas]

    def lie_before(self, state: State) -> bool:
        """Tells whether there may be one on the way from here to that state."""
        for (of, _), here, there in zip(self._formulas, self._here, self._variables(state), strict=True):
            low, high = of.between(here, there)
            ends = np.array([of.between(end, end)[0] for end in (here, there)])
            with np.errstate(invalid="ignore"):  # a formula may have no value there
                depths = np.maximum(ends.min(axis=0) - low, high - ends.max(axis=0))
            depth, size = self._reduced.team.max([np.nan_to_num(v).max(initial=0) for v in (depths, np.abs(ends))])
            if depth > _DEEP * size:
                return True
        return False
