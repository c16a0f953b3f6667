"""Taylor tests of the reduced objective."""

import numpy as np

from hpcocp.case.formula import Array
from hpcocp.control.reduced import Iterate, Reduced

_HALVINGS = 3
# The first remainder, relative to the objective: small enough to expose a gradient's error, and far above round-off.
_REMAINDER = 3e-8


def taylor_tests(reduced: Reduced, start: Array, seed: int = 0) -> dict[str, dict[str, float]]:
    """For each control: the worst order of the remainders, and for a quadratic the Hessian's relative error."""
    controls, random = reduced.controls, np.random.default_rng([seed, reduced.team.rank])
    base, reach = start.copy(), np.empty_like(start)
    for block, u, size in controls.each(base, reach):
        # A point inside the bounds, and near the start so that a parameter keeps its physical meaning.
        span = np.broadcast_to(block.upper - block.lower, block.shape)
        size[:] = np.where(u != 0, np.minimum(np.abs(u), span), np.where(np.isfinite(span), span, 1))
        u[:] = np.clip(u, block.lower + size / 5, block.upper - size / 5) + size * random.uniform(-0.05, 0.05, u.shape)
        size[size == 0] = 1
    at, found = reduced.evaluate(base), {}
    for tested in controls.blocks:
        direction = np.zeros_like(base)
        for block, v, size in controls.each(direction, reach):
            if block is tested:
                v[:] = size * random.uniform(0.02, 0.1, v.shape)
        found[tested.name] = {"gradient_order": _gradient_order(reduced, at, direction)}
        if reduced.quadratic:
            found[tested.name]["hessian_error"] = _hessian_error(reduced, at, direction)
    return found


def _gradient_order(reduced: Reduced, at: Iterate, direction: Array) -> float:
    slope = reduced.controls.dot(at.gradient, direction)
    goal = _REMAINDER * (sum(map(abs, at.terms.values())) + abs(slope))

    def remainder(h: float) -> float:
        return max(abs(reduced.value(at.u + h * direction) - at.value - h * slope), 1e-300)

    h, longest = 1.0, 1e6 if reduced.quadratic else 1.0
    for _ in range(6):
        first = remainder(h)
        wanted = min(longest, h * float(np.clip(np.sqrt(goal / first), 1e-4, 1e3)))
        if 0.5 < wanted / h < 2:
            break
        h = wanted
    else:
        first = remainder(h)
    orders = -np.diff(np.log2([first, *(remainder(h / 2**k) for k in range(1, _HALVINGS + 1))]))
    return float(orders[np.abs(orders - 2).argmax()])


def _hessian_error(reduced: Reduced, at: Iterate, direction: Array) -> float:
    """The Taylor series of a quadratic's gradient ends with the Hessian, so the remainder is round-off."""
    controls = reduced.controls
    product = reduced.hessian(at.u, direction)
    size = np.sqrt(controls.dot(product, product))
    h = max(1.0, np.sqrt(controls.dot(at.gradient, at.gradient)) / size)
    remainder = (reduced.evaluate(at.u + h * direction).gradient - at.gradient) / h - product
    return float(np.sqrt(controls.dot(remainder, remainder)) / size)
