"""A Hessian that is condensed over legs of many steps. Products and solves take time linear in the steps.

Leg k has z_k = (s_k, u_k): the state that is carried into it, and its own controls. With s_0 empty and
s_(k+1) = T_k z_k, the Hessian is that of

    sum over k of z_k' H_k z_k / 2,

and the leg's rows are R_k z_k. One leg alone is a dense matrix. A row may be any linear function of the controls,
if the legs carry what it needs: a sum so far, or an earlier value.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hpcocp.expr.arrays import Array, Operator
from hpcocp.qp.cholesky import Cholesky


class Leg(NamedTuple):
    """A run of steps, with its H_k and T_k."""

    places: Array  # of u_k, in the vector of all controls
    hessian: Array
    transition: Array


class _Factor(NamedTuple):
    """A leg's free controls, eliminated: `root` is the Cholesky factor L of G_uu, and coupling = L^-1 G_us."""

    places: Array
    kept: Array  # the entries of z_k that are carried or free
    transition: Array
    root: Cholesky
    coupling: Array


class _Rows:
    """A leg's rows R, for the products R' diag(weights) R.

    They are grouped, and cut off where their zeros begin, as a row sees no later control. Those with `few` entries,
    as a rating has one for each step, are multiplied entry by entry. Rows that are narrower than `band_width` are too
    quick for either.
    """

    def __init__(self, rows: Array, band_width: int = 150, most_bands: int = 4, few: int = 4) -> None:
        width = rows.shape[1]
        is_sparse = (np.count_nonzero(rows, axis=1) <= few) & (width >= band_width)
        self._sparse = np.flatnonzero(is_sparse)
        columns = np.argsort(rows[is_sparse] == 0, axis=1, kind="stable")[:, :few]
        entries = np.take_along_axis(rows[is_sparse], columns, axis=1)
        self._places = (width * columns[:, :, None] + columns[:, None, :]).ravel()
        self._products = entries[:, :, None] * entries[:, None, :]
        widths = width - np.argmax(rows[:, ::-1] != 0, axis=1)
        order = np.argsort(widths)
        groups = np.array_split(order[~is_sparse[order]], min(1 + width // band_width, most_bands))
        self._bands = [(members, rows[members, : widths[members].max()]) for members in groups if len(members)]

    def add_to(self, total: Array, weights: Array) -> None:
        for members, rows in self._bands:
            weighted = rows * np.sqrt(weights[members])[:, None]
            total[: rows.shape[1], : rows.shape[1]] += weighted.T @ weighted
        if len(self._sparse):
            np.add.at(total.reshape(-1), self._places, (weights[self._sparse, None, None] * self._products).ravel())


class CondensedHessian:
    """`rows` has R_k for each leg; by default there are none."""

    def __init__(self, legs: Sequence[Leg], rows: Sequence[Array] = ()) -> None:
        self.legs = legs
        self.leg_rows = rows or [np.zeros((0, len(leg.hessian))) for leg in legs]
        self.size = sum(len(leg.places) for leg in legs)
        self._row_ends = np.cumsum([len(in_leg) for in_leg in self.leg_rows])

    def _by_leg(self, values: Array) -> list[Array]:
        return np.split(values, self._row_ends[:-1])

    def points(self, v: Array) -> list[Array]:
        """Gives the z_k."""
        state = np.zeros(0)
        points = []
        for leg in self.legs:
            points.append(np.concatenate([state, v[leg.places]]))
            state = leg.transition @ points[-1]
        return points

    def _pulled_back(self, loads: Sequence[Array]) -> Array:
        """Applies the transpose of `points`: backwards, (costate_k, result_k) = loads_k + T_k' costate_(k+1)."""
        costate = np.zeros(len(self.legs[-1].transition))
        result = np.empty(self.size)
        for leg, load in zip(reversed(self.legs), reversed(loads), strict=True):
            total = load + costate @ leg.transition
            carried = len(total) - len(leg.places)
            costate = total[:carried]
            result[leg.places] = total[carried:]
        return result

    def __matmul__(self, v: Array) -> Array:
        return self._pulled_back([leg.hessian @ z for leg, z in zip(self.legs, self.points(v), strict=True)])

    def rows(self, v: Array) -> Array:
        return np.concatenate([rows @ z for rows, z in zip(self.leg_rows, self.points(v), strict=True)])

    def rows_transposed(self, y: Array) -> Array:
        return self._pulled_back([part @ rows for part, rows in zip(self._by_leg(y), self.leg_rows, strict=True)])

    @cached_property
    def _grouped(self) -> list[_Rows]:
        return [_Rows(rows) for rows in self.leg_rows]

    def _joined(self, k: int, cost_to_go: Array, row_weights: Array) -> Array:
        """Gives G = H_k + R_k' diag(row_weights) R_k + T_k' P_(k+1) T_k."""
        leg = self.legs[k]
        total = leg.hessian.copy()
        if len(row_weights):
            self._grouped[k].add_to(total, row_weights)
        if k + 1 < len(self.legs):
            total += leg.transition.T @ (cost_to_go @ leg.transition)
        return total

    def diagonal(self, row_weights: Array | None = None) -> Array:
        """Gives that of this matrix + R' diag(row_weights) R, by the recursion of `inverse` without elimination."""
        weights = self._by_leg(np.zeros(0) if row_weights is None else row_weights)
        diagonal = np.empty(self.size)
        cost_to_go = np.zeros(0)
        for k in reversed(range(len(self.legs))):
            total = self._joined(k, cost_to_go, weights[k])
            carried = len(total) - len(self.legs[k].places)
            diagonal[self.legs[k].places] = np.diag(total)[carried:]
            cost_to_go = total[:carried, :carried]
        return diagonal

    def inverse(self, diagonal: Array, free: Array, row_weights: Array | None = None) -> Operator:
        """Inverts this matrix + a diagonal + R' diag(row_weights) R, on the free entries, by a Riccati recursion.

        The least that the legs from k on can cost is s' P_k s / 2 - p_k . s. With the G of `_joined`, and
        (g_s, g_u) = T_k' p_(k+1) + (0, b_k):

            P_k = G_ss - G_su G_uu^-1 G_us,        p_k = g_s - G_su G_uu^-1 g_u,        u_k = G_uu^-1 (g_u - G_us s_k).
        """
        weights = self._by_leg(np.zeros(0) if row_weights is None else row_weights)
        cost_to_go = np.zeros(0)
        factors = []
        for k, leg in reversed(list(enumerate(self.legs))):
            carried = len(leg.hessian) - len(leg.places)
            places = leg.places[free[leg.places]]
            kept = np.concatenate([np.arange(carried), carried + np.flatnonzero(free[leg.places])])
            total = self._joined(k, cost_to_go, weights[k])
            if len(kept) < len(total):
                total = total[np.ix_(kept, kept)]
            root = Cholesky(total[carried:, carried:], diagonal[places])
            coupling = root.solve(total[carried:, :carried])
            cost_to_go = total[:carried, :carried] - coupling.T @ coupling
            factors.append(_Factor(places, kept, leg.transition, root, coupling))

        def solve(b: Array) -> Array:
            slope_to_go = np.zeros(len(self.legs[-1].transition))
            reduced = []  # L^-1 g_u
            for factor in factors:
                slope = (slope_to_go @ factor.transition)[factor.kept]
                carried = factor.coupling.shape[1]
                reduced.append(factor.root.solve(b[factor.places] + slope[carried:]))
                slope_to_go = slope[:carried] - reduced[-1] @ factor.coupling
            x = np.zeros_like(b)
            state = np.zeros(0)
            for factor, right in zip(reversed(factors), reversed(reduced), strict=True):
                x[factor.places] = factor.root.solve(right - factor.coupling @ state, transposed=True)
                z = np.zeros(factor.transition.shape[1])
                z[factor.kept] = np.concatenate([state, x[factor.places]])
                state = factor.transition @ z
            return x

        return solve

    def with_variable(self, coefficients: Sequence[Array]) -> "CondensedHessian":
        """Adds one variable after the controls, which enters only the rows, by each leg's `coefficients`.

        It is the first leg's first control, and the later ones carry it as their first entry.
        """
        legs = []
        for k, leg in enumerate(self.legs):
            transition = np.pad(leg.transition, ((1, 0), (1, 0)))
            transition[0, 0] = 1
            places = leg.places if k else np.append(self.size, leg.places)
            legs.append(Leg(places, np.pad(leg.hessian, ((1, 0), (1, 0))), transition))
        return CondensedHessian(legs, [np.column_stack(pair) for pair in zip(coefficients, self.leg_rows, strict=True)])
