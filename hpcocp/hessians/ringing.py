"""What the slow modes miss: under Crank-Nicolson, a control that alternates in time makes every fast mode ring.

All those modes are lumped into one at each vertex, with no coupling in space:

    y[m+1] = amplification[m] y[m] + gain[m] v[m],
    J = sum over m of diagonal[m] y[m]^2 / 2 + beside[m] y[m] y[m+1].

Arrays are (time, vertex).
"""

from typing import NamedTuple, Self, cast

import numpy as np

from hpcocp.control.block import ControlBlock
from hpcocp.expr.arrays import Array, Operator
from hpcocp.hessians.modes import Modes
from hpcocp.runtime.matrix import Matrix, apply


class Ringing(NamedTuple):
    """The lumped mode. J's coefficients are sums over the objectives' pieces, of a factor in time times a strength."""

    strengths: Array  # (piece, vertex)
    diagonal: Array  # (level, piece)
    beside: Array  # (step, piece)
    amplifications: Array
    gains: Array
    weights: Array  # of the control's values in time

    @classmethod
    def of(cls, modes: Modes, block: ControlBlock, rate: float, slope: float = 2.6, offset: float = 1.2) -> Self:
        """Lumps the modes at this `rate`, for a source or flux that varies in space and time, at degree 1.

        A flux reaches slope * (depth - offset) layers of cells: a fit to the fewest sweeps for jobs/roast.toml.
        """
        assert block.vertices
        system = modes.system
        nodes = block.vertices.nodes
        (action,) = (action for action in system.actions if action.name == block.name)
        ones = np.ones(system.space.size)
        free = ones.copy()
        free[system.fixed] = 0
        masses = apply(system.mass(0), ones)[nodes]
        warming = action.apply_B_transposed(0, free) / masses
        if block.table.type == "flux":
            operator = cast(list[tuple[float, Matrix]], system.stages[-1].assembled(0, 1.0))
            stiffnesses = sum(scale * matrix.diagonal[nodes] for scale, matrix in operator)
            depths = np.sqrt(np.abs(stiffnesses) / masses / rate)  # sqrt(diffusivity / rate), in cells
            # Spread over n layers, its heat warms them by 1/n, and so adds 1/n as much to a sum of squares.
            warming /= np.sqrt(np.maximum(slope * (depths - offset), 1))
        amplifications, gains = np.squeeze(system.scalar_steps(np.array([rate])), axis=2)
        matrices, diagonals, besides = zip(*(p for o in modes.objectives for p in o.tridiagonal()), strict=True)
        strengths = np.array([warming**2 / block.space_weights * (matrix @ ones)[nodes] for matrix in matrices])
        in_time = (np.array(diagonals).T, np.array(besides).T, amplifications, gains * system.dt, block.time_weights)
        return cls(strengths, *in_time)

    def restricted(self, columns: Array | slice, real: type = np.float64) -> "Ringing":
        """Gives the mode at some vertices, in the precision `real`."""
        return Ringing(*(array.astype(real) for array in self._replace(strengths=self.strengths[:, columns])))

    def product(self, v: Array) -> Array:
        """Gives H v as an L2 gradient: gain[m] p[m+1], with p[m] = dJ/dy[m] + amplification[m] p[m+1]."""
        steps = len(self.amplifications)
        state = np.zeros((steps + 2, v.shape[1]), self.gains.dtype)
        np.multiply(self.gains[:, None], v[:steps], out=state[1:-1], casting="same_kind")
        for m in range(1, steps):
            state[m + 1] += self.amplifications[m] * state[m]
        costate = np.zeros(v.shape, state.dtype)
        np.multiply(self.diagonal[1 : steps + 1] @ self.strengths, state[1:-1], out=costate[:steps])
        if self.beside.any():
            beside = self.beside @ self.strengths
            costate[:steps] += beside * state[:-2]
            costate[: steps - 1] += beside[1:] * state[2:-1]
        for m in reversed(range(steps - 1)):
            costate[m] += self.amplifications[m + 1] * costate[m + 1]
        costate[:steps] *= (self.gains / self.weights[:steps])[:, None]
        return costate

    def inverse(self, cost: Array, free: Array) -> Operator:
        """Inverts cost + product on the free entries, by a scalar Riccati recursion at each vertex.

        With a = amplification[m], g = gain[m], and S = P[m+1] + diagonal[m+1] for the cost to go P y^2 / 2:

            pivot = 1 / (cost + g^2 S),    coupling = g (a S + beside),    P[m] = a (a S + 2 beside) - coupling^2 pivot.
        """
        steps = len(self.amplifications)
        real = self.gains.dtype
        # In units of the cost, whose size single precision could not square.
        unit = float(np.max(cost, initial=0) * self.weights.max()) or 1.0
        weights = (self.weights[:, None] / np.float64(unit)).astype(real)
        cost = (cost * weights).astype(real)
        strengths = (self.strengths / np.float64(unit)).astype(real)
        pivots = free / cost
        couplings = self.beside @ strengths
        curvatures = self.diagonal[1 : steps + 1] @ strengths
        for m in reversed(range(steps)):
            amplification = self.amplifications[m]
            gain = self.gains[m]
            pivots[m] = free[m] / (cost[m] + gain**2 * curvatures[m])
            mixed = amplification * curvatures[m] + couplings[m]
            cost_to_go = amplification * (mixed + couplings[m])
            couplings[m] = gain * mixed
            curvatures[m - 1] += cost_to_go - couplings[m] ** 2 * pivots[m]

        feedback = np.multiply(couplings, pivots[:steps], out=couplings)
        gains = self.gains[:, None]
        closed_loop = self.amplifications[:, None] - gains * feedback

        def solve(b: Array) -> Array:
            """Only the two recursions go step by step, as Python takes longer than the sums on a few vertices."""
            x = np.multiply(b, weights, dtype=real)
            slopes = feedback * x[:steps]  # less those of the cost to go
            for m in reversed(range(1, steps - 1)):
                slopes[m] += closed_loop[m] * slopes[m + 1]
            x[: steps - 1] -= gains[:-1] * slopes[1:]
            x *= pivots
            states = np.multiply(gains, x[:steps], out=slopes)
            for m in range(1, steps - 1):
                states[m] += closed_loop[m] * states[m - 1]
            x[1:steps] -= feedback[1:] * states[:-1]
            return np.asarray(x)

        return solve
