"""What a functional shows of its model, for the Hessians that are built rather than probed."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from hpcocp.control.space import Controls
from hpcocp.expr.arrays import Array
from hpcocp.functional.reduced import Iterate, ReducedFunctional, State
from hpcocp.goals.integral import Integral
from hpcocp.goals.multipliers import Multipliers
from hpcocp.goals.tracking import Tracking
from hpcocp.physics.term import Inputs, Point
from hpcocp.stepping.frozen import FrozenSystem
from hpcocp.stepping.linear import LinearSystem
from hpcocp.stepping.sweeps import StepSum, Sweeps
from hpcocp.stepping.tangent_equation import TangentEquation, Tangents

NO_STRUCTURE = "the functional gives only products with its Hessian"


@dataclass(eq=False)
class Structure:
    """The objectives and the linearised state equation."""

    _sweeps: Sweeps
    objectives: Sequence[StepSum]
    on_disk: Callable[[State], State]  # simulates a state again if a later sweep has replaced its levels
    tangents: Callable[[State], Tangents]  # gives the tangent equation along a state's trajectory
    # Does what `differentiate` does, from the gradient and the values of the objectives, which are known roughly.
    estimated: Callable[[State, Sequence[Multipliers], Array | None, Array, Array], Iterate]
    roughly: Callable[[], AbstractContextManager[None]]  # what is simulated within it is an estimate
    kept: dict[str, Any]  # what a Hessian leaves for later, for as long as the objectives and the constraints stay
    point: Callable[[State, int], Point]  # gives a state's level at the end of a step

    def __post_init__(self) -> None:
        self.tangent_equation = TangentEquation(self._sweeps)
        self.scratch = self._sweeps.scratch
        self.is_sparing = self._sweeps.is_sparing  # a Hessian should then keep little from one step to the next
        self.trackings = [objective for objective in self.objectives if isinstance(objective, Tracking)]
        self.integrals = [objective for objective in self.objectives if isinstance(objective, Integral)]

    @cached_property
    def linear_system(self) -> LinearSystem | None:
        """M, A and B, unless the model is nonlinear or a wave's."""
        return LinearSystem.of(self._sweeps)

    def frozen(self, u: Inputs | None = None) -> FrozenSystem:
        """Gives M and A under these controls, or at their start."""
        return FrozenSystem(self._sweeps, u or self._sweeps.stepper.starts)


def terms_of(controls: Controls, u: Array, objectives: Sequence[StepSum], values: Array) -> dict[str, float]:
    """Gives the objectives' `values` and each control's regularisation, by key."""
    keys = [objective.name for objective in objectives]
    keys += [f"control.{block.name}" for block in controls.blocks]
    return dict(zip(keys, map(float, [*values, *controls.regularisation.values(u)]), strict=True))


def structure_of(reduced: ReducedFunctional) -> Structure:
    """Serves a method whose obstacle, NO_STRUCTURE, has turned away the functionals that have none."""
    assert reduced.structure
    return reduced.structure


def linear_system_of(reduced: ReducedFunctional) -> LinearSystem:
    """Serves a method whose obstacle has turned away the models that have none."""
    system = structure_of(reduced).linear_system
    assert system
    return system
