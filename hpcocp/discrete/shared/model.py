"""The reduced-order model that the scenarios of a linear case share. Each group of ranks builds the same one."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack

import numpy as np

from hpcocp.discrete.problem import Body, Problem
from hpcocp.discrete.shared.basis import Basis
from hpcocp.discrete.shared.growth import Lesson, grow
from hpcocp.discrete.shared.steps import LinearScenario
from hpcocp.discrete.shared.sweeps import ProjectedSweeps
from hpcocp.errors import Breakdown
from hpcocp.expr.arrays import Array
from hpcocp.fem.shared_matrices import SharedMatrices
from hpcocp.goals.state_constraints import TOLERANCE
from hpcocp.stepping.linear import LinearSystem
from hpcocp.stepping.sweeps import Sweeps
from hpcocp.store.trajectory import Scratch

ControlsOn = Callable[[Problem], Array]  # gives one control for each scenario

_BLOCK = 16  # vectors
_OTHER_CONTROLS = 0.05  # the weight of a run under noise, which stands for the controls that the optimiser will try


def _points(is_range: Array) -> Iterator[Array]:
    """Yields random points of the distribution, with more of them far out."""
    random = np.random.default_rng(1)
    while True:
        normal = 1.2 * random.standard_normal(len(is_range)) * ~is_range
        uniform = np.sin(random.uniform(-np.pi, np.pi, len(is_range)))
        yield np.where(is_range, uniform, normal / max(np.linalg.norm(normal) / 2.5, 1))


class SharedModel:
    """`problem_at` builds the scenario at a point, on the `body`. The basis may have `most` vectors.

    It grows until scenarios that it has not seen have an estimated error below `aim`, as a share of the state's change.
    """

    def __init__(
        self,
        body: Body,
        scratch: Scratch,
        is_range: Array,
        problem_at: Callable[[Array], Problem],
        most: int,
        optimising: bool,
    ) -> None:
        self._team = body.space.team
        self._scratch = scratch  # one for all runs, so that each writes over the files of the last
        self._problem_at = problem_at
        self._points = _points(is_range)
        self._dimension = len(is_range)
        self._most = most
        self._optimising = optimising
        self._random = np.random.default_rng(2)
        self.matrices = SharedMatrices(body.space)
        self.aim = TOLERANCE  # the estimate is that of three blocks earlier, so the error is several times less

    def _scenario(self, point: Array) -> tuple[Problem, LinearScenario]:
        with self.matrices.in_use():
            problem = self._problem_at(point)
        return problem, LinearScenario(
            Sweeps(problem.stepper, self._scratch), [block.name for block in problem.controls.blocks]
        )

    def _lesson(self, problem: Problem, scenario: LinearScenario, controls_on: ControlsOn) -> Lesson | None:
        """It has a run under the actual control, and for the optimiser one under noise in each control alone."""
        if not (steps := scenario.on(self.basis)):
            return None
        controls, u = problem.applied_controls, controls_on(problem)
        runs = [scenario.inputs(controls.inputs(u))]
        for moved in controls.blocks if self._optimising else ():
            noise = {b.name: (b is moved) * self._random.standard_normal(b.shape) for b in controls.blocks}
            runs.append(np.pad(scenario.by_step(controls.input_changes(u, controls.pack(noise))), ((0, 0), (0, 1))))
        return Lesson(steps, np.stack(runs, axis=1), np.append(1, np.full(len(runs) - 1, _OTHER_CONTROLS)))

    def _lessons_at(self, points: Iterator[Array], controls_on: ControlsOn) -> Iterator[Lesson | None]:
        for point in points:
            with self._team.scope():
                lesson = self._lesson(*self._scenario(point), controls_on)
            yield lesson

    def build(self, controls_on: ControlsOn) -> bool:
        """Tells whether it has reached its aim. A few scenarios show which shapes the loads and given values have."""
        with self._team.scope():
            first = [self._scenario(point) for point in itertools.islice(self._points, 2 * self._dimension + 2)]
            scenarios = [scenario for _, scenario in first]
            size = scenarios[0].system.space.size
            values = np.vstack([values for each in scenarios for values in (*each.starts, *each.boundary_values)])
            loads = np.vstack([np.zeros(size), *(load for each in scenarios for load in each.loads)])
            self.basis = Basis(self._team, [*self.matrices.kept.values()], scenarios[0].system.fixed, values, loads)
            lessons = [self._lesson(*each, controls_on) for each in first]
        unseen = self._lessons_at(self._points, controls_on)
        if not (all(lessons) and (extra := next(unseen))):
            return False
        return self._learn(itertools.chain(lessons, [extra], unseen), [])

    def improve(self, points: Array, controls_on: ControlsOn) -> bool:
        """Aims higher, and above all at these scenarios under this control. Tells whether it has got there."""
        self.aim /= 4
        missed = list(filter(None, self._lessons_at(iter(points), controls_on)))
        return self._learn(self._lessons_at(self._points, controls_on), missed)

    def _learn(self, unseen: Iterator[Lesson | None], always: Sequence[Lesson], at_once: int = 2) -> bool:
        """Each round adds a block for the slow modes and one for the fast. The next sees what those have changed."""
        basis = self.basis
        with self._team.scope(), ExitStack() as stack:
            system = LinearSystem(Sweeps(self._problem_at(np.zeros(self._dimension)).stepper, self._scratch))
            # The long step lies midway to the whole run on a logarithmic scale; the short one is within a stage.
            stretches = [1, 1] if system.stationary else [math.sqrt(system.steps) / (2 * system.implicit_share), 0.3]
            solvers = [stack.enter_context(system.resolvent(stretch)) for stretch in stretches]
            if len(basis) == len(basis.given):
                basis.extend(solvers[0](list(basis.loads.copy())))
            last: list[Lesson] = []
            for _ in range(self._most):  # a round may find nothing new
                new = list(filter(None, itertools.islice(unseen, at_once)))
                if len(new) < at_once or not 0 < len(basis) <= self._most:
                    return False
                lessons, size = [*last, *always, *new], len(basis)
                try:
                    uses = grow(basis, solvers[0], lessons, _BLOCK)
                    if last and np.max(uses[:-at_once]) <= self.aim:
                        return True
                    grow(basis, solvers[1], lessons, _BLOCK)
                except (Breakdown, np.linalg.LinAlgError):  # as under a reaction that runs away
                    return False
                basis.latest, last = size, new
        return False

    def sweeps(self, problem: Problem, seen: Array | slice) -> ProjectedSweeps | None:
        """Gives those of a problem that was built with its matrices, or None if it has other shapes."""
        full = Sweeps(problem.stepper, self._scratch)
        scenario = LinearScenario(full, [block.name for block in problem.controls.blocks])
        steps = scenario.on(self.basis)
        return ProjectedSweeps(full, scenario, steps, seen) if steps else None
