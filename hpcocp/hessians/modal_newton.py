"""Newton's steps on the slow modes, for controls that vary in space."""

import math

import numpy as np

from hpcocp.errors import Stalled
from hpcocp.expr.arrays import Array
from hpcocp.functional.reduced import Iterate, ReducedFunctional
from hpcocp.functional.structure import linear_system_of, structure_of
from hpcocp.hessians.entry import Hessian, NewtonModel
from hpcocp.hessians.low_rank_problem import LowRankProblem
from hpcocp.hessians.mixing import LowRankNewton, MixedNewton
from hpcocp.hessians.modal_problem import ModalProblem
from hpcocp.hessians.modes import BLOCK, Modes
from hpcocp.hessians.nested import NestedNewton
from hpcocp.hessians.rational import RationalHessian

_MOST_MODES = 720  # each takes 8 bytes for each vertex


def planned_modes(reduced: ReducedFunctional, fewest_blocks: int = 12, most_blocks: int = 40) -> int:
    """Tells how many vectors the model starts with. The slow modes converge in the root of the steps.

    A tiny cost makes many more modes matter. But their work grows with the square of their number, while the gains of
    those that are left fall slowly. So mixing the steps is the cheaper way to them.
    """
    in_time = any(block.table.in_time for block in reduced.controls.blocks)
    depth = math.ceil(math.sqrt(linear_system_of(reduced).steps)) if in_time else 0
    return BLOCK * min(max(depth, fewest_blocks), most_blocks)


def _has_room(modes: Modes) -> bool:
    return not modes.complete and modes.size <= _MOST_MODES - BLOCK


def _double(modes: Modes) -> bool:
    """Doubles the modes, and tells whether there are more of them."""
    size = modes.size
    if not modes.build(min(2 * size, _MOST_MODES)):
        modes.build(size)
    return modes.size > size


class SteadyModalNewton(LowRankNewton):
    """The model for controls that do not vary in time."""

    def __init__(self, reduced: ReducedFunctional, modes: Modes) -> None:
        super().__init__(reduced)
        self._modes = modes
        self._problem = LowRankProblem(self._controls, modes.steady_factor())

    def grow(self, at: Iterate | None = None) -> bool:
        if not _has_room(self._modes):
            return False
        del self._problem  # frees the old modes
        grown = _double(self._modes)
        self._problem = LowRankProblem(self._controls, self._modes.steady_factor())
        return grown


class ModalNewton(MixedNewton):
    """The model for controls of which some vary in time."""

    def __init__(self, reduced: ReducedFunctional, modes: Modes) -> None:
        super().__init__(reduced)
        self._modes = modes
        self._problem = ModalProblem(self._controls, modes)
        self._free = np.ones(self._controls.size, bool)
        self._knows_the_bounds = not self._controls.bounded

    def grow(self, at: Iterate | None = None) -> bool:
        if not _has_room(self._modes):
            return False
        del self._problem  # frees the old modes
        grown = _double(self._modes)
        self._problem = ModalProblem(self._controls, self._modes)
        return grown

    def _minimum(self, at: Iterate, centre: Array, gradient: Array, size: float, accuracy: float) -> Array:
        tuning = self._problem.tuning
        share = tuning.first_accuracy
        if self._contraction is not None:
            share = np.clip(tuning.share * self._contraction, *tuning.accuracy)
        goal = float(share * size)
        if self._knows_the_bounds:
            return self._problem.minimum(centre, gradient, at.u, self._free, goal, self._damping)
        self._knows_the_bounds = True
        return self._problem.first_minimum(centre, gradient, at.u, self._free, goal, size)


def _model(reduced: ReducedFunctional, start: Iterate) -> NewtonModel:
    modes = Modes(reduced)
    if not modes.build(planned_modes(reduced)):
        raise Stalled("the controls reach no modes, or the flow is too fast for them. Use solver.strategy = auto.")
    if modes.steady:
        return NestedNewton(reduced, SteadyModalNewton(reduced, modes), modes.rates[0])
    return ModalNewton(reduced, modes)


def _memory(reduced: ReducedFunctional) -> float:
    basis = 8.0 * planned_modes(reduced) * structure_of(reduced).tangent_equation.space.size
    in_time = any(block.table.in_time for block in reduced.controls.blocks)
    return basis if in_time else basis + RationalHessian(reduced).memory()


MODES = Hessian(
    "modes",
    "the model is linear and constant in time, so its slow modes give the Hessian",
    _memory,
    obstacle=Modes.obstacle,
    for_box=_model,
)
