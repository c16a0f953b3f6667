"""Controls with knots, on steps that do not follow them. A step takes one value of a parameter: its mean."""

import numpy as np

from hpcocp.case.schema.controls import Control
from hpcocp.case.schema.roles import Role, marked
from hpcocp.case.schema.tables import CaseTables
from hpcocp.control.block import ControlBlock
from hpcocp.errors import TooFewSteps
from hpcocp.expr.arrays import Array
from hpcocp.expr.calculus import is_affine
from hpcocp.expr.signals import GAUSS_POINTS, GAUSS_WEIGHTS
from hpcocp.physics.activation.clock import Numbers


def acts_nonlinearly(tables: CaseTables, control: Control) -> bool:
    """Tells whether a term's mean is not the term of this parameter's mean."""
    schedules = [other.name for other in tables.control if other.type == "parameter" and other.in_time]
    radiates = tables.enclosure or any(table.type == "radiation" for table in tables.boundary)
    return control.name in schedules and any(
        Role.FOLLOWED in marks
        or (radiates and marks >= {Role.LOAD, Role.WHOLE_TERM})
        or not is_affine(datum, schedules)
        for datum, marks in marked(tables)
        if control.name in datum.symbols
    )


def refuse_blurred_knots(
    block: ControlBlock, values: Array, numbers: Numbers, nodes: Array, share: float = 0.03
) -> None:
    """Refuses `values` that vary so much within the steps between the true `nodes` that their means will not do.

    The means may lose this `share` of the integral of the control's square.
    """
    knots = np.maximum.accumulate(block.timing.marks.at(numbers))
    cuts = np.union1d(nodes, np.clip(knots, nodes[0], nodes[-1]))
    times = (cuts[:-1, None] + np.diff(cuts)[:, None] * GAUSS_POINTS).ravel()
    weights = (np.diff(cuts)[:, None] * GAUSS_WEIGHTS).ravel()
    u = np.interp(times, knots, values) if block.timing.linear else values[np.searchsorted(knots[1:-1], times)]
    steps = np.searchsorted(nodes[1:-1], times)
    means = np.bincount(steps, weights * u) / np.bincount(steps, weights)
    lost = np.bincount(steps, weights * (u - means[steps]) ** 2)
    whole = min(weights @ (u - base) ** 2 for base in (0, u.min(), u.max()))
    if lost.sum() > share * whole + 1e-6 * weights @ u**2:
        raise TooFewSteps(
            f"control.{block.name}: changes too much within the step at t = {nodes[lost.argmax()]:g}, and does not act "
            f"by its mean. Take {np.ceil(2 * lost.sum() / (share * whole)):.0f} times as many time.steps, or keep "
            "its knots further apart."
        )
