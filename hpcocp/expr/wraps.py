"""The jumps of floor, mod and atan2 as comparisons, for all that looks for jumps by those."""

from collections.abc import Mapping

import numpy as np

from hpcocp.expr.formula import Formula, apply
from hpcocp.expr.intervals import Interval, bounds


def periods(node: Formula) -> Formula:
    """Gives what is a whole number at each jump of a floor or a mod."""
    return node.args[0] / node.args[1] if node.operation == "mod" else node.args[0]


def flip(node: Formula) -> Formula:
    """Gives a test whose outcome changes at each of the node's jumps."""
    if node.operation == "atan2":
        return apply("<", apply("max", *node.args), 0)
    return apply("<", apply("mod", periods(node), 2), 1)


def unwrapped(formula: Formula, box: Mapping[str, Interval], most: int = 32) -> Formula:
    """Writes each floor and mod of the `box`'s symbols as a sum of steps, if it has at `most` so many there.

    One within a comparison stays, since that shows the jumps that matter.
    """

    def in_steps(node: Formula) -> Formula | None:
        if node.operation in ("<", "<=", ">", ">="):
            return node
        if node.operation not in ("floor", "mod") or not node.symbols <= box.keys():
            return None
        low, high = np.add(bounds(periods(node), box), [1e-9, -1e-9])
        if not high - low <= most:
            return None
        steps = (apply(">=", periods(node), whole) for whole in np.arange(np.floor(low) + 1, high))
        floor = apply("+", np.floor(low), *steps)
        return floor if node.operation == "floor" else node.args[0] - node.args[1] * floor

    return formula.with_parts(in_steps).labelled(formula.key)
