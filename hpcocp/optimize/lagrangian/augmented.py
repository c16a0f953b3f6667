"""The augmented Lagrangian of the state constraints,

    objective + sum of (max(0, multiplier + stiffness * c)^2 - multiplier^2) / (2 stiffness).

Its gradient is the Lagrangian's with the shifted multipliers max(0, multiplier + stiffness * c), and its Hessian has
the curvature of the excesses c that bind.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.functional.reduced import Iterate, ReducedFunctional, State
from hpcocp.goals.multipliers import Multipliers


@dataclass(frozen=True)
class Augmented:
    """There is a stiffness for each state constraint, and multipliers for each or for none.

    If it is `held`, the excesses that bind are those that have multipliers, whatever the sign of the shifted ones.
    """

    reduced: ReducedFunctional
    multipliers: Sequence[Multipliers]
    stiffnesses: Sequence[float]
    held: bool = False

    def shifted(self, state: State) -> tuple[list[Multipliers], float]:
        """Gives the shifted multipliers, and the sum that adds to the objective."""
        shifted = []
        penalty = 0.0
        for index, (excess, stiffness) in enumerate(zip(state.excesses, self.stiffnesses, strict=True)):
            table = excess.blank()
            for nodes in table.blocks() if stiffness else ():
                old = self.multipliers[index].table.read(nodes) if self.multipliers else 0.0
                new = old + stiffness * excess.table.read(nodes)
                new = np.where(old > 0 if self.held else new > 0, new, 0)
                penalty += float(np.sum((new - old) * (new + old))) / (2 * stiffness)
                table.write(nodes.start, new)
            shifted.append(Multipliers(excess.constraint, table, stiffness=stiffness))
        return shifted, self.reduced.team.sum(penalty)

    def differentiate(self, state: State) -> Iterate:
        multipliers, penalty = self.shifted(state)
        return replace(self.reduced.differentiate(state, multipliers), penalty=penalty)

    def least_along(self, at: Iterate, slope: float, end: State, objective: float, shares: Array) -> float:
        """Tells at which of the `shares` of the way to `end` the function is least. It starts with this `slope`.

        The objective is taken as a parabola and the excesses as lines, which is exact for a linear problem.
        """
        rises = np.zeros(len(shares) + 1)  # of the penalty, beyond its tangent; and its slope
        for index, stiffness in enumerate(self.stiffnesses):
            first, last = at.state.excesses[index].table, end.excesses[index].table
            for nodes in first.blocks() if stiffness else ():
                old = self.multipliers[index].table.read(nodes) if self.multipliers else 0.0
                start, stop = old + stiffness * first.read(nodes), old + stiffness * last.read(nodes)
                binds = (start > 0) | (stop > 0)
                start, change = start[binds], (stop - start)[binds]
                shifted = np.maximum(start, 0)
                tangent = shifted @ change
                for column, share in enumerate(shares):
                    new = np.maximum(start + share * change, 0)
                    rises[column] += ((new - shifted) @ (new + shifted) / 2 - share * tangent) / stiffness
                rises[-1] += tangent / stiffness
        *rises, of_penalty = self.reduced.team.sum(rises)
        bend = objective - at.objective - (slope - of_penalty)
        return float(shares[np.argmin(slope * shares + bend * shares**2 + rises)])
