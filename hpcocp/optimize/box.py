"""The box Newton loop, with the Hessian H of a model. Its gradient g and its stopping test are the full problem's.

u[k+1] = the minimiser of  g(u[k]) . (u - u[k]) + (u - u[k])' H (u - u[k]) / 2  within the bounds
"""

from dataclasses import dataclass

from hpcocp.errors import Stalled
from hpcocp.functional.reduced import ReducedFunctional, iterate_at, line_minimum, objective_change
from hpcocp.hessians.condensed_newton import CondensedNewton
from hpcocp.hessians.entry import NewtonModel
from hpcocp.hessians.linearisation import Unconstrained
from hpcocp.optimize.progress import Progress
from hpcocp.runtime.policy import ITERATIVE_TOLERANCE


@dataclass
class BoxNewton:
    """Takes the model's steps, and has the model improved after a poor one."""

    reduced: ReducedFunctional
    progress: Progress
    model: NewtonModel
    margin: float = 0.05  # the model is minimised to this share of the tolerance; the rest is for its own error
    idle: float = 0.9  # a step that leaves more of the optimality has not helped
    patience: int = 4  # the idle steps that are left before the loop stalls

    def step(self) -> None:
        progress = self.progress
        if not self.patience:
            raise Stalled("the reduced model's steps have stopped helping. Use solver.strategy = auto.")
        before = progress.optimality
        if self._try_step():
            return
        self.reduced.request_accuracy(ITERATIVE_TOLERANCE)  # the solves may be at fault, too
        if not progress.finished and not self.model.improve(progress.current):
            self.patience -= progress.optimality > self.idle * before

    def _try_step(self) -> bool:
        """Tells whether the step was good."""
        reduced = self.reduced
        progress = self.progress
        current = progress.current
        before = progress.optimality
        u, gain = self.model.propose(current, self.margin * progress.tolerance / before)
        progress.model = Unconstrained(self.model.hessian) if isinstance(self.model, CondensedNewton) else None
        progress.estimate(abs(gain))
        if progress.converged:
            return True
        trial = iterate_at(reduced, u)
        if objective_change(reduced, current, trial) >= 0 and progress.judge.measure(trial)[0] > progress.tolerance:
            if self.model.recover(current, trial):
                return True
            if shorter := line_minimum(reduced, current, trial):
                progress.commit(shorter)
            elif current.estimated:  # its gradient may be at fault
                progress.replace(reduced.differentiate(current.state))
            return False
        progress.commit(trial)
        good = progress.optimality <= self.model.good_contraction * before
        if good:
            self.model.learn(current, trial)
        return good
