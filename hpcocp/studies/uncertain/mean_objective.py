"""The objective's mean on a fixed rule, without constraints: for Taylor tests, and for a user's own optimiser."""

import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

from hpcocp.control.space import Controls
from hpcocp.discrete.problem import Problem
from hpcocp.discrete.scenarios import problem_at
from hpcocp.expr.arrays import Array
from hpcocp.functional.scenarios import Scenario, ScenarioFunctional
from hpcocp.functional.swept import SweptFunctional
from hpcocp.functional.taylor import SquaredExcesses, taylor_tests_of
from hpcocp.runtime.groups import Groups
from hpcocp.stepping.sweeps import StepSum
from hpcocp.store.trajectory import Scratch
from hpcocp.studies.uncertain.means import first_rule


class MeanObjective:
    """`reduced` is its functional. All ranks share the mesh of each scenario."""

    def __init__(self, nominal: Problem, scratch: Path | None) -> None:
        distribution = nominal.case.uncertain
        assert distribution
        self._nominal = nominal
        self._scratch = scratch or Path(tempfile.gettempdir())
        points, shares = first_rule(distribution)
        with nominal.team.quietly():
            self._scenarios = [
                (distribution.text(values), share, problem_at(nominal, values))
                for values, share in zip(map(distribution.values, points), shares.tolist(), strict=True)
            ]
        self.reduced = self._mean(nominal.controls, lambda problem: problem.objectives)

    def _mean(self, controls: Controls, goals: Callable[[Problem], Sequence[StepSum]]) -> ScenarioFunctional:
        team = self._nominal.team
        scenarios = [
            Scenario(name, share, SweptFunctional(own.controls.unregularised(), own.sweeps(self._scratch), goals(own)))
            for name, share, own in self._scenarios
        ]
        return ScenarioFunctional(controls, None, Groups(team, 1), scenarios, Scratch(team, self._scratch))

    def _of_limit(self, index: int) -> ScenarioFunctional:
        controls = self._nominal.controls.unregularised()
        return self._mean(controls, lambda problem: [SquaredExcesses(problem.state_constraints[index])])

    def taylor_tests(self, start: Array, seed: int = 0) -> dict[str, dict[str, float]]:
        of_limits = [self._of_limit(index) for index in range(len(self._nominal.state_constraints))]
        return taylor_tests_of(self.reduced, of_limits, start, seed)
