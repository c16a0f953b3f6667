"""Finds the active bounds of a small quadratic problem, by Mehrotra's interior-point method.

With a tiny cost, projected Newton moves a few bounds at a time and takes hundreds of steps; this takes about twenty.
"""

import numpy as np

from hpcocp.case.formula import Array
from hpcocp.control.stages import StagedHessian

_MOST_ITERATIONS = 60
_TO_THE_BOUNDARY = 0.995


def near_minimum(hessian: StagedHessian, diagonal: Array, slope: Array, lower: Array, upper: Array) -> Array:
    """Of slope . x + x' (hessian + diagonal) x / 2, where lower <= 0 <= upper."""
    free = lower < upper
    below, above = np.flatnonzero(free & np.isfinite(lower)), np.flatnonzero(free & np.isfinite(upper))
    index, bound = np.concatenate([below, above]), np.concatenate([lower[below], upper[above]])
    sign = np.concatenate([np.ones(len(below)), -np.ones(len(above))])
    if not len(index):
        return np.zeros_like(slope)

    def gradient(x: Array) -> Array:
        result: Array = slope + hessian @ x + diagonal * x
        return result

    def spread(values: Array) -> Array:
        return np.bincount(index, values, len(slope))

    descent = slope / diagonal
    cauchy = np.abs(descent).max() * (slope @ descent) / (descent @ (gradient(descent) - slope))
    margin = np.minimum(cauchy, (upper - lower) / 2)
    x = np.clip(0, lower + margin, upper - margin)
    slack = sign * (x[index] - bound)
    force = np.abs(gradient(x)).mean() * margin[index] / slack + 1e-300
    first_gap, active = slack @ force, np.zeros(len(index), bool)
    for _ in range(_MOST_ITERATIONS):
        solve, pull, gap = hessian.inverse(diagonal + spread(force / slack), free), -gradient(x), slack @ force
        aim = np.zeros_like(slack)
        for _ in ("predictor", "corrector"):
            step = solve(pull + spread(sign * aim / slack))
            d_slack = sign * step[index]
            d_force = (aim - force * d_slack) / slack - force
            length = min(1.0, _TO_THE_BOUNDARY / max(-(d_slack / slack).min(), -(d_force / force).min(), 1e-300))
            reached = (slack + length * d_slack) @ (force + length * d_force)
            aim = (reached / gap) ** 3 * gap / len(index) - d_slack * d_force
        x, slack, force = x + length * step, slack + length * d_slack, force + length * d_force
        before, active = active, force > diagonal[index] * slack
        if reached < 1e-22 * first_gap or (reached < 1e-9 * first_gap and (active == before).all()):
            break
    x[index[active]] = bound[active]
    return np.asarray(np.clip(x, lower, upper))
