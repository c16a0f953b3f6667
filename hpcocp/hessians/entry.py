"""What the table of Hessians says of each one, and what each loop asks of it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from hpcocp.expr.arrays import Array
from hpcocp.functional.newton_system import NewtonSystem
from hpcocp.functional.reduced import Iterate, ReducedFunctional, State
from hpcocp.functional.structure import NO_STRUCTURE
from hpcocp.goals.multipliers import Multipliers
from hpcocp.hessians.linearisation import Linearisation
from hpcocp.store.trajectory import Recording

Objection = Callable[[ReducedFunctional], str | None]  # gives a clause that follows "as", or None
Differentiate = Callable[[ReducedFunctional, State, Sequence[Multipliers], Array | None], Iterate]


class NewtonModel(Protocol):
    """A quadratic model of the objective, which the box loop minimises within the bounds."""

    @property
    def good_contraction(self) -> float:
        """A good step leaves at most this share of the optimality."""

    def propose(self, at: Iterate, accuracy: float) -> tuple[Array, float]:
        """Gives the next control and its gain, or inf if that is unknown. `accuracy` is relative to the gradient."""

    def learn(self, before: Iterate, after: Iterate) -> None:
        """Hears of a good step."""

    def recover(self, before: Iterate, after: Iterate) -> bool:
        """Hears of a step that has raised the objective, and tells whether it can make use of that."""

    def improve(self, at: Iterate) -> bool:
        """Hears of a poor step, and tells whether the model has become better."""


class Linearisations(Protocol):
    """The source of SQP's Hessian and of its constraints' Jacobian."""

    def at(self, state: State, adjoints: Recording | None = None) -> Linearisation:
        """Linearises the problem about this state. With its `adjoints`, the Hessian may be more than Gauss-Newton's."""

    def improve(self, state: State) -> bool:
        """Hears of a poor step, and tells whether the next linearisation will be better."""


class StockMethod(NamedTuple):
    """The default options of one of TAO's own methods, and whether it takes products with the Hessian."""

    options: Mapping[str, object]
    takes_products: bool


def no_objection(reduced: ReducedFunctional) -> None:
    return None


@dataclass(frozen=True)
class Hessian:
    """A source of curvature. A loop can use it if the field for that loop is given."""

    name: str
    purpose: str  # why it is taken, for the log and the summary
    memory: Callable[[ReducedFunctional], float]  # the bytes that it takes on this rank
    obstacle: Objection = no_objection  # why it cannot serve a problem
    drawback: Objection = no_objection  # why it does not pay, and is left out unless it is asked for
    needs_structure: bool = True  # or else gradients and products with the Hessian will do
    for_box: Callable[[ReducedFunctional, Iterate], NewtonModel] | None = None
    for_stock: StockMethod | None = None  # the box loop's steps are then TAO's own
    for_sqp: Callable[[ReducedFunctional], Linearisations] | None = None
    for_lagrangian: Callable[[ReducedFunctional, Iterate, float], NewtonSystem] | None = None
    # Builds the box loop's model before there is a gradient, and estimates the first one with it.
    estimate: Callable[[ReducedFunctional, State], tuple[NewtonModel, Iterate]] | None = None
    differentiate: Differentiate | None = None  # by the linearisation that SQP takes next, in place of an adjoint sweep

    def refusal(self, reduced: ReducedFunctional) -> str | None:
        """Tells why it cannot serve the problem."""
        return NO_STRUCTURE if self.needs_structure and reduced.structure is None else self.obstacle(reduced)

    def objection(self, reduced: ReducedFunctional) -> str | None:
        """Tells why it cannot serve the problem, or does not pay."""
        return self.refusal(reduced) or self.drawback(reduced)


def box_obstacle(reduced: ReducedFunctional) -> str | None:
    """Tells why a problem is not a smooth one with bounds alone."""
    if reduced.state_constraints:
        return "the state has limits"
    if reduced.control_constraints:
        return "the controls have limits beside their bounds"
    return "a sparsity has a kink" if reduced.controls.sparse else None


def model_obstacle(reduced: ReducedFunctional) -> str | None:
    """A NewtonModel also needs each value to have its own time step, and a cost that couples it to no other."""
    if reason := box_obstacle(reduced):
        return reason
    for block in reduced.controls.blocks:
        if block.timing.has_knots:
            return f"the control {block.name} has knots or segments"
        if block.smoothness:
            return f"the control {block.name} has a smoothness"
        if block.jump_costs is not None:
            return f"the jumps of the control {block.name} have a price"
        if block.costless:
            return f"the control {block.name} has no cost"
    return None
