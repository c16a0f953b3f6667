"""Cutting planes, for a model with kinks: a melting point, max, min, abs, or the corners of a table.

At a kink, a gradient tells of one side only, and no step that is planned with it helps. But with any multipliers, the
Lagrangian L lies below the objective wherever the limits are met. So each point j nearby gives a cut,

    objective(u) >= L_j + g_j . (u - u_j) + (u - u_j)' H (u - u_j) / 2,

as far as the problem is convex there. A step that respects them all follows the kink.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.functional.reduced import Iterate, State
from hpcocp.goals.multipliers import Multipliers

UNUSED = 1e-6  # a cut with a smaller multiplier does not bind


def lagrangian(state: State, objective: float, multipliers: Sequence[Multipliers], of_rows: Array | None) -> float:
    """Gives objective + multipliers . excesses."""
    for given, excess in zip(multipliers, state.excesses, strict=False):
        if given.price:
            parts = (np.vdot(given.table.read(at), c - given.allowance * scale) for at, c, scale in excess.blocks())
            objective += float(given.constraint.team.sum(sum(parts, 0.0)))
    if state.control_excesses and of_rows is not None:
        objective += float(of_rows @ state.control_excesses.excesses)
    return objective


class Sample(NamedTuple):
    """The Lagrangian at a point, without the sparsity, in gathered values."""

    u: Array
    value: float
    slope: Array
    multipliers: Sequence[Multipliers]
    of_rows: Array | None
    worth: float  # the sum of multiplier * scale


class Cuts(NamedTuple):
    """A step d changes the objective by at least slope . d - error + d' H d / 2, for each row of `slopes`."""

    samples: Sequence[Sample]
    slopes: Array
    errors: Array

    def mixed(self, at: Iterate, own: Sequence[Multipliers], shares: Array) -> list[Multipliers]:
        """Gives a step's `own` multipliers, plus these shares of the samples'."""
        used = [(share, s) for share, s in zip(shares, self.samples, strict=True) if share > UNUSED and s.multipliers]
        totals = []
        for index, (first, excess) in enumerate(zip(own, at.state.excesses, strict=True)):
            table = excess.blank()
            for nodes in table.blocks():
                more = sum(share * sample.multipliers[index].table.read(nodes) for share, sample in used)
                table.write(nodes.start, first.table.read(nodes) + more)
            totals.append(Multipliers(first.constraint, table, first.allowance))
        return totals
