"""What the Hessians of a quadratic problem are predicted to cost, in sweeps.

The predictions rest on sizes and on the first gradient, and never on a clock, so a run can be repeated and its ranks
agree. They are good to a factor of about two, and change the work alone.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from hpcocp.functional.reduced import ReducedFunctional
from hpcocp.functional.structure import structure_of
from hpcocp.hessians.krylov import KrylovModel
from hpcocp.hessians.modal_newton import planned_modes
from hpcocp.runtime.policy import Workload

# The seconds that one core takes
_CALL = 2e-5  # for the Python of a step of a reduced-order model,
_STAGE = 1e-4  # for that of a stage of a sweep,
_ENTRY = 1.5e-9  # for an entry of a sparse factor in a solve,
_OPERATION = 5e-11  # for an operation in a dense product,
_VALUE = 2e-7  # and for a control value in a mixed step.


class Price(NamedTuple):
    """The work in sweeps: to `begin`, and for each step beside its own two sweeps; and the steps for each digit."""

    begin: float
    step: float
    steps_per_digit: float

    @property
    def per_digit(self) -> float:
        return (2 + self.step) * self.steps_per_digit

    def of(self, digits: float) -> float:
        """Gives the work to lower the optimality by so many digits."""
        return self.begin + max(digits * self.per_digit, 2 + self.step)


class Work:
    """The sizes of a problem. `gain` is how many times the misfit outweighs the cost along the first gradient."""

    def __init__(self, reduced: ReducedFunctional, gain: float) -> None:
        self._reduced = reduced
        self._gain = max(gain, 1.0)
        equation = structure_of(reduced).tangent_equation
        space = equation.space
        self._dimension = space.mesh.dimension
        self._unknowns = space.total
        self._steps = equation.steps
        self._values = reduced.team.sum(reduced.controls.size)
        self._solve = _STAGE + _ENTRY * Workload(space.total, self._dimension, 1, equation.steps).factor_entries
        self._sweep = equation.steps * equation.stages * self._solve

    def in_sweeps(self, seconds: float) -> float:
        return seconds / self._sweep

    def _basis(self, vectors: int) -> float:
        """Gives the seconds to build a basis, whose solves share their factor, and to project the equation on it."""
        return vectors * (self._solve / 2 + _OPERATION * vectors * (12 * self._unknowns + 30 * vectors))

    def krylov(self) -> Price:
        vectors = KrylovModel(self._reduced).planned
        step = self._steps * (10 * _CALL + 20 * _OPERATION * vectors**2 * len(self._reduced.controls.blocks))
        return Price(self._basis(vectors) / self._sweep, step / self._sweep, 1 / 6)

    def modes(self, newton_steps: int = 3, cg_steps: int = 15) -> Price:
        """A step takes `newton_steps` under bounds. If a control varies in time, each of those takes `cg_steps`."""
        controls = self._reduced.controls
        vectors = planned_modes(self._reduced)
        newton = 8 * _OPERATION * vectors * self._values
        if in_time := any(block.table.in_time for block in controls.blocks):
            sampled = min(self._values, 6 * vectors * self._steps)
            newton += cg_steps * (self._steps * _CALL + 4 * _OPERATION * vectors * (sampled + vectors * self._steps))
        step = _VALUE * self._values + newton * (newton_steps if controls.bounded else 1)
        return Price(self._basis(vectors) / self._sweep, step / self._sweep, 2 / 3 if in_time else 1 / 2)

    def impulses(self) -> Price:
        products = 2 * _OPERATION * self._values**2 * self._unknowns
        step = 10 * _OPERATION * self._values**3
        return Price(len(self._reduced.controls.blocks) + products / self._sweep, step / self._sweep, 1 / 6)

    def lanczos(self, steps_per_root: float = 0.3, learning: float = 2.5) -> Price:
        """The first steps find the directions that weigh most, which takes as long as `learning` digits.

        By Weyl's law the gain of direction j falls as j^(-4/D), for controls on a set of the dimension D, in which time
        counts twice. Conjugate gradients then take the root 2 + 4/D of the largest gain in steps.
        """
        dimension = max(
            bool(block.vertices) * (self._dimension - (block.table.type in ("flux", "dirichlet")))
            + 2 * block.table.in_time
            for block in self._reduced.controls.blocks
        )
        steps = min(steps_per_root * self._gain ** (1 / (2 + 4 / max(dimension, 2))), self._values / 3)
        price = Price(0, _VALUE * self._values / self._sweep, max(steps, math.log10(self._gain) / 6, 1 / 2))
        return price._replace(begin=learning * price.per_digit)


# By the Hessian's name. The others are taken in the order of the table, after these.
PRICES: dict[str, Callable[[Work], Price]] = {
    "krylov": Work.krylov,
    "modes": Work.modes,
    "impulses": Work.impulses,
    "lanczos": Work.lanczos,
}
