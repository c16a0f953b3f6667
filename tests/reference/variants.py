"""Steps a problem of one layer on given grids, and beside it variants of it whose data differ slightly.

The variants are stepped by the problem's linearisation, so finite differences in all directions cost one solution.
"""

import warnings
from collections.abc import Callable, Collection

import numpy as np
from scipy.integrate import ODEintWarning, odeint

from reference.laws import Array
from reference.problem import Problem
from reference.volumes import Volumes

# Butcher's tableaux. The last stage of each is the step's end.
SDIRK42 = np.array(
    [
        [0.144, 0, 0, 0],
        [0.277872581099964, 0.144, 0, 0],
        [0.30130686547225, 0.236484104829655, 0.144, 0],
        [0.285333333333333, 0.285333333333333, 0.285333333333333, 0.144],
    ]
)
FOUR_EULER_STEPS = np.tri(4) / 4


class NoSolution(ArithmeticError):
    """Newton's method has found none for a stage."""


def solve_variants(problem: Problem, times: Array, cells: int, damped: Collection[int] = ()) -> tuple[Array, Array]:
    """Returns the temperatures and the degrees of the kinetics, as (time, variant, node), on equal cells.

    The `times` are given as (time, variant), and each datum is a number or given as (step, variant). The first
    variant is the problem itself. The `damped` steps are taken by implicit Euler.
    """
    (layer,) = problem.layers
    volumes = Volumes(problem, [np.linspace(0, layer.thickness, cells + 1)])
    sizes, steps = volumes.per_kelvin(), np.diff(times, axis=0)
    # The first rows have the problem's own data, and give the Jacobian. Each of the others is a variant.
    rows = np.concatenate([np.zeros(len(sizes), int), np.arange(times.shape[1])])
    data = np.array([np.broadcast_to(datum, steps.shape) for datum in volumes.data(0)])[:, :, rows]
    states = [np.tile(volumes.start(), (times.shape[1], 1))]
    changes = np.zeros((4, *states[0].shape))  # the rates of the stages, times the step
    for index, step in enumerate(steps[:, rows, None]):
        now = [*data[:-1, index], data[-1, index, :, None]]
        for stage, weights in enumerate(FOUR_EULER_STEPS if index in damped else SDIRK42):
            known = states[-1] + (weights[:stage, None, None] * changes[:stage]).sum(0)
            length = weights[stage] * step
            guess = known[0] + weights[stage] * changes[stage - 1, 0]
            y = _stage(lambda y, now=now, length=length: length * volumes.rates(y, now, 1), known, guess, sizes)
            changes[stage] = (y - known) / weights[stage]
        states.append(y)
    y = np.array(states)
    temperatures = volumes.temperatures(y)
    return temperatures, layer.kinetics.degree(volumes.variables(y)) if layer.kinetics else 0 * temperatures


def _stage(change: Callable[[Array], Array], known: Array, y: Array, sizes: Array, most_steps: int = 89) -> Array:
    """Solves y = known + change(y) for the first variant by Newton's method, and for the others to first order.

    Where a reaction runs away, Newton's method may find nothing. Then y relaxes towards the right side for a while.
    """
    count, nudge = len(y), 1e-5
    offsets = np.vstack([np.diag(nudge * sizes), 0 * known])
    unit, least, step = np.eye(count), np.inf, 0 * y
    for attempt in range(most_steps):
        changes = change(y + offsets)
        residuals = (known + changes[count:] - y) / sizes
        size = residuals[0] @ residuals[0]
        if attempt % 30 == 29:
            y = _relaxed(lambda y: known[0] + change(y + offsets)[count] - y, known[0], sizes, attempt)
            least = np.inf
        elif not size < least and abs(step).max() > 1e-2:  # the last step was too long
            step = step / 2
            y = y - step * sizes
        else:
            jacobian = (changes[:count] - changes[count]) / (nudge * sizes)
            steps = np.linalg.solve(unit - jacobian.T, residuals.T).T
            least, step = size, steps[0]
            if abs(step).max() < 1e-4:
                return y + steps * sizes
            y = y + step * sizes
    raise NoSolution


def _relaxed(residual: Callable[[Array], Array], y: Array, sizes: Array, time: float) -> Array:
    """Follows dy/dt = residual(y), which comes to rest at a stable solution."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ODEintWarning)  # Newton's method tells whether it has got there
        return odeint(lambda y, _: residual(y), y, [0, time], atol=1e-3 * sizes, rtol=1e-8, mxstep=2000)[-1]
