"""What sweeps see of a model: the steps x[m+1] = step(m, x[m]), with their tangent and adjoint.

`steps.py` takes the steps of a scheme. Each further feature is a `Wrapper` around them, and
`compose.py` puts together those that a model needs.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.physics.actuators import Action
from hpcocp.physics.term import Inputs, row
from hpcocp.stepping.stepper import Stepper

if TYPE_CHECKING:
    from hpcocp.stepping.steps import SchemeSteps

Gains = Mapping[str, Array]  # what each nodal field gains over a step, as far as is known before it
Tangent = Callable[[Array, Inputs], Array]  # from dx[m] and du to dx[m+1]


class Balance(NamedTuple):
    """Holds what the heat balance of one step is made from."""

    stages: Sequence[Array]  # X_0 to X_s
    gains: Gains
    supplied: Array  # what it took to hold each Dirichlet node
    at_joints: float = 0.0  # this rank's joules at the start, beyond what the body's parts brought
    initial: Array | None = None  # in the first step: the state as given, before Dirichlet values replace it
    to_bubbles: Array | None = None  # what each Dirichlet node has then given to an estimate's bubbles


class Recurrence(Protocol):
    """A recurrence takes the steps of a model for the controls `u`. A stationary problem is one step.

    No method changes the levels that it is given. Those of the adjoint add to `gradient`.
    """

    stepper: Stepper
    u: Inputs

    @property
    def core(self) -> "SchemeSteps":
        """Gives the recurrence that is left without the wrappers."""

    def start(self) -> Array: ...

    def tangent_start(self, du: Inputs) -> Array: ...

    def adjoint_start(self, bar: Array, gradient: Inputs) -> None: ...

    def step(self, m: int, x: Array) -> Array: ...

    def tangent(self, m: int, x: Array, x_next: Array) -> Tangent:
        """Linearises step m once, for any number of changes."""

    def adjoint(self, m: int, x: Array, x_next: Array, bar_next: Array, gradient: Inputs) -> tuple[Array, Array]:
        """Takes the derivative by level m + 1, which it overwrites, to that by level m and to p."""

    def balance(self, m: int, x: Array, x_next: Array) -> Balance: ...

    def activated(self, m: int, x: Array) -> Array:
        """Gives level m with the cells that are activated at its time."""
        return x

    def activated_change(self, m: int, x: Array, dx: Array, du: Inputs) -> Array:
        """Applies the tangent of `activated`."""
        return dx

    def activated_adjoint(self, m: int, x: Array, bar: Array, gradient: Inputs) -> Array:
        """Applies its transpose to `bar`, which it overwrites."""
        return bar

    def tangents(self, m: int, x: Array, x_next: Array, changes: Array, units: Sequence[Inputs]) -> Array:
        """Applies the tangent to each row of `changes`, with its change of the controls."""
        tangent = self.tangent(m, x, x_next)
        return np.array([tangent(dx, du) for dx, du in zip(changes, units, strict=True)])


class Wrapper(Recurrence):
    """A wrapper leaves to the `inner` recurrence whatever its subclass does not override."""

    def __init__(self, inner: Recurrence) -> None:
        self.inner = inner
        self.stepper = inner.stepper
        self.u = inner.u
        self._layout = inner.stepper.layout

    @property
    def core(self) -> "SchemeSteps":
        return self.inner.core

    def start(self) -> Array:
        return self.inner.start()

    def tangent_start(self, du: Inputs) -> Array:
        return self.inner.tangent_start(du)

    def adjoint_start(self, bar: Array, gradient: Inputs) -> None:
        self.inner.adjoint_start(bar, gradient)

    def step(self, m: int, x: Array) -> Array:
        return self.inner.step(m, x)

    def tangent(self, m: int, x: Array, x_next: Array) -> Tangent:
        return self.inner.tangent(m, x, x_next)

    def adjoint(self, m: int, x: Array, x_next: Array, bar_next: Array, gradient: Inputs) -> tuple[Array, Array]:
        return self.inner.adjoint(m, x, x_next, bar_next, gradient)

    def balance(self, m: int, x: Array, x_next: Array) -> Balance:
        return self.inner.balance(m, x, x_next)

    def activated(self, m: int, x: Array) -> Array:
        return self.inner.activated(m, x)

    def activated_change(self, m: int, x: Array, dx: Array, du: Inputs) -> Array:
        return self.inner.activated_change(m, x, dx, du)

    def activated_adjoint(self, m: int, x: Array, bar: Array, gradient: Inputs) -> Array:
        return self.inner.activated_adjoint(m, x, bar, gradient)


def apply_B(actions: Sequence[Action], total: Array, index: int, step: int, u: Inputs, scale: float) -> None:
    """Adds the action of a step's controls, with their shapes at moment `index`."""
    for action in actions:
        action.apply_B(total, index, row(u[action.name], step), scale)


def apply_B_transposed(
    actions: Sequence[Action], vector: Array, index: int, step: int, gradient: Inputs, scale: float
) -> None:
    for action in actions:
        row(gradient[action.name], step)[:] += scale * action.apply_B_transposed(index, vector)


def apply_moved_B(actions: Sequence[Action], total: Array, step: int, u: Inputs, du: Inputs, scale: float) -> None:
    """Adds (dB/dp dp) u: what the loads of the controls u change by, when the parameters p in du move them."""
    for action in actions:
        for name, slope in action.slopes.items():
            if change := row(du[name], step)[0]:
                slope.apply_B(total, step, row(u[action.name], step), scale * change)


def apply_moved_B_transposed(
    actions: Sequence[Action], vector: Array, step: int, u: Inputs, gradient: Inputs, scale: float
) -> None:
    for action in actions:
        for name, slope in action.slopes.items():
            row(gradient[name], step)[0] += scale * row(u[action.name], step) @ slope.apply_B_transposed(step, vector)


def opening_values(recurrence: Recurrence) -> dict[str, Array]:
    """Gives, for each Dirichlet control, the values that it ramps from: those closest to the first level.

    It has no value of its own at t = 0. Where a condition holds the state, it adds nothing yet.
    Elsewhere it takes over from the initial state.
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
