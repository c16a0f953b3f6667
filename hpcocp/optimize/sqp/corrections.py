"""A step along a curved limit or valley leaves it. Short steps with the same linearisation lead back to it."""

from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np

from hpcocp.functional.reduced import is_constrained, size_of
from hpcocp.optimize.sqp.acceptance import Funnel, Trial
from hpcocp.optimize.sqp.moves import Moves
from hpcocp.optimize.sqp.subproblem import Step, Subproblem
from hpcocp.optimize.sqp.trust_region import TrustRegion
from hpcocp.qp.condensed import CondensedHessian


@dataclass
class Corrections:
    """Tries steps. The shares are of the gain that a step has promised."""

    moves: Moves
    region: TrustRegion
    funnel: Funnel
    content: float = 0.8  # a step that gains less is led back to the limits,
    worthwhile: float = 0.1  # if that may win as much
    most_returns: int = 8  # each takes one sweep
    stiffness: float = 10  # without a cost, a return that is as long as the step costs so many times the step's gain
    poor: float = 0.5  # a step that would gain less even on the limits is led back to the floor of its valley
    most_descents: int = 3  # each takes two sweeps
    descent_length: float = 0.25  # relative to the step before it
    far: float = 0.03  # of the objective: a step from an estimate that changes so much is tried with loose solves
    hopeful: float = 0.2  # a descent that leaves more of a loss is the last
    blind: float = 4  # a restoration that gains so many times its promise has come from a plateau,
    shares: tuple[float, ...] = (0.5, 0.75, 0.25)  # and is also tried at these shares of its length

    def tried(self, subproblem: Subproblem, hessian: CondensedHessian, step: Step, smooth: bool) -> Trial:
        """Gives the best that the step leads to. Only a `smooth` valley has a floor that a gradient points to."""
        at = subproblem.at
        is_far = at.estimated and step.meets_the_limits and abs(step.gain) > self.far * size_of(at)
        structure = subproblem.reduced.structure
        with structure.roughly() if is_far and structure else nullcontext():
            return self._best(subproblem, hessian, step, smooth)

    def _best(self, subproblem: Subproblem, hessian: CondensedHessian, step: Step, smooth: bool) -> Trial:
        u = subproblem.gathered.gather(subproblem.at.u)
        trial = self.funnel.judged(self.moves.moved(u, step.change), subproblem.at, step)
        plain = trial.plain
        if trial.ratio > self.blind and not step.meets_the_limits:
            return self._shortened(subproblem, step, trial)
        if is_constrained(subproblem.reduced):
            trial = self._returned(subproblem, hessian, step, trial)
        if smooth:
            trial = self._descended(subproblem, hessian, step, trial)
        return trial._replace(plain=plain)

    def _shortened(self, subproblem: Subproblem, step: Step, trial: Trial) -> Trial:
        """On a plateau the slope tells the way but not how far, so the step may have run into the opposite limit."""
        u = subproblem.gathered.gather(subproblem.at.u)
        for share in self.shares:
            if trial.state and trial.state.feasible:
                break
            shorter = self.funnel.judged(self.moves.moved(u, share * step.change), subproblem.at, step)
            trial = shorter if shorter.score > trial.score else trial
        return trial

    def _returned(self, subproblem: Subproblem, hessian: CondensedHessian, step: Step, trial: Trial) -> Trial:
        """Solves the same program again with the excesses that the trial has, for as long as that converges.

        A linear program would answer with another vertex, as far off the limits as the last. So a change gets a cost.
        """
        gather = subproblem.gathered.gather
        u = gather(subproblem.at.u)
        lower, upper = self.moves.box(u, np.minimum(self.region.radius(u), 2 * self.region.around(u, step.change)))
        cost = self.stiffness * abs(step.gain) * self.region.metric(u, step.change)
        cost *= subproblem.reduced.controls.costless and step.meets_the_limits
        for _ in range(self.most_returns):
            lost = min(trial.hoped, 1) - trial.score
            if trial.state is None or trial.score > self.content or min(trial.hoped, lost) < self.worthwhile:
                break
            made = gather(trial.state.u) - u
            correction = subproblem.after(hessian, made, trial.state, cost).solve(hessian, lower - made, upper - made)
            if not correction.meets_the_limits and correction.violation > (step.violation + trial.state.violation) / 2:
                break
            corrected = self.funnel.judged(self.moves.moved(u, made + correction.change), subproblem.at, step)
            converges = corrected.score > trial.score + lost / 3
            trial = corrected if corrected.score > trial.score else trial
            if not converges:
                break
        return trial

    def _descended(self, subproblem: Subproblem, hessian: CondensedHessian, step: Step, trial: Trial) -> Trial:
        """Takes ever shorter steps from the trial, each with its own gradient."""
        gather = subproblem.gathered.gather
        radius = self.region.around(gather(subproblem.at.u), step.change)
        for _ in range(self.most_descents):
            if trial.state is None or max(trial.score, trial.hoped) > self.poor:
                break
            radius = self.descent_length * radius
            at = subproblem.reduced.differentiate(trial.state, step.multipliers, step.of_rows)
            there = gather(at.u)
            correction = subproblem.from_iterate(at).solve(hessian, *self.moves.box(there, radius))
            corrected = self.funnel.judged(self.moves.moved(there, correction.change), subproblem.at, step)
            hopeful = corrected.score > max(trial.score, min(self.hopeful * trial.score, 0))
            trial = corrected if corrected.score > trial.score else trial
            if not hopeful:
                break
        return trial
