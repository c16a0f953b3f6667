"""Solves a step with pipes, (S + c R' K R) x = b, with the solver of S alone.

The unknown is the heat q = c K R x that the segments take up: (I + c K Z) q = c K R S^-1 b, with Z = R S^-1 R'.
So the factorisation serves for every flow.
"""

from collections.abc import Callable, Hashable

import numpy as np

from hpcocp.case.errors import RunError
from hpcocp.case.formula import Array
from hpcocp.physics.pipes import Exchange
from hpcocp.runtime.team import Team

Solve = Callable[[Array, bool], Array]

_TOLERANCE = 1e-12
_MOST_SEGMENTS_FOR_Z = 3000
_MOST_ITERATIONS = 200


class Coupling:
    """Forming Z takes a solve for each segment. It is done once the iterations for one matrix would cost as much."""

    def __init__(self, team: Team) -> None:
        self._team = team
        self._key: Hashable = None  # of the step matrix that Z belongs to
        self._z: Array | None = None
        self._inverse: tuple[Exchange, float, Array] | None = None
        self._spent: tuple[Hashable, int] = (None, 0)

    def solve(self, key: Hashable, solve: Solve, scale: float, exchange: Exchange, b: Array, transposed: bool) -> Array:
        spread, count = exchange.pipes.spread, len(exchange.rate)
        spent = self._spent[1] if self._spent[0] == key else 0
        # With Z of another matrix the iteration takes few steps, so a new one pays off late.
        if key != self._key and spent > count * (0.2 if self._z is None else 1) and count <= _MOST_SEGMENTS_FOR_Z:
            columns = [exchange.pipes.means @ solve(spread @ unit, False) for unit in np.eye(count)]
            self._key, self._z, self._inverse = key, self._team.sum(np.array(columns).T), None
        x = solve(b, transposed)
        right = scale * exchange.flux(exchange.ring_means(x), transposed)
        guess = self._preconditioner(scale, exchange, transposed)
        if key == self._key:
            return np.subtract(x, solve(spread @ guess(right), transposed), out=x)
        self._spent = (
            key,
            spent
            + self._iterate(
                x,
                right,
                guess,
                lambda q: solve(spread @ q, transposed),
                lambda y: scale * exchange.flux(exchange.ring_means(y), transposed),
            ),
        )
        return x

    def _preconditioner(self, scale: float, exchange: Exchange, transposed: bool) -> Callable[[Array], Array]:
        if (z := self._z) is None:
            return np.copy
        if self._inverse is None or self._inverse[0] is not exchange or self._inverse[1] != scale:
            self._inverse = (exchange, scale, np.linalg.inv(np.eye(len(z)) + scale * exchange.flux(z)))
        inverse = self._inverse[2]
        if not transposed:
            return inverse.__matmul__
        # (I + A B)^-1 = I - A (I + B A)^-1 B, with A = c K' and B = Z'.
        return lambda r: r - scale * exchange.flux((r @ z) @ inverse, transposed=True)

    def _iterate(
        self,
        x: Array,
        residual: Array,
        guess: Callable[[Array], Array],
        respond: Callable[[Array], Array],
        take_up: Callable[[Array], Array],
    ) -> int:
        """Generalised conjugate residuals. It corrects x in place, and returns the number of solves."""
        goal, basis = _TOLERANCE * np.linalg.norm(residual), list[tuple[Array, Array]]()
        while self._team.any(np.linalg.norm(residual) > goal):
            if len(basis) == _MOST_ITERATIONS:
                raise RunError(
                    "the heat exchange with the pipes did not converge. Look at their data, or shorten the steps."
                )
            response = respond(q := guess(residual))
            image = q + take_up(response)
            for old_image, old_response in basis:
                overlap = old_image @ image
                image, response = image - overlap * old_image, response - overlap * old_response
            basis.append((image / (length := np.linalg.norm(image)), response / length))
            share = basis[-1][0] @ residual
            residual = residual - share * basis[-1][0]
            x -= share * basis[-1][1]
        return len(basis)
