"""A first guess for a flow that melts or freezes, by a primal-dual interior-point method.

Newton's method cycles on the two kinks of the liquid share f, or moves the front by one cell in each iteration. Here f
is an unknown within (0, 1). Its multipliers are the degrees by which a node is `below` or `above` the melting range:

    T = solidus + width * f - below + above,        below * f = above * (1 - f) = mu,        mu -> 0.

That takes some tens of iterations, even for a sharp melting point. Each is a Newton step with f linear in T.
"""

from collections.abc import Sequence

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.physics.flow_terms import CarriedMelting
from hpcocp.physics.term import Point, Term
from hpcocp.runtime.team import Team
from hpcocp.stepping.factors import Factors
from hpcocp.stepping.nonlinear import StageEquation

_MOST_ITERATIONS = 200
_CENTRING = 0.1  # the share of mu that a full step leaves
_SHORT_OF_BOUNDS = 0.95
_CLOSE = 1e-16  # of the melting range: the last mu. A node at an end of the range is off by its root


class _Shares:
    """The unknowns at the nodes of one term. Rows of `shares` are f and 1 - f, and those of `gaps` below and above."""

    def __init__(self, term: CarriedMelting, at: Point) -> None:
        self._term = term
        self._solidus, self._width = term.melting_range(at)
        beyond = at.x[term.nodes] - self._solidus - self._width / 2
        self.shares = np.full((2, len(beyond)), 0.5)
        self.gaps = np.maximum([-beyond, beyond], 0) + term.span

    @property
    def products(self) -> Array:
        return np.asarray(self.shares * self.gaps)

    def is_close(self, mu: float) -> bool:
        return bool((mu <= _CLOSE * self._width).all())

    def linearised(self, state: Array, mu: float) -> Term:
        """The term with f + df in the place of f."""
        liquid, solid = self.shares
        temperatures = state[self._term.nodes]
        self._slopes = 1 / (self._width + (self.gaps / self.shares).sum(axis=0))
        self._drift = self._slopes * (temperatures - self._solidus - self._width * liquid + mu / liquid - mu / solid)
        return self._term.with_share(liquid + self._drift, self._slopes, temperatures)

    def aim(self, step: Array, mu: float) -> float:
        """Takes note of the state's step, and gives the multiple of it at which a share or a gap would be 0."""
        self._share_steps = np.outer([1, -1], self._drift + self._slopes * step[self._term.nodes])
        self._gap_steps = (mu - self.products - self.gaps * self._share_steps) / self.shares
        return float(1 / np.max([-self._share_steps / self.shares, -self._gap_steps / self.gaps], initial=1e-9))

    def advance(self, length: float) -> None:
        self.shares += length * self._share_steps
        self.gaps += length * self._gap_steps


def _mean_product(team: Team, unknowns: Sequence[_Shares]) -> float:
    total, count = team.sum(np.sum([(part.products.sum(), part.products.size) for part in unknowns], axis=0))
    return float(total / count)


def near_the_front(team: Team, factors: Factors, equation: StageEquation, state: Array) -> Array | None:
    """A state close to the solution, or None if the method fails or the flow does not melt."""
    stage = equation.stage
    uses = [use for use in stage.uses if stage.is_implicit(use)]
    unknowns: dict[Term, _Shares] = {
        use.term: _Shares(use.term, stage.point(state, use.t)) for use in uses if isinstance(use.term, CarriedMelting)
    }
    length = 1.0
    for _ in range(_MOST_ITERATIONS if unknowns else 0):
        mu = _mean_product(team, list(unknowns.values()))
        if not team.any([not part.is_close(mu) for part in unknowns.values()]):
            return state
        mu *= max(_CENTRING, 1 - length)  # after a short step, the products are first evened out
        linear = equation.with_terms({term: part.linearised(state, mu) for term, part in unknowns.items()})
        system = linear.linearised(state)
        factors.new(system, symmetric=False)
        step = factors.solver(system)(-linear.residual(state))
        if step is None or team.any(~np.isfinite(step)):
            break
        length = min(1.0, _SHORT_OF_BOUNDS * team.min(min(part.aim(step, mu) for part in unknowns.values())))
        state = state + length * step
        for part in unknowns.values():
            part.advance(length)
    return None
