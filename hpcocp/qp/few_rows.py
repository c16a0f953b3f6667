"""A convex quadratic program in a distributed vector, with bounds and a few rows, whose Hessian gives only products:

    minimise  slope . x + x' H x / 2   for  lower <= x <= upper  and  rows x <= limits.

As in the method of Moré and Toraldo, a projected gradient step finds the bounds and rows that bind, and conjugate
gradients minimise on that face. A projection is solved in its dual, which has one unknown for each row.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from hpcocp.expr.arrays import Array, Operator
from hpcocp.runtime.shell_solver import conjugate_gradients
from hpcocp.runtime.team import Team

_ROUND_OFF = 1e-14
_DEPENDENT = 1e-11  # of a row's square: what is left of it on a face counts as nothing


def _dual_step(curvature: Array, excesses: Array, multipliers: Array) -> Array:
    """Gives Newton's step for the multipliers. One that reaches 0 on the way stays there."""
    new = multipliers.copy()
    free = (multipliers > 0) | (excesses > 0)
    while free.any():
        step = np.zeros(len(new))
        step[free] = np.linalg.solve(curvature[np.ix_(free, free)], (excesses - curvature @ (new - multipliers))[free])
        reach = np.divide(new, -step, out=np.full(len(new), np.inf), where=step < 0)
        length = min(reach.min(), 1.0)
        new = np.where(reach <= length, 0.0, new + length * step)
        free &= reach > length
        if length == 1:
            break
    return new - multipliers


@dataclass
class Polytope:
    """The bounds and the rows, which some point must meet. A rank has its own columns of all rows."""

    team: Team
    lower: Array
    upper: Array
    rows: Array | sparse.csr_array
    limits: Array

    def __post_init__(self) -> None:
        self.squares: Array = self.team.sum((self.rows * self.rows).sum(axis=1))

    def excesses(self, x: Array) -> Array:
        """Those that are round-off count as 0."""
        values, sizes = self.team.sum([self.rows @ x, abs(self.rows) @ np.abs(x)])
        return np.where(np.abs(values - self.limits) > _ROUND_OFF * sizes, values - self.limits, 0.0)

    def free(self, x: Array) -> Array:
        return np.asarray((self.lower < x) & (x < self.upper))

    def gram(self, free: Array) -> Array:
        """Gives the products of the rows on the `free` values, kept regular where rows depend on each other."""
        local = (self.rows * free) @ self.rows.T
        products = self.team.sum(local if isinstance(local, np.ndarray) else local.toarray())
        return np.asarray(products + np.diag(_DEPENDENT * np.maximum(np.diag(products), _DEPENDENT * self.squares)))

    def project(self, z: Array, multipliers: Array, most_steps: int = 50) -> tuple[Array, Array]:
        """Gives the nearest point x = clip(z - rows' multipliers), with its multipliers. The given ones are a guess."""
        shifted = z - self.rows.T @ multipliers
        for _ in range(most_steps):
            x = np.clip(shifted, self.lower, self.upper)
            excesses = self.excesses(x)
            if not np.where(multipliers > 0, excesses, excesses > 0).any():
                break
            step = self.team.broadcast(_dual_step(self.gram(self.free(x)), excesses, multipliers))
            push = self.rows.T @ step
            length = self._dual_maximum(shifted, push, float(step @ excesses))
            if not length:
                break
            shifted -= length * push
            multipliers = np.maximum(multipliers + length * step, 0)
        return np.clip(shifted, self.lower, self.upper), multipliers

    def _dual_maximum(self, shifted: Array, push: Array, first_slope: float, flat: float = 0.5) -> float:
        """Shortens a dual step until its slope is between 0 and the share `flat` of the first, or about that."""
        x = np.clip(shifted, self.lower, self.upper)
        short, long, length = 0.0, 1.0, 1.0
        for _ in range(200 if first_slope > 0 else 0):
            slope = first_slope + self.team.dot(push, np.clip(shifted - length * push, self.lower, self.upper) - x)
            if slope >= -1e-3 * first_slope and (length == 1 or slope <= flat * first_slope):
                return length
            short, long = (length, long) if slope > 0 else (short, length)
            length = (short + long) / 2 if short else long / 8
        return short


@dataclass
class FewRowsProblem:
    """`curvature` is a guess at the Hessian's largest eigenvalue."""

    polytope: Polytope
    slope: Array
    times: Operator
    curvature: float
    enough: float = 0.01  # a round that adds less to the gain so far is the last
    most_rounds: int = 20
    forcing: float = 0.03  # conjugate gradients leave this share of the gradient
    most_cg_steps: int = 200
    most_halvings: int = 10

    def minimise(self, x: Array, multipliers: Array) -> tuple[Array, Array]:
        """Descends from an `x` that meets all limits. Gives the minimum with its multipliers, from a guess at them."""
        gradient = self.slope + self.times(x)
        total = 0.0
        for _ in range(self.most_rounds):
            x, gradient, multipliers, steepest = self._along_gradient(x, gradient, multipliers)
            x, gradient, multipliers, on_face = self._on_face(x, gradient, multipliers)
            total += steepest + on_face
            if steepest + on_face <= self.enough * total:
                break
        x, _, multipliers, _ = self._along_gradient(x, gradient, multipliers)
        return x, multipliers

    def _gain(self, x: Array, new: Array, gradient: Array, product: Array, multipliers: Array) -> float:
        """The Lagrangian keeps the digits that the objective would lose to the round-off of the rows."""
        polytope = self.polytope
        change = polytope.team.dot(gradient + polytope.rows.T @ multipliers + product / 2, new - x)
        return float(multipliers @ (polytope.excesses(new) - polytope.excesses(x)) - change)

    def _along_gradient(self, x: Array, gradient: Array, multipliers: Array) -> tuple[Array, Array, Array, float]:
        """A projected step of length 1 / curvature descends, if the Hessian has no more than twice that along it."""
        while True:
            new, scaled = self.polytope.project(x - gradient / self.curvature, multipliers / self.curvature)
            multipliers = scaled * self.curvature
            product = self.times(new - x)
            bent, square = self.polytope.team.sum([product @ (new - x), (new - x) @ (new - x)])
            if not bent > 1.5 * self.curvature * square:
                return new, gradient + product, multipliers, self._gain(x, new, gradient, product, multipliers)
            self.curvature = bent / square

    def _on_face(self, x: Array, gradient: Array, multipliers: Array) -> tuple[Array, Array, Array, float]:
        """Minimises where the same bounds and rows bind, and halves that step until its projection descends."""
        polytope = self.polytope
        team = polytope.team
        free = polytope.free(x)
        binding = np.flatnonzero(multipliers)
        rows = polytope.rows[binding] * free
        inverse = team.broadcast(np.linalg.inv(polytope.gram(free)[np.ix_(binding, binding)]))

        def tangential(v: Array) -> Array:
            return np.asarray(free * v - rows.T @ (inverse @ team.sum(rows @ v)))

        of_rows = polytope.rows.T @ multipliers
        pressure = gradient + of_rows
        descend = partial(conjugate_gradients, team, lambda v: tangential(self.times(v)), np.copy)
        step = descend(-tangential(pressure), self.forcing, self.most_cg_steps)
        pressed = x + (of_rows - ~free * pressure) / self.curvature  # so that the projection stays on the face
        for halvings in range(self.most_halvings):
            new, _ = polytope.project(pressed + step / 2**halvings, multipliers / self.curvature)
            product = self.times(new - x)
            if (gain := self._gain(x, new, gradient, product, multipliers)) > 0:
                return new, gradient + product, multipliers, gain
        return x, gradient, multipliers, 0.0
