"""Gives each scenario its sweeps: on the shared basis for as long as that serves, and else on the mesh."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from pathlib import Path

import numpy as np

from hpcocp.control.space import Controls
from hpcocp.discrete.problem import Body, Problem
from hpcocp.discrete.shared import prices
from hpcocp.discrete.shared.linearisations import SharedLinearisations
from hpcocp.discrete.shared.model import ControlsOn, SharedModel
from hpcocp.expr.arrays import Array
from hpcocp.functional.swept import SweptFunctional
from hpcocp.goals.state_constraints import StateConstraint
from hpcocp.goals.tracking import Tracking
from hpcocp.hessians.scenarios import READY_MADE
from hpcocp.physics.term import STATE
from hpcocp.runtime.groups import Groups
from hpcocp.runtime.team import Lifetime
from hpcocp.stepping.sweeps import StepSum
from hpcocp.store.trajectory import Scratch


def _seen(problem: Problem, objectives: Sequence[StepSum], constraints: Sequence[StateConstraint]) -> Array | slice:
    """Gives the nodes at which these goals and the probes look, unless that is a large part of the mesh."""
    places = [goal.place for goal in objectives if isinstance(goal, Tracking) and goal.of_state]
    places += [goal.place for goal in constraints if goal.is_on_state]
    if len(places) < len(objectives) + len(constraints) or set(problem.stepper.outputs) != {STATE}:
        return slice(None)
    nodes = np.unique(np.concatenate([problem.probes.sample.matrix.indices, *(place.nodes for place in places)]))
    return nodes if 3 * len(nodes) < problem.space.size else slice(None)


class Sharing:
    """It has no `model` until it has begun. All ranks call `begin` and `improve` together.

    `error` is the largest that the last comparison with the full model has found, over what is allowed.
    """

    def __init__(self, nominal: Problem, groups: Groups, body: Body, scratch: Path, most_improvements: int = 2) -> None:
        self._nominal = nominal
        self._groups = groups
        self._body = body
        self._scratch = scratch
        self._improvements_left = most_improvements
        self._lifetime = Lifetime(groups.team.lifetime)
        self.model: SharedModel | None = None
        self.error = 0.0

    def begin(
        self, problem_at: Callable[[Array], Problem], controls_on: ControlsOn, optimising: bool, fewest: int = 64
    ) -> None:
        """Builds the model, if it applies and pays with at least the `fewest` vectors that it could do with."""
        nominal, groups = self._nominal, self._groups
        assert nominal.case.uncertain
        if not prices.can_serve(nominal, self._scratch):
            return
        most = prices.most_vectors(nominal, optimising, nominal.team.size // groups.count)
        if most < fewest:
            return
        with groups.apart(), groups.team.lasting(self._lifetime), groups.team.quietly():
            scratch = Scratch(groups.team, self._scratch)
            self.model = SharedModel(self._body, scratch, nominal.case.uncertain.is_range, problem_at, most, optimising)
            serves = self.model.build(controls_on)
        self._conclude(serves)

    def improve(self, points: Array, controls_on: ControlsOn) -> None:
        """Grows the basis, which has failed at these points, or gives it up. No earlier functional may be in use."""
        assert self.model
        self._improvements_left -= 1
        with self._groups.apart(), self._groups.team.quietly():
            serves = self._improvements_left >= 0 and self.model.improve(points, controls_on)
        self._conclude(serves)

    def _conclude(self, serves: bool) -> None:
        assert self.model
        team = self._nominal.team
        if team.any(not serves):
            team.listener.note("uncertain data: no small basis serves all scenarios, so each takes the full model")
            self.model = None
            self._groups.team.end(self._lifetime)
        else:
            team.listener.note(f"uncertain data: the scenarios share a basis of {len(self.model.basis)} vectors")

    @property
    def summary(self) -> dict[str, float] | None:
        return {"vectors": len(self.model.basis), "error": self.error} if self.model else None

    def building(self) -> AbstractContextManager[None]:
        """A problem that is built within the block can be projected."""
        return self.model.matrices.in_use() if self.model else nullcontext()

    def functional(
        self,
        problem: Problem,
        controls: Controls,
        objectives: Sequence[StepSum],
        constraints: Sequence[StateConstraint],
    ) -> SweptFunctional | None:
        """Gives the projected functional of a problem that was built for it, if the basis knows its shapes."""
        sweeps = self.model and self.model.sweeps(problem, _seen(problem, objectives, constraints))
        if not sweeps:
            return None
        functional = SweptFunctional(controls, sweeps, objectives, constraints)
        functional.structure.kept[READY_MADE] = partial(SharedLinearisations, sweeps)
        return functional
