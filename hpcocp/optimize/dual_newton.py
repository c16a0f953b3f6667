"""The damped semismooth Newton method on the dual function (Bonomi and Arbib, section 5.2).

With S the map from controls to observations, every dual iterate has the form w = S v - target, and every Krylov
vector the form S d. So the method runs on vectors of the controls' size, in the inner product of H = S'S.
"""

from collections.abc import Callable

import numpy as np

from hpcocp.case.formula import Array
from hpcocp.control.reduced import Reduced
from hpcocp.optimize.progress import Progress, Stalled

_ARMIJO = 1 / 3
_MOST_HALVINGS = 60
_MOST_CG_STEPS = 500
_CG_TOLERANCE = 1e-4


def solve(reduced: Reduced, progress: Progress) -> None:
    controls = reduced.controls
    v, q = reduced.loads(progress.current.u), reduced.unclipped(progress.current)
    while not progress.finished:
        progress.commit(iterate := reduced.evaluate(reduced.admissible(q.copy())))
        if progress.finished:
            return
        # The dual gradient is S r.
        r, image = v - reduced.loads(iterate.u), controls.times_cost(reduced.unclipped(iterate) - q)
        d, image_of_d = _conjugate_gradients(reduced, iterate.u, reduced.load_slope(q), -r, -image)
        slope, bend = controls.dot(r, image_of_d), controls.dot(d, image_of_d)
        shift = controls.times_cost(image_of_d, -1)
        for length in 0.5 ** np.arange(_MOST_HALVINGS if slope < 0 else 0):
            change = length * slope + length**2 / 2 * bend + reduced.bregman(q, q - length * shift)
            if change <= _ARMIJO * length * slope:
                break
        else:
            raise Stalled("round-off hides the descent of the dual function. Raise solver.tolerance, or use newton.")
        v, q = v + length * d, q - length * shift


def _conjugate_gradients(
    reduced: Reduced, u: Array, inactive: Callable[[Array], Array], residual: Array, image: Array
) -> tuple[Array, Array]:
    """Solves d + inactive(H d / cost) = residual. Each vector travels with its image under H."""
    controls = reduced.controls
    solution, rest = np.zeros((2, len(u))), np.array([residual, image])
    direction, size = rest.copy(), controls.dot(*rest)
    goal = _CG_TOLERANCE**2 * size
    for _ in range(_MOST_CG_STEPS):
        if size <= max(goal, 0):
            break
        response = inactive(controls.times_cost(direction[1], -1))
        mapped = direction + np.array([response, reduced.misfit_hessian(u, response)])
        length = size / controls.dot(mapped[0], direction[1])
        solution += length * direction
        rest -= length * mapped
        before, size = size, controls.dot(*rest)
        direction = rest + size / before * direction
    return solution[0], solution[1]
