"""The Python interface. Every call is collective on the communicator that it is given."""

import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from hpcocp.case.case import Case
from hpcocp.case.load import load_case
from hpcocp.case.rules.accuracy import refuse_open_mesh
from hpcocp.case.rules.controls import refuse_hidden_jumps
from hpcocp.case.schema.goals import AS_LIMITS
from hpcocp.commands import place as placement
from hpcocp.commands import simulate as simulation
from hpcocp.commands import solve as solution
from hpcocp.discrete.problem import Problem
from hpcocp.errors import InputError, blame
from hpcocp.expr.arrays import Array
from hpcocp.functional.reduced import Iterate, ReducedFunctional, State, hessian_at, is_quadratic
from hpcocp.functional.swept import SweptFunctional
from hpcocp.functional.taylor import taylor_tests
from hpcocp.output.result import Result
from hpcocp.runtime.team import Silence, Team
from hpcocp.studies.accuracy.control_steps import ControlSteps
from hpcocp.studies.accuracy.time_grid import first_steps
from hpcocp.studies.replay import first_controls
from hpcocp.studies.run import Options

AnyPath: TypeAlias = str | os.PathLike[str]
AnyCase: TypeAlias = Case | AnyPath | Mapping[str, Any]
_TaylorTests: TypeAlias = Callable[[Array, int], dict[str, dict[str, float]]]  # of a start and a seed


class _Warnings(Silence):
    """A listener that turns a run's warnings into Python's."""

    def warn(self, text: str) -> None:
        warnings.warn(f"hpcocp: {text}", stacklevel=2)


@contextmanager
def _working(case: AnyCase, comm: MPI.Intracomm, keep: bool = False) -> Iterator[tuple[Team, Case]]:
    team = Team(comm, _Warnings())
    with team.scope(keep=keep):
        yield team, team.on_root(lambda: case if isinstance(case, Case) else load_case(case))


def solve(
    case: AnyCase,
    comm: MPI.Intracomm,
    *,
    output: AnyPath | None = None,
    overwrite: bool = False,
    resume: bool = False,
    scratch: AnyPath | None = None,
) -> Result:
    """Does what `hpcocp solve` does. A run that falls short returns too: see `summary["status"]`."""
    with _working(case, comm) as (team, loaded):
        return solution.solve(team, loaded, Options(output, overwrite, resume, scratch))


def simulate(
    case: AnyCase,
    comm: MPI.Intracomm,
    *,
    output: AnyPath | None = None,
    overwrite: bool = False,
    resume: bool = False,
    scratch: AnyPath | None = None,
) -> Result:
    """Does what `hpcocp simulate` does."""
    with _working(case, comm) as (team, loaded):
        return simulation.simulate(team, loaded, Options(output, overwrite, resume, scratch))


def place(
    case: AnyCase,
    comm: MPI.Intracomm,
    *,
    sensors: int,
    sigma: float | str,
    every: float | str | None = None,
    on: str | Sequence[str] = (),
    apart: float | str | None = None,
    scratch: AnyPath | None = None,
) -> dict[str, Any]:
    """Gives what `hpcocp place --json` prints."""
    with _working(case, comm) as (team, loaded):
        trial = placement.trial_of(loaded, sensors, sigma, [on] if isinstance(on, str) else on, apart, every)
        return placement.place(team, loaded, trial, None if scratch is None else Path(scratch))


def _objective_of(problem: Problem, scratch: Path | None) -> tuple[ReducedFunctional, _TaylorTests]:
    if problem.case.uncertain:
        from hpcocp.studies.uncertain.mean_objective import MeanObjective  # slow to import

        mean = MeanObjective(problem, scratch)
        return mean.reduced, mean.taylor_tests
    reduced = problem.reduced(scratch)
    return reduced, partial(taylor_tests, reduced, problem.state_constraints)


class ReducedObjective(AbstractContextManager["ReducedObjective"]):
    """The objective as a function of the controls, for an optimiser of your own. Use it in a `with` block.

    Constraints are not part of it, nor are bounds that name controls: `lower` and `upper` only enclose those.
    Under uncertain data it is the mean, by a fixed rule that is exact for cubics.

    A control vector is a flat array of this rank's entries, as long as `start`; on one rank that is all of them.
    `gradient` and `hessian` are plain partial derivatives: divide by `weights` for their L2 counterparts.
    """

    def __init__(self, case: AnyCase, comm: MPI.Intracomm, *, scratch: AnyPath | None = None) -> None:
        with _working(case, comm, keep=True) as (team, loaded), blame(loaded.source):
            if loaded.tables.time and loaded.tables.time.loads == "exact":
                raise InputError('time.loads: a ReducedObjective cannot handle "exact". Use "nodal".')
            if any(objective.type in AS_LIMITS for objective in loaded.tables.objective):
                raise InputError("objective: minimax and spread have no gradient, so a ReducedObjective takes neither.")
            refuse_hidden_jumps(loaded, {})
            refuse_open_mesh(loaded)
            problem = Problem(team, loaded, lean=True)
            refuse_hidden_jumps(loaded, problem.mesh.ranges)
            if loaded.tables.has_open_steps:
                problem = problem.on(ControlSteps().at_first(problem, first_steps(problem, first_controls)))
            self.start: Array = first_controls(problem)
            self._reduced, self._taylor_tests = _objective_of(problem, None if scratch is None else Path(scratch))
        self._team = team
        self._controls = problem.controls
        self._state: State | None = None
        self._iterate: Iterate | None = None
        self.lower: Array = self._controls.lower
        self.upper: Array = self._controls.upper
        self.weights: Array = self._controls.weights

    def _checked(self, vector: ArrayLike) -> Array:
        values = np.array(vector, dtype=float)
        if self._team.any(values.shape != self.start.shape or not np.isfinite(values).all()):
            raise ValueError(f"a control vector has {len(self.start)} finite entries on this rank, as `start` has")
        return values

    def _is_at(self, state: State, u: Array) -> bool:
        return not self._team.any(state.u != u)

    def _state_at(self, u: Array) -> State:
        """Gives the state of `u`. The last one serves again, so that no sweep is repeated."""
        if self._state is None or not self._is_at(self._state, u):
            self._state = self._reduced.simulate(u)
        if isinstance(self._reduced, SweptFunctional):
            self._state = self._reduced.on_disk(self._state)
        return self._state

    def value(self, u: ArrayLike) -> float:
        """Gives the objective, the same on all ranks, in one sweep."""
        u = self._checked(u)
        if self._iterate and self._is_at(self._iterate.state, u):
            return self._iterate.value
        self._state, value = self._reduced.measure(u)
        return value

    def gradient(self, u: ArrayLike) -> Array:
        """Gives the gradient in two sweeps, or in one after `value` at the same point."""
        u = self._checked(u)
        if self._iterate is None or not self._is_at(self._iterate.state, u):
            self._iterate = self._reduced.differentiate(self._state_at(u))
        gradient: Array = self._iterate.gradient * self.weights
        return gradient

    def hessian(self, u: ArrayLike, v: ArrayLike) -> Array:
        """Gives the Hessian at `u` times `v`, in two sweeps. For a nonlinear model it is Gauss-Newton's."""
        u = self._checked(u)
        state = self._state if self._state and is_quadratic(self._reduced) else self._state_at(u)
        product: Array = hessian_at(self._reduced, state)(self._checked(v)) * self.weights
        return product

    def split(self, u: ArrayLike) -> dict[str, Array]:
        """Gives each control by name, as (time, vertex of this rank), with length 1 along a constant axis."""
        return self._controls.unpack(self._checked(u))

    def times(self, name: str) -> Array:
        """Gives the times of a control's rows."""
        return {block.name: block.times.copy() for block in self._controls.blocks}[name]

    def taylor_test(self, seed: int = 0) -> dict[str, dict[str, float]]:
        """Gives what `hpcocp check --derivatives` reports."""
        return self._taylor_tests(self.start, seed)

    def close(self) -> None:
        """Frees the matrices and the trajectories."""
        self._team.close()

    def __exit__(self, *exception: object) -> None:
        self.close()
