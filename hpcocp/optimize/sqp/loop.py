"""Sequential quadratic programming, for constraints and for nonlinear models.

Each step minimises the objective's quadratic model within the bounds and the linearised constraints, which gives the
controls and the multipliers at once. A linear problem's step is exact but for a reduced-order model's error. A
nonlinear one's is kept in a trust region, which shrinks until the step is accepted.

Where the linearised constraints cannot be met, the step is one of restoration: it takes their least violation. If that
comes to rest above the violation of an earlier iterate, the search goes back there. If not, the limits conflict.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcocp.control.gathered import Gathered
from hpcocp.errors import Stalled
from hpcocp.expr.arrays import Array
from hpcocp.functional.reduced import Iterate, ReducedFunctional, State, is_constrained, size_of
from hpcocp.goals.state_constraints import TOLERANCE
from hpcocp.hessians.entry import Hessian
from hpcocp.hessians.flows import scheduled_flows, with_flows
from hpcocp.hessians.linearisation import Linearisation
from hpcocp.optimize.conflict import conflict
from hpcocp.optimize.progress import Infeasible, Progress
from hpcocp.optimize.sqp.acceptance import Funnel, Trial
from hpcocp.optimize.sqp.bundle import Bundle, KinkSigns
from hpcocp.optimize.sqp.corrections import Corrections
from hpcocp.optimize.sqp.moves import Moves
from hpcocp.optimize.sqp.secant import Secant
from hpcocp.optimize.sqp.subproblem import Step, Subproblem
from hpcocp.optimize.sqp.trust_region import TrustRegion
from hpcocp.optimize.verdict import GAP, SETTLED
from hpcocp.qp.condensed import CondensedHessian

_FAINT = 1e-8  # of the metric: the curvature that the secant may count on where there is no cost
_LINEAR_PROGRAM = 1e4  # round-off stops one so much sooner


def _breaks_a_limit(step: Step, trial: Trial) -> bool:
    """Tells whether a trial owes its failure to the violation, and not to the objective."""
    if trial.state is None or not trial.state.excesses:
        return False
    passes = trial.state.violation > step.violation + 2 * step.allowance
    return passes and (trial.hoped > 0.5 or not step.meets_the_limits)


@dataclass
class Sqp:
    """The loop. It goes on to the next of the `hessians` when one disappoints and cannot be improved."""

    reduced: ReducedFunctional
    progress: Progress
    hessians: Sequence[Hessian]
    good_contraction: float = 0.1  # a reduced-order model whose step leaves more is improved
    still_good: float = 0.01  # a linearisation whose step leaves no more of the optimality is used again
    near: float = 1e-3  # so is one this near, relative to the controls' sizes,
    helps: float = 0.5  # while its steps leave no more of it
    close: float = 1e-2  # from this optimality on, the model is asked for more than Gauss-Newton's curvature,
    little: float = 0.2  # and so it is after a step that gains less of the objective (Fletcher and Xu)
    exact: float = 0.1  # a model that misses a gain by less needs no secant, which would learn third derivatives
    idle: float = 0.9  # a step that leaves more of the distance, and the objective as it is, has not helped
    linear_patience: int = 5  # for such steps in a row
    nonlinear_patience: int = 12
    kink_patience: int = 4  # after so many, a kink is suspected
    short: float = 3e-2  # relative to the controls' sizes: a smooth model's step of this length does not fail
    far: float = 1e-2  # a step that gains this share of the objective without a cut has left the kinks behind
    most_unused: int = 3  # and so have this many in a row of any gain
    most_cuts: int = 60
    most_trials: int = 60  # of one step
    urgency: float = 1e5  # the violation's price rises by this before a run ends as infeasible
    small_region: float = 1e-5  # in one so small, a violation that can still fall does so only along a kink
    retreat: float = 0.9  # a restoration that ends goes back to an iterate with less than this of its violation
    first_width: float = 0.5  # of the funnel, unless the start is outside
    accepted: float = 1e-4  # the share of the predicted gain that a step must reach

    def __post_init__(self) -> None:
        reduced = self.reduced
        controls = reduced.controls
        self._linear = reduced.nonlinearity is None
        self._gathered = gathered = Gathered(controls)
        self._weights = gathered.gather(controls.weights)
        self._moves = Moves(reduced, gathered)
        self._region = TrustRegion(gathered, gathered.gather(controls.lower))
        self._funnel = Funnel(reduced, max(self.first_width, self.progress.current.state.violation))
        self._corrections = Corrections(self._moves, self._region, self._funnel)
        faint = _FAINT * self._weights * gathered.gather(controls.flat(lambda block: block.metric))
        # The multipliers of the restoration are of another size altogether, so it has a curvature of its own.
        self._secants = [Secant(faint) for _ in range(2)]
        self._restoring = False  # whether the last step was one of restoration
        self._last_worth = 0.0
        self._bundle: Bundle | None = None  # there is one once a kink is suspected
        self._signs = KinkSigns(self.short)
        self._members = np.zeros((0, 3), int)
        # A value that only just touches its bound is off by the root of the duality gap.
        self._accuracy = 1e-3 * min(self.progress.settings.tolerance, 1e-6) ** 2
        if controls.costless:  # it may be a linear program
            self._accuracy *= _LINEAR_PROGRAM
        self._has_flows = bool(scheduled_flows(reduced))  # their curvature needs the adjoint, which no estimate has
        self._sources = (
            (h.for_sqp(reduced), None if self._has_flows else h.differentiate) for h in self.hessians if h.for_sqp
        )
        self._source, self._differentiate = next(self._sources)  # the latter is None once estimates are in doubt
        self._model: Linearisation | None = None
        self._made_at = np.zeros(0)  # the control about which the model is linearised
        self._has_secant = False  # whether the latest Hessian has the secant's curvature
        self._foretold = False  # whether the model alone has foretold the last step's gain
        self._gains_little = False  # whether the last step did
        self._least_distance = np.inf
        self._idle_steps = 0

    def step(self) -> None:
        progress = self.progress
        if self._idle_steps == (self.linear_patience if self._linear else self.nonlinear_patience):
            self._end("round-off or a kink in the model keeps the steps from helping")
            return
        if self._idle_steps == self.kink_patience and not self._linear:
            self._suspect_kink()
        if progress.current.estimated and not self._differentiate:
            self._take_true_gradient()
            return
        before = progress.current
        distance = progress.distance
        optimality = progress.optimality
        if self._model is None:
            is_close = (optimality < self.close or self._gains_little) and not self._restoring
            progress.model = None  # its memory is free before the next is built
            self._model = progress.model = self._source.at(before.state, before.adjoints if is_close else None)
            if self._has_flows:
                self._model = progress.model = with_flows(self._model, self.reduced, self._gathered, before)
            progress.modelled_at = before.u
            self._made_at = self._gathered.gather(before.u)
        try:
            step = self._iterate(self._model)
        except Infeasible:
            if before.estimated:
                self._take_true_gradient()
                return
            if self._linear or progress.best.state.violation > self.retreat * before.state.violation:
                raise
            self._retreat()
            return
        after = progress.current
        self._gains_little = abs(before.objective - after.objective) < self.little * size_of(before)
        if after.estimated or not self._still_serves(progress.optimality / (optimality or 1)):
            self._model = None
        if self.reduced.controls.costless and after.state.feasible and progress.judge.is_round_off(after):
            progress.reconsider()
        moved = not self._linear and abs(after.objective - before.objective) > 0.1 * GAP * size_of(after)
        # An objective that falls without end comes no nearer to an optimum, and goes on until it is told as such.
        plunges = after.state.feasible and before.objective - after.objective > self.far * size_of(after)
        helped = moved or plunges or progress.distance < self.idle * self._least_distance
        self._idle_steps = 0 if helped else self._idle_steps + 1
        self._least_distance = min(self._least_distance, progress.distance)
        # Far from its optimum, a nonlinear problem's steps are poor with any model.
        if not (progress.finished or moved) and self._disappoints(step, distance) and self._improve(after.state):
            self._idle_steps = 0
            self._model = None

    def _end(self, cause: str) -> None:
        """No step helps any more. That is a failure, unless nothing is left to gain."""
        self.progress.rest_if_nothing_is_left()
        if not self.progress.converged:
            raise Stalled(f"{cause}. Raise solver.tolerance.")

    def _take_true_gradient(self) -> None:
        """Replaces an estimated gradient, and estimates no more. No verdict may rest on an estimate."""
        at = self.progress.current
        self._differentiate = None
        self.progress.replace(self.reduced.differentiate(at.state, at.multipliers, at.control_multipliers))
        if self._source.improve(at.state):
            self._model = None

    def _differentiated(self, state: State, step: Step) -> Iterate:
        """Far from the last linearisation the next one is needed anyway, and it may give the gradient."""
        moved = self._gathered.gather(state.u) - self._made_at
        if self._differentiate and step.meets_the_limits and self._region.length(self._made_at, moved) > self.near:
            reached = self._differentiate(self.reduced, state, step.multipliers, step.of_rows)
            if not reached.estimated or self.progress.judge.measure(reached)[0] > self.progress.settings.tolerance:
                return reached
        return self.reduced.differentiate(state, step.multipliers, step.of_rows)

    def _retreat(self) -> None:
        """Goes back to the best iterate from a violation that cannot fall, and narrows the funnel to shut that out."""
        progress = self.progress
        stuck, best = progress.current, progress.best
        self._funnel.narrow((stuck.state.violation + max(best.state.violation, 0)) / 2)
        u = self._gathered.gather(best.u)
        self._region.restart(u, self._gathered.gather(stuck.u) - u)
        self._model = self._bundle = None
        self._signs = KinkSigns(self.short)
        self._idle_steps = 0
        progress.commit(best)

    def _suspect_kink(self) -> None:
        if self._has_secant:  # it may be the secant that is at fault
            self._secants[self._restoring].forget()
        self._differentiate = None
        self._bundle = self._bundle or Bundle(self._region, min(2 * self._gathered.size + 6, self.most_cuts))

    def _improve(self, state: State) -> bool:
        """Tells whether the next linearisation will be better."""
        if self._source.improve(state):
            return True
        successor = next(self._sources, None)
        self._source, self._differentiate = successor or (self._source, self._differentiate)
        return successor is not None

    def _still_serves(self, contraction: float) -> bool:
        """Tells whether the linearisation is as good as a new one. The gradient is exact either way."""
        u = self._gathered.gather(self.progress.current.u)
        feasible = self.progress.current.state.feasible
        near = self._region.length(self._made_at, u - self._made_at) < self.near
        if contraction < self.helps and feasible and near:
            return True
        return contraction < self.still_good and not self.reduced.state_constraints

    def _disappoints(self, step: Step, distance: float) -> bool:
        if step.meets_the_limits:
            return self.progress.distance > self.good_contraction * distance
        return self.progress.current.state.violation > (1 + SETTLED / 2) * (step.violation + step.allowance)

    def _iterate(self, model: Linearisation) -> Step:
        """Commits the next iterate, unless a step shows that the current one has converged."""
        reduced = self.reduced
        region = self._region
        current = self.progress.current
        u = self._gathered.gather(current.u)
        subproblem = Subproblem(reduced, self._gathered, current, model, self._members, self._accuracy)
        if self._bundle:
            self._bundle.move_to(subproblem)
        hessian = self._curved(subproblem)
        has_shrunk = False
        has_dropped = False  # cuts, so that only a smaller region is sure to change the next trial
        for _ in range(self.most_trials):
            step = self._plan(subproblem, hessian, u)
            if self._restoring and step.meets_the_limits:
                # The restoration's multipliers drown the objective's slope in the gradient, and its curvature is void.
                self._restoring = False
                self.progress.replace(reduced.differentiate(current.state))
                return self._iterate(model)
            is_faint = abs(step.gain) <= self.progress.allowed_gap * size_of(current) and step.meets_the_limits
            if self._bundle and is_faint and self._bundle.overstates(subproblem, step):
                has_dropped = True
                continue
            if self._shows_convergence(u, step):
                return step
            if self._linear:
                state = reduced.simulate(self._moves.moved(u, step.change))
                self.progress.commit(reduced.differentiate(state, step.multipliers, step.of_rows))
                return step
            if self._bundle and is_faint and region.restricts(u, step.change) and not has_shrunk:
                region.widen()  # so small a gain would only be a crawl, and a cut may hold the step by now
                continue
            trial = self._corrections.tried(subproblem, hessian, step, smooth=not self._bundle)
            length = region.length(u, step.change)
            is_taken = trial.score > self.accepted
            is_walled = length < self.short and not is_taken and _breaks_a_limit(step, trial)
            kept = 0.0 if is_walled else trial.plain if step.meets_the_limits else 1.0
            self._signs.hear(length, kept, is_taken)
            if trial.state and is_taken:
                self._take(subproblem, step, trial.state, trial.score, has_shrunk)
                return step
            if length < self.short and current.estimated:  # its gradient may be at fault
                self._take_true_gradient()
                return step
            if self._signs.persist and not current.estimated:
                self._suspect_kink()
                hessian = self._curved(subproblem)
            if not self._is_cut_off(subproblem, step, trial) or has_dropped:
                region.update(u, step.change, trial.score)
                has_shrunk, has_dropped = True, False
            if region.collapsed:
                break
        self._end("no step lowers the objective, as the model has a kink here")
        return step

    def _is_cut_off(self, subproblem: Subproblem, step: Step, trial: Trial) -> bool:
        """Tells whether the wall or the cut of a trial that has failed keeps the next one from going there."""
        if not (self._bundle and trial.state):
            return False
        if _breaks_a_limit(step, trial):
            return self._bundle.add_wall(subproblem, step, trial.state)
        if not step.meets_the_limits:
            return False
        failed = self.reduced.differentiate(trial.state, step.multipliers, step.of_rows)
        return self._bundle.add(subproblem, step, failed)

    def _curved(self, subproblem: Subproblem) -> CondensedHessian:
        """Gives the model's Hessian, with the curvature that the secant has learnt if that is to be trusted.

        Across a kink, a secant learns a curvature that is not there.
        """
        hessian = subproblem.linearisation.hessian
        secant = self._secants[self._restoring]
        self._has_secant = secant.trusted and not (self._bundle or self._foretold)
        subproblem.price = self._last_worth if self._has_secant and self._restoring else 0.0
        if not self._has_secant:
            return hessian
        held = self._gathered.gather(self.reduced.controls.blocked(subproblem.at.u, subproblem.at.gradient)) > 0
        cost = subproblem.formulation.cost
        return self.reduced.team.on_root(lambda: secant.added_to(hessian, cost, subproblem.binding(), held))

    def _take(self, subproblem: Subproblem, step: Step, state: State, ratio: float, has_shrunk: bool) -> None:
        """Commits the state that a step has led to, and learns from it."""
        current = subproblem.at
        gather = self._gathered.gather
        u = gather(current.u)
        reached = self._differentiated(state, step)
        is_far = current.objective - reached.objective > self.far * size_of(current)
        if self._bundle:
            self._bundle.unused = 0 if step.follows_a_kink else self._bundle.unused + 1
        if self._bundle and self._bundle.unused >= (1 if is_far else self.most_unused):
            self._bundle = None
        elif self._bundle and step.meets_the_limits:
            self._bundle.add(subproblem, step, current)
            ratio = max(ratio, 0.5)  # the region stays, as the cuts will shorten the next step
        if not step.follows_a_kink:
            moved = gather(reached.u) - u
            slope_change = gather(reached.gradient - reached.kink) * self._weights - step.slope
            slope_change -= subproblem.formulation.smoothing @ moved
            secant = self._secants[not step.meets_the_limits]
            secant.follow(step.worth)
            secant.learn(subproblem.linearisation.hessian, subproblem.formulation.cost, moved, slope_change)
        self._foretold = abs(ratio - 1) < self.exact and not (self._has_secant or is_constrained(self.reduced))
        self._region.update(u, step.change, ratio, has_shrunk)
        self._restoring = not step.meets_the_limits
        self._last_worth = step.worth
        self._funnel.follow(current, step, reached)
        if self._signs.persist:
            self._suspect_kink()
        self.progress.commit(reached)

    def _shows_convergence(self, u: Array, step: Step) -> bool:
        """Tells the progress what is left to gain, unless the trust region hides that."""
        progress = self.progress
        current = progress.current
        if not step.meets_the_limits or self._region.restricts(u, step.change):
            return False
        progress.estimate(abs(step.gain))
        if step.follows_a_kink and progress.gap <= progress.allowed_gap / 2 and not progress.converged:
            mean = self._gathered.scatter(step.slope / self._weights)
            controls = self.reduced.controls
            progress.rest_on_kink(mean + controls.regularisation.kink(current.u, mean) if controls.sparse else mean)
        return progress.converged

    def _plan(self, subproblem: Subproblem, hessian: CondensedHessian, u: Array) -> Step:
        """Solves for the next step. It ends the run if the current control has the least violation."""
        current = self.progress.current
        box = self._moves.box(u, self._region.radius(u))
        step = subproblem.solve(hessian, *box)
        # A violation eases the rows of a minimax too, so even a step that stays in place may seem to gain.
        stays = self._region.length(u, step.change) < self.small_region
        objective_settled = stays or step.gain <= SETTLED * size_of(current) or self._region.restricts(u, step.change)
        if objective_settled and self._violation_settled(u, step):
            step = subproblem.solve(hessian, *box, urgency=self.urgency)
            if self._violation_settled(u, step):
                gradient = self._gathered.scatter(step.slope / self._weights)
                raise conflict(self.reduced, current.state, step.multipliers, gradient, step.of_rows)
        self._members = subproblem.working_set.members
        return step

    def _violation_settled(self, u: Array, step: Step) -> bool:
        violation = self.progress.current.state.violation
        if violation <= TOLERANCE or step.meets_the_limits:
            return False
        could_fall = violation - step.violation - step.allowance
        if self._region.restricts(u, step.change):
            share = self._region.share
            return could_fall <= SETTLED * violation * share or share < self.small_region
        return abs(could_fall) <= SETTLED * violation
