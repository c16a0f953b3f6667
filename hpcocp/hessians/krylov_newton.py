"""The Hessian of the Krylov model, whose space grows after a poor step."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from hpcocp.control.gathered import Gathered
from hpcocp.control.space import Derivative
from hpcocp.expr.arrays import Array
from hpcocp.functional.reduced import Iterate, ReducedFunctional, State
from hpcocp.functional.structure import structure_of, terms_of
from hpcocp.hessians.condensed_newton import CondensedNewton
from hpcocp.hessians.entry import Hessian
from hpcocp.hessians.krylov import KrylovModel
from hpcocp.hessians.linearisation import Linearisation, ProjectedLinearisation, goal_obstacle, values_per_leg
from hpcocp.hessians.projection import Projection
from hpcocp.store.trajectory import Recording


def estimated(reduced: ReducedFunctional, state: State, basis: Array, projection: Projection) -> Iterate:
    """Gives the iterate of a problem without constraints, from a true trajectory and the model's adjoint: no solve.

    The derivative by the controls is the objectives' derivative by each level, times the tangents. Those lie in the
    span of the model's basis V, so V times that derivative is all that the model's adjoint needs.
    """
    structure = structure_of(reduced)
    trajectory = structure.tangents(state)
    team = reduced.team
    controls = reduced.controls
    objectives = [objective.bind(trajectory.inputs) for objective in structure.objectives]
    direct = Derivative(controls, state.u)  # by the parameters in a target
    values = np.zeros(len(objectives))

    def bars() -> Iterator[Array]:
        bar = np.zeros(structure.tangent_equation.level_size)
        for m in range(structure.tangent_equation.steps):
            pair = (bar, np.zeros_like(bar))
            values[:] += [goal.derivative(m, trajectory.levels.pair(m), pair, direct.by_input) for goal in objectives]
            team.stop_if_asked()
            yield bar
            bar = pair[1]
        yield bar

    levels = bars()
    projected = []
    while some := list(islice(levels, 6)):  # several for each pass over the basis
        rows = np.array(some)
        projected.append(np.hstack([rows[:, : basis.shape[1]] @ basis.T, rows[:, projection.slots]]))
    gathered = Gathered(controls)
    by_value = projection.levels_transposed(team.sum(np.vstack(projected)), gathered.size)
    gradient = direct.gradient() + gathered.scatter(by_value) / controls.weights
    terms = terms_of(controls, state.u, objectives, team.sum(values))
    return Iterate(state, (), None, terms, controls.regularisation.add_gradient(state.u, gradient), 0.0, estimated=True)


class KrylovNewton(CondensedNewton):
    """The Krylov model as the box loop takes it."""

    def __init__(self, reduced: ReducedFunctional) -> None:
        self._krylov = KrylovModel(reduced)
        self._krylov.grow()
        self._projection = self._krylov.projection()
        super().__init__(reduced, self._projection.hessian())

    def improve(self, at: Iterate) -> bool:
        if grown := self._krylov.grow():
            self._projection = self._krylov.projection()
            self.hessian = self._projection.hessian()
        return grown

    @classmethod
    def with_estimate(cls, reduced: ReducedFunctional, state: State) -> tuple["KrylovNewton", Iterate]:
        model = cls(reduced)
        return model, estimated(reduced, state, model._krylov.basis, model._projection)


class KrylovLinearisations:
    """The Krylov model as SQP takes it. The problem is linear, so one linearisation serves every state."""

    def __init__(self, reduced: ReducedFunctional) -> None:
        self._reduced = reduced
        self._krylov = KrylovModel(reduced)
        self._krylov.grow()
        self._kept: Linearisation | None = None

    def at(self, state: State, adjoints: Recording | None = None) -> Linearisation:
        if self._kept is None:
            projection = self._krylov.projection(values_per_leg(self._reduced, len(self._krylov.basis)))
            self._kept = ProjectedLinearisation(self._reduced, projection, self._krylov.basis, state)
        return self._kept

    def improve(self, state: State) -> bool:
        if grown := self._krylov.grow():
            self._kept = None
        return grown


KRYLOV = Hessian(
    "krylov",
    "a few actuators drive a linear model, so a Krylov space of their loads gives the Hessian",
    memory=lambda reduced: 8.0 * KrylovModel(reduced).planned * structure_of(reduced).tangent_equation.space.size,
    obstacle=lambda reduced: KrylovModel.obstacle(reduced) or goal_obstacle(reduced),
    for_box=lambda reduced, start: KrylovNewton(reduced),
    for_sqp=KrylovLinearisations,
    estimate=KrylovNewton.with_estimate,
)
