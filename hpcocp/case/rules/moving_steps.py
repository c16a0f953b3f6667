"""Steps in formulas that a parameter control moves. A gradient sees only those in time, and those in a material."""

from collections.abc import Collection

import numpy as np

from hpcocp.case.case import formulas
from hpcocp.case.schema.equation import Equation
from hpcocp.expr.calculus import derivative, is_affine
from hpcocp.expr.formula import COMPARISONS, ONE, ZERO, Formula
from hpcocp.expr.pointwise import T


def is_event(node: Formula, numbers: Collection[str]) -> bool:
    """Tells whether a node compares the time with parameter controls that are numbers."""
    others = node.symbols - {"t"}
    return node.operation in ("<", "<=", ">", ">=") and "t" in node.symbols and bool(others) and others <= set(numbers)


def _is_continuous(formula: Formula, step: Formula, name: str, trials: int = 8) -> bool:
    """Tells from random `trials` whether both branches meet at the step, as those of where(x < p, p - x, 0) do."""
    difference = step.args[0] - step.args[1]
    if not is_affine(difference, [name]):
        return False
    random = np.random.default_rng(0)
    point = {other: random.uniform(0.5, 1.5, trials) for other in sorted(formula.symbols)}
    with np.errstate(all="ignore"):
        point[name] = point[name] - difference.evaluate(point) / derivative(difference, name).evaluate(point)
    yes, no = (formula.with_parts({step: holds}.get).evaluate(point) for holds in (ONE, ZERO))
    return bool(np.allclose(yes, no, rtol=1e-9, atol=1e-9))


def steps_of(formula: Formula, name: str) -> list[Formula]:
    return [node for node in formula.nodes() if node.operation in COMPARISONS and name in node.symbols]


def is_seen(step: Formula, formula: Formula, equation: Equation, numbers: Collection[str]) -> bool:
    """Tells whether the model is smooth in the step's place: it takes a share of a time step, or an integral over T."""
    integrated = formulas((equation.capacity, equation.density, equation.specific_heat, equation.conductivity))
    return is_event(step, numbers) or (T.value in step.symbols and any(formula is datum for datum in integrated))


def hides_a_jump(formula: Formula, name: str, equation: Equation, numbers: Collection[str]) -> bool:
    """Tells whether the control moves a jump of which the derivative knows nothing."""
    unseen = [step for step in steps_of(formula, name) if not is_seen(step, formula, equation, numbers)]
    return not all(_is_continuous(formula, step, name) for step in unseen)
