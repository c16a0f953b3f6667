"""The curvature of a nonlinear equation, which Gauss-Newton's Hessian leaves out.

With the adjoint p, a term S g(x) of the equation adds to the Lagrangian's second derivative

    - p' S (g''(x) dx^2),

which is a weight on the square of each node's change. It matters where the misfit stays large, and a control changes
the state far more near its actuator than at the goal. Terms that are not taken at the nodes are left out.
"""

from collections.abc import Iterator

import numpy as np

from hpcocp.control.gathered import Gathered
from hpcocp.expr.arrays import Array
from hpcocp.functional.reduced import ReducedFunctional, State
from hpcocp.functional.structure import structure_of
from hpcocp.hessians.projection import Projection
from hpcocp.physics.term import Projector
from hpcocp.qp.condensed import CondensedHessian, Leg
from hpcocp.store.trajectory import Recording


def _by_level(reduced: ReducedFunctional, state: State, adjoints: Recording, projector: Projector) -> Iterator[Array]:
    """Yields the projected weights W of each level, to which the steps on both its sides add."""
    structure = structure_of(reduced)
    tangents = structure.tangents(state)

    def projected(weights: Array) -> Array:
        product = projector.weighted("curvature", lambda: (projector.basis,) * 2, weights)
        return np.asarray(reduced.team.sum(product))

    carried: Array | float = 0.0
    for m in range(structure.tangent_equation.steps):
        old, new = tangents.curvatures(m, adjoints.read(m))
        yield projected(carried + old)
        carried = new
    yield projected(new)


def _convex(leg: Leg, added: Array, costs: Array, least: float = 0.3, ridge: float = 1e-10) -> Leg:
    """Adds to a leg's Hessian, but keeps the share `least` of the curvature that it has with the `costs`."""
    cost = np.diag(np.pad(costs[leg.places], (len(added) - len(leg.places), 0)))
    scale = np.sqrt(np.diag(leg.hessian + cost + np.abs(added)))
    scale[scale == 0] = scale.max() or 1
    values, vectors = np.linalg.eigh((leg.hessian + cost) / np.outer(scale, scale))
    roots = np.sqrt(np.maximum(values, ridge))
    whitening = vectors / roots / scale[:, None]
    values, directions = np.linalg.eigh(whitening.T @ added @ whitening)
    back = (scale[:, None] * vectors * roots) @ directions
    return leg._replace(hessian=(back * np.maximum(1 + values, least)) @ back.T - cost)


def with_curvature(
    hessian: CondensedHessian,
    reduced: ReducedFunctional,
    state: State,
    adjoints: Recording,
    projection: Projection,
    projector: Projector,
) -> CondensedHessian:
    """Adds the equation's curvature to Gauss-Newton's `hessian` of a `projection`, as far as that stays convex.

    A scheme of several stages sees the state between the levels too, where the change is about linear in time. The
    mean of its square is then the trapezoidal rule's, less a sixth of the square of its difference.
    """
    equation = structure_of(reduced).tangent_equation
    controls = reduced.controls
    costs = Gathered(controls).gather(controls.regularisation.costs(state.u) * controls.weights)
    weights = _by_level(reduced, state, adjoints, projector)
    before = next(weights)
    legs = []
    for index, leg in enumerate(hessian.legs):
        first = index * projection.leg_length
        added = np.zeros_like(leg.hessian)
        for m, (old, new) in enumerate(projection.level_maps(first, first + projection.leg_length - 1), first):
            after = next(weights)
            if m == 0:
                added += old.T @ before @ old
            added += new.T @ after @ new
            if equation.stages > 1:
                added -= (new - old).T @ ((before + after) / 12) @ (new - old)
            before = after
        legs.append(_convex(leg, added, costs) if np.isfinite(added).all() else leg)
    return CondensedHessian(legs)
