"""Solves a nonlinear stage, by ever sturdier methods of PETSc's SNES.

1. Anderson's method on the Jacobian at the first guess, or else on the nearest kept factorisation.
2. Newton's method, with each node's step cut where its enthalpy turns steep, as at a melting point.
3. Newton's method with a line search.
4. Those two along a path of easier equations, which splits the way from the first guess to the solution.

A stationary flow that melts starts Newton's method from the guess of `melting.py`.
"""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.physics.heat.kirchhoff import KirchhoffTerm
from hpcocp.physics.nodal_term import NodalTerm
from hpcocp.physics.term import STORED
from hpcocp.runtime.snes import Anderson, Newton
from hpcocp.runtime.team import Team
from hpcocp.stepping.nonlinear import LinearisedStage, StageEquation
from hpcocp.stepping.solvers.factors import Factors, JacobianSolver
from hpcocp.stepping.solvers.implicit import StageSolvers
from hpcocp.stepping.solvers.melting import near_the_front


def _cut_at_steep_enthalpy(team: Team, equation: StageEquation, state: Array, step: Array, most: float = 3) -> Array:
    """Stops each node once it has taken up `most` times the heat that was promised (Swaminathan and Voller)."""
    stage = equation.stage
    uses = [use for use in stage.uses if use.term.account == STORED and use.state == stage.index]
    terms = [(use, use.term) for use in uses if isinstance(use.term, NodalTerm)]
    in_cells = []
    if not terms:  # then a peak of the conductivity is what may be steep, in Kirchhoff's transform
        uses = [use for use in stage.uses if use.term.account is None and use.state == stage.index]
        terms = [(use, use.term) for use in uses if isinstance(use.term, NodalTerm)]
        in_cells = [(use, use.term) for use in uses if isinstance(use.term, KirchhoffTerm)]
    if not terms and not in_cells:
        return step
    variables = equation.solved[-1][stage.size :]
    constant = sum(scale * matrix.diagonal for scale, matrix in stage.affine.mass(stage.m))  # type: ignore[attr-defined]

    def enthalpy(share: Array | float) -> Array:
        moved = state + share * step
        total = constant * moved
        for use, term in terms:
            values = term.function.value(stage.point(np.append(moved, variables), use.t))
            total[term.picked.nodes] += use.weight * term.weights[0] * values
        for use, conduction in in_cells:
            total += use.weight * conduction.by_own_node(stage.point(np.append(moved, variables), use.t))
        return np.asarray(total * np.sign(step))

    start = enthalpy(0.0)
    nudge = np.minimum(1, 1e-9 * (1 + np.abs(state)) / np.maximum(np.abs(step), 1e-300))
    promised = (enthalpy(nudge) - start) / nudge
    steep = (enthalpy(1.0) - start > most * promised) & (promised > 0) & (nudge < 1)
    low = 1.0 * ~steep
    high = np.ones(len(step))
    for _ in range(40 if team.any(steep) else 0):  # bisections, down to 1e-12 of the step
        middle = (low + high) / 2
        beyond = enthalpy(middle) - start > most * promised
        low = np.where(beyond, low, middle)
        high = np.where(beyond, middle, high)
    return np.asarray(np.where(steep, high, 1) * step)


class StageSolver:
    """Solves nonlinear stages. If the body `melts`, Anderson's method would not get past the enthalpy's kinks."""

    def __init__(self, solvers: StageSolvers, melts: bool) -> None:
        self.factors = Factors(solvers)
        self._solvers = solvers
        self._lifetime = solvers.team.lifetime
        self._melts = melts

    @cached_property
    def _anderson(self) -> Anderson:
        with self._solvers.team.lasting(self._lifetime):
            return Anderson(self._solvers.team, self._solvers.size)

    @cached_property
    def _newtons(self) -> list[Newton]:
        with self._solvers.team.lasting(self._lifetime):
            return [Newton(self._solvers.team, self._solvers.size, searches) for searches in (False, True)]

    def _frozen(
        self, equation: StageEquation, guess: Array, loose: float = 1e-2, far: float = 3e-3, close: float = 1e-3
    ) -> Array | None:
        """Iterates with one Jacobian, which is itself off by about the share `loose`.

        One that is assembled in place is cheap. So it is taken anew after a first correction that leads `far`, as a
        share of the state, and is then worth solving with more `close`ly.
        """
        factors = self.factors
        system = equation.linearised(guess)
        factor = None
        residual = guess

        def correction(state: Array, tolerance: float = close) -> Array:
            nonlocal factor, residual
            residual = equation.residual(state)
            if not factor and (change := factors.in_place.solve(system, residual, tolerance)) is not None:
                return change
            factor = factor or factors.nearest(system)
            return factors.apply(factor, residual)

        known = [correction(guess, loose)]  # Anderson's method asks for it first
        length, size, first = self._largest(known[0], guess, residual)
        if not factor and length > far * size:
            guess = guess - known.pop()
            system = equation.linearised(guess)
        solution, iterations = self._anderson.solve(lambda x: known.pop() if known else correction(x), guess)
        if factor:
            factors.note(iterations)
            if solution is not None and self._is_too_stiff(system, residual, first):
                factors.discard(factor)
                return None
        return solution

    def _largest(self, *vectors: Array) -> Array:
        return np.asarray(self._solvers.team.max([np.abs(vector).max(initial=0) for vector in vectors]))

    def _is_too_stiff(self, system: LinearisedStage, residual: Array, first: float, fall: float = 1e-5) -> bool:
        """Tells whether the corrections are small only because the factor is of a far larger Jacobian.

        Such a one is left by an iterate that has run away. Then the residual r has not fallen from the `first`, and
        the correction d accounts for none of it: |J d| << |r|.
        """
        (last,) = self._largest(residual)
        if last <= fall * first:
            return False
        (explained,) = self._largest(self._solvers.free(system.product(self._anderson.last_correction)))
        return bool(explained < last / 30)

    def _newton(self, equation: StageEquation, residual: Callable[[Array], Array], guess: Array) -> Array | None:
        system: LinearisedStage | None = None

        def step(cut: bool, state: Array, right: Array) -> Array:
            nonlocal system
            system = equation.linearised(state)
            if (solution := JacobianSolver(self.factors, system)(right)) is None:
                return np.full(len(right), np.nan)
            with np.errstate(all="ignore"):
                return -_cut_at_steep_enthalpy(self._solvers.team, equation, state, -solution) if cut else solution

        def product(v: Array) -> Array:
            assert system
            return self._solvers.free(system.product(v))

        for newton in self._newtons:
            if (solution := newton.solve(residual, product, partial(step, not newton.searches), guess)) is not None:
                return solution
        return None

    def _by_continuation(
        self, equation: StageEquation, guess: Array, tries: int = 24, least: float = 1e-3
    ) -> Array | None:
        """Solves residual(x) = left * residual(guess) as `left` goes from 1 to 0, by shares of at `least` so much."""
        first = equation.residual(guess)
        left = 1.0
        share = 0.25
        for _ in range(tries):
            goal = max(left - share, 0.0)
            if (solution := self._newton(equation, lambda x: equation.residual(x) - goal * first, guess)) is None:  # noqa: B023
                share /= 4
            else:
                guess = solution
                left = goal
                share = 2 * share
            if not left or share < least:
                break
        return None if left else guess

    def solve(self, equation: StageEquation, guess: Array, safe: Array) -> Array | None:
        """Gives the state, or None. `guess` is extrapolated; `safe` is the last state with the new Dirichlet values."""
        stage = equation.stage
        if not stage.affine.mass(stage.m):
            near = near_the_front(self._solvers.team, self.factors, equation, safe)
            if near is not None and (solution := self._newton(equation, equation.residual, near)) is not None:
                return solution
        if not self._melts and (solution := self._frozen(equation, guess)) is not None:
            return solution
        solution = self._newton(equation, equation.residual, safe)
        return self._by_continuation(equation, safe) if solution is None else solution
