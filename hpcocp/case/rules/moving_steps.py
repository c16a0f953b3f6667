"""Steps in formulas that a parameter control moves. A gradient sees only those in time, and those in a material."""

from collections.abc import Collection, Mapping

import numpy as np

from hpcocp.case.case import formulas
from hpcocp.case.schema.equation import Equation
from hpcocp.expr.calculus import derivative, is_affine
from hpcocp.expr.formula import COMPARISONS, ONE, WRAPS, ZERO, Formula, apply
from hpcocp.expr.intervals import Interval, bounds
from hpcocp.expr.pointwise import T


def is_event(node: Formula, numbers: Collection[str]) -> bool:
    """Tells whether a node compares the time with parameter controls that are numbers."""
    others = node.symbols - {"t"}
    compares = node.operation in ("<", "<=", ">", ">=") and "t" in node.symbols
    return compares and bool(others) and others <= set(numbers) and not _wraps(node)


def _wraps(formula: Formula) -> bool:
    return any(map(_is_wrap, formula.nodes()))


def _is_wrap(node: Formula) -> bool:
    """Tells whether it is a floor, a mod, or an angle that may pass its cut."""
    return node.operation in WRAPS and _can_jump(node, {})


def _can_jump(step: Formula, ranges: Mapping[str, Interval]) -> bool:
    """Tells whether a step may be met while its symbols keep within their `ranges`."""
    if step.operation == "atan2":  # its cut is the negative x axis
        y, x = (bounds(arg, ranges) for arg in step.args)
        return bool(x[0] < 0 and y[0] <= 0 <= y[1])
    level = apply("floor", step.args[0] / step.args[1]) if step.operation == "mod" else step
    low, high = bounds(level, ranges)
    return bool(low != high)


def _is_continuous(formula: Formula, step: Formula, name: str, trials: int = 8) -> bool:
    """Tells from random `trials` whether both branches meet at the step, as those of where(x < p, p - x, 0) do."""
    random = np.random.default_rng(0)
    point = {other: random.uniform(0.5, 1.5, trials) for other in sorted(formula.symbols)}
    if step.operation == "atan2":  # as in cos(atan2(y, x - p))
        sides = (ZERO + np.pi, ZERO - np.pi)
    elif step.operation in WRAPS:
        sides = (ZERO, step.args[1] if step.operation == "mod" else ONE)
    elif is_affine(difference := step.args[0] - step.args[1], [name]) and not _wraps(step):
        sides = (ONE, ZERO)
        with np.errstate(all="ignore"):
            point[name] = point[name] - difference.evaluate(point) / derivative(difference, name).evaluate(point)
    else:
        return False
    yes, no = (formula.with_parts({step: side}.get).evaluate(point) for side in sides)
    return bool(np.allclose(yes, no, rtol=1e-9, atol=1e-9))


def steps_of(formula: Formula, name: str) -> list[Formula]:
    moved = (node for node in formula.nodes() if name in node.symbols)
    return [node for node in moved if node.operation in COMPARISONS or _is_wrap(node)]


def is_seen(step: Formula, formula: Formula, equation: Equation, numbers: Collection[str]) -> bool:
    """Tells whether the model is smooth in the step's place: it takes a share of a time step, or an integral over T."""
    integrated = formulas((equation.capacity, equation.density, equation.specific_heat, equation.conductivity))
    is_integrated = T.value in step.symbols and any(formula is datum for datum in integrated) and not _wraps(step)
    return is_event(step, numbers) or is_integrated


def hides_a_jump(
    formula: Formula, name: str, equation: Equation, numbers: Collection[str], ranges: Mapping[str, Interval]
) -> bool:
    """Tells whether the control moves a jump of which the derivative knows nothing, within these `ranges`.

    A floor, a mod or an angle of the place is judged only once those have the mesh's.
    """
    known = (s for s in steps_of(formula, name) if s.operation in COMPARISONS or s.space_symbols <= ranges.keys())
    met = (step for step in known if _can_jump(step, ranges))
    unseen = [step for step in met if not is_seen(step, formula, equation, numbers)]
    return not all(_is_continuous(formula, step, name) for step in unseen)
