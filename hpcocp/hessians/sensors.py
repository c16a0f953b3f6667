"""Gauss-Newton's Hessian of a few numbers that a few sensors see, in a model that is linear in the state.

A sensor's reading changes by p . (the load of a change), where the adjoint p is driven by that sensor alone. So all
adjoints lie in the block Krylov space V of the sensors, and the tangent equation may be projected on V whatever the
controls are. That takes one solve for each vector, where the tangents take one for each control value and stage.

After a long step a few blocks will do. After a short one V grows until the Hessian stays as it is.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcocp.control.gathered import Gathered
from hpcocp.expr.arrays import Array
from hpcocp.functional.reduced import Iterate, ReducedFunctional, State
from hpcocp.functional.structure import structure_of
from hpcocp.goals.places import Sums
from hpcocp.hessians import krylov_newton, tangents
from hpcocp.hessians.basis import Resolvent, fewer_steps
from hpcocp.hessians.entry import Hessian
from hpcocp.hessians.gram_schmidt import orthonormal
from hpcocp.hessians.linear_steps import unit_changes
from hpcocp.hessians.linearisation import (
    LAST_HESSIAN,
    ONE_LEG_UP_TO,
    Linearisation,
    ProjectedLinearisation,
    relative_move,
)
from hpcocp.hessians.pieces import ProjectedPieces
from hpcocp.hessians.projection import Projection
from hpcocp.hessians.tangent_steps import TangentSteps, TermProjector
from hpcocp.store.trajectory import Recording

_LATEST = "sensors"  # the key under which a structure keeps the last model
_MOST_BLOCKS = 24


@dataclass
class _Model:
    """The projection at the controls `u`. It is `rough` unless its Hessian is known to have settled."""

    u: Array
    basis: Array
    projection: Projection
    linearisation: ProjectedLinearisation
    rough: bool = True

    @classmethod
    def on(cls, reduced: ReducedFunctional, state: State, basis: Array) -> "_Model":
        steps = TangentSteps(reduced, state, ProjectedPieces(reduced.team, basis, 0), TermProjector(basis, 0.0))
        projection = Projection(reduced, steps, ONE_LEG_UP_TO, state)
        return cls(state.u, basis, projection, ProjectedLinearisation(reduced, projection, basis, state))


def _rows_of_sensors(reduced: ReducedFunctional) -> list[Array]:
    places = (goal.place for goal in structure_of(reduced).trackings)
    return [row for place in places if isinstance(place, Sums) for row in place.matrix.toarray()]


def _change(before: _Model, after: _Model, flat: float = 1e-8) -> float:
    """Gives the largest relative change of the curvature in any direction that is not `flat`."""
    old, new = (model.linearisation.hessian.legs[0].hessian for model in (before, after))
    scales = np.sqrt(np.where(np.diag(new) > 0, np.diag(new), 1))
    values, vectors = np.linalg.eigh(new / np.outer(scales, scales))
    directions = vectors / np.sqrt(np.maximum(values, flat)) / scales[:, None]
    return float(np.linalg.norm(directions.T @ (new - old) @ directions, 2))


def _projected(
    reduced: ReducedFunctional,
    state: State,
    rough: bool,
    blocks: tuple[int, int] = (5, 4),
    settled: float = 1e-2,
    solves: tuple[float, float] = (1e-3, 1e-5),
) -> _Model | None:
    """Gives a model, or None if its Hessian does not settle.

    A `rough` one has the first number of `blocks`, and iterative `solves` to the first tolerance. Any other gets the
    second number more, time and again, until they change the Hessian by less than `settled`. The error falls
    geometrically, so far less is left.
    """
    structure = structure_of(reduced)
    team = reduced.team
    trajectory = structure.tangents(state)
    system = structure.frozen(trajectory.inputs)
    stage_share = system.stages[-1].implicit_dt[system.middle_step] / system.dt.mean()
    resolvent = Resolvent(system, fewer_steps(system.steps) * stage_share)
    with resolvent.solver() as solve_all:

        def solve(loads: Sequence[Array], slack: float = 1.0) -> list[Array]:
            return solve_all(loads, slack * solves[not rough] / system.tolerance)

        # The first level is projected without the mass, which is exact only if its changes lie in V.
        starts = [trajectory.start(du)[: system.space.size] for du in unit_changes(reduced.controls)]
        basis = newest = orthonormal(team, np.array([*solve(_rows_of_sensors(reduced)), *starts]))
        width = len(basis)
        last = None
        for count in [blocks[0]] if rough else range(sum(blocks), _MOST_BLOCKS + 1, blocks[1]):
            basis, newest = resolvent.extended(solve, basis, newest, count * width, relax=False)
            model = _Model.on(reduced, state, basis)
            if rough:
                return model
            if last and team.broadcast(_change(last, model)) < settled:
                model.rough = False
                structure.kept[LAST_HESSIAN] = state.u, model.linearisation.hessian
                return model
            last = model
    return None


def _model_at(reduced: ReducedFunctional, state: State, may_be_rough: bool, short: float = 0.05) -> _Model | None:
    """Makes a model. It is rough unless the controls are within the share `short` of the last model's."""
    kept = structure_of(reduced).kept
    far = relative_move(reduced, state.u, getattr(kept.pop(_LATEST, None), "u", None)) > short
    kept[_LATEST] = model = _projected(reduced, state, may_be_rough and far)
    return model


def _given_up(reduced: ReducedFunctional) -> bool:
    return structure_of(reduced).kept.get(_LATEST, True) is None


class SensorProjection:
    """The source of linearisations. Once a space has not settled, it gives the exact tangents."""

    def __init__(self, reduced: ReducedFunctional) -> None:
        self._reduced = reduced

    def at(self, state: State, adjoints: Recording | None = None) -> Linearisation:
        reduced = self._reduced
        structure = structure_of(reduced)
        state = structure.on_disk(state)
        model = structure.kept.get(_LATEST)
        if not _given_up(reduced) and not (model and model.u is state.u):
            del model
            model = _model_at(reduced, state, may_be_rough=False)
        return model.linearisation if model else tangents.linearised(reduced, state)

    def improve(self, state: State) -> bool:
        """Drops a rough model, so that the next one is not."""
        kept = structure_of(self._reduced).kept
        return bool((model := kept.get(_LATEST)) and model.rough and kept.pop(_LATEST))


def _estimated(reduced: ReducedFunctional, state: State, *_: object) -> Iterate:
    state = structure_of(reduced).on_disk(state)
    if not _given_up(reduced) and (model := _model_at(reduced, state, may_be_rough=True)):
        return krylov_newton.estimated(reduced, state, model.basis, model.projection)
    return tangents.estimated(reduced, state)


def _obstacle(reduced: ReducedFunctional) -> str | None:
    structure = structure_of(reduced)
    at_points = all(isinstance(goal.place, Sums) and goal.projects for goal in structure.trackings)
    limited = reduced.state_constraints or reduced.control_constraints or reduced.controls.sparse
    if not (structure.trackings and at_points) or structure.integrals or limited:
        return "the problem is no plain fit to sensors"
    if any(block.table.varies != "none" for block in reduced.controls.blocks) or reduced.controls.moving:
        return "the controls are not single numbers"
    if not (reduced.nonlinearity and structure.frozen().self_adjoint):
        return "the parameters do not multiply the state in a symmetric equation with constant matrices"
    return None


def _sensor_count(reduced: ReducedFunctional) -> int:
    return sum(goal.place.matrix.shape[0] for goal in structure_of(reduced).trackings if isinstance(goal.place, Sums))


def _drawback(reduced: ReducedFunctional, nodes: int = 1500, most_sensors: int = 24, solves: int = 40) -> str | None:
    """A sensor takes as long as so many `solves` of a tangent. Under so many `nodes`, solves take next to no time."""
    equation = structure_of(reduced).tangent_equation
    sensors = _sensor_count(reduced)
    of_tangents = Gathered(reduced.controls).size * equation.steps * equation.stages
    pays = equation.space.total >= nodes and sensors <= most_sensors and solves * sensors < of_tangents
    return None if pays else "the exact tangents are as quick"


SENSORS = Hessian(
    "sensors",
    "a few sensors see a model that is linear in the state",
    memory=lambda reduced: (
        8.0 * structure_of(reduced).tangent_equation.space.size * _MOST_BLOCKS * _sensor_count(reduced)
    ),
    obstacle=_obstacle,
    drawback=_drawback,
    for_sqp=SensorProjection,
    differentiate=_estimated,
)
