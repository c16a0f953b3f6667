"""Where a Dirichlet control ramps from in the first step. It has no value of its own at t = 0."""

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.stepping.recurrence import Recurrence


def opening_values(recurrence: Recurrence) -> dict[str, Array]:
    """Gives, for each Dirichlet control, the values that come closest to the first level.

    Where a condition holds the state, the control adds nothing yet. Elsewhere it takes over from the initial state.
    """
    stepper = recurrence.stepper
    if not stepper.setters:
        return {}
    space = stepper.space
    state = stepper.layout.state(recurrence.start()).copy()
    state[stepper.model.dirichlet.prescribed] = 0
    in_space = {actuator.control.name for actuator in stepper.model.actuators if actuator.vertices}
    values = {}
    for action in stepper.setters:
        of_state = action.apply_B_transposed(0, state)
        shape = np.zeros(space.size)
        action.apply_B(shape, 0, np.ones(len(of_state)), 1.0)
        products = np.array([of_state, action.apply_B_transposed(0, shape)])
        of_state, of_shape = products if action.name in in_space else space.team.sum(products)
        values[action.name] = np.divide(of_state, of_shape, out=np.zeros(len(of_state)), where=of_shape != 0)
    return values
