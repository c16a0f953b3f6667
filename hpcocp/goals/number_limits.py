"""Limits on the parameter controls that are one number, such as a spacing. They take no sweep."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hpcocp.case.schema.goals import Constraint
from hpcocp.control.timing import Marks
from hpcocp.expr.arrays import Array
from hpcocp.expr.calculus import derivative, is_affine
from hpcocp.expr.recipe import Recipe
from hpcocp.physics.activation.clock import Numbers

_LEAST_SCALE = 1e-3  # of a formula's terms, whose difference may be limited to next to nothing


class NumberLimit(NamedTuple):
    """The rows sign * values <= sign * limit. `at` gives the values, and their slopes by each number that they use.

    All ranks call `at` together, and must get the same rows, as many each time. An excess is measured against the
    limit, or against `size` if that is more.
    """

    key: str
    at: Callable[[Numbers], tuple[Array, dict[str, Array]]]
    limit: float = 0.0
    size: float = 0.0
    sign: int = 1
    is_linear: bool = False


def formula_limit(key: str, table: Constraint, defaults: Numbers) -> NumberLimit:
    """Gives the one row of a maximum or a minimum. A limit of 0 is measured against the terms at the `defaults`."""
    of = table.of
    derivatives = {name: derivative(of, name) for name in sorted(of.symbols)}

    def slopes_at(numbers: Numbers) -> dict[str, Array]:
        # A distance has no slope where two points coincide.
        slopes = {name: np.atleast_1d(slope.evaluate(numbers)) for name, slope in derivatives.items()}
        return {name: np.where(np.isfinite(slope), slope, 0) for name, slope in slopes.items()}

    def at(numbers: Numbers) -> tuple[Array, dict[str, Array]]:
        return np.atleast_1d(of.finite(numbers)), slopes_at(numbers)

    terms = sum(abs(slope[0] * defaults[name]) for name, slope in slopes_at(defaults).items())
    size = _LEAST_SCALE * terms if table.limit.value else terms
    sign = -1 if table.type == "minimum" else 1
    return NumberLimit(key, at, table.limit.value, size, sign, is_affine(of, of.symbols))


def order_limit(recipe: Recipe, end: float) -> NumberLimit:
    """Keeps the times of a recipe from falling. Two may meet, which makes a ramp a jump."""
    gaps = [later - time for time, later in pairwise(recipe.times) if time != later and (later - time).symbols]
    marks = Marks(gaps)
    is_linear = all(is_affine(gap, gap.symbols) for gap in gaps)
    return NumberLimit(f"{recipe.key}.points", lambda at: (marks.at(at), marks.slopes(at)), 0, end, -1, is_linear)
