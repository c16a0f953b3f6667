"""The curvature S that Gauss-Newton's Hessian leaves out, learnt from the gradients.

After a step s, the Lagrangian's gradient has changed by y, of which Gauss-Newton explains (G + cost) s. The symmetric
rank-one update makes S s the rest. As in NL2SOL (Dennis, Gay and Welsch), S first shrinks with what it has to explain,
and is used only while it predicts better than none: far from the optimum of a good fit, it would mislead.
"""

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.qp.condensed import CondensedHessian

_MOST_VALUES = 1000  # each step takes the eigenvalues of a dense matrix


def _convex(matrix: Array, normals: Array, least: float = 1e-2, stiffest: float = 10) -> Array:
    """Gives a matrix without eigenvalues far below `least`, which is the same along the limits with these `normals`.

    At a minimum, the Lagrangian is convex only along the limits that bind. Raising all its negative eigenvalues would
    stiffen those directions too, and the steps would crawl. So in a basis (along, across) only the Schur complement is
    raised, which leaves a step along the limits as it is:

        [[D, C], [C', E]]  becomes  [[D, C], [C', C' D^-1 C + raised(E - C' D^-1 C)]].

    Where D is nearly singular, C is shrunk so that C' D^-1 C stays within about `stiffest` times the matrix.
    """
    spectrum = np.linalg.eigvalsh(matrix)
    if spectrum[0] >= least:
        return matrix
    lengths = np.linalg.norm(normals, axis=1)
    _, singular, basis = np.linalg.svd(normals[lengths > 0] / lengths[lengths > 0, None])
    across, along = np.split(basis, [np.count_nonzero(singular > 1e-9)])
    diagonal, vectors = np.linalg.eigh(along @ matrix @ along.T)
    along = vectors.T @ along
    roots = np.sqrt(np.maximum(diagonal, least))[:, None]
    coupling = along @ matrix @ across.T / roots
    largest = np.sqrt(stiffest * max(np.abs(spectrum).max(), least))
    coupling *= largest / np.maximum(np.linalg.norm(coupling, axis=1, keepdims=True), largest)
    rest, vectors = np.linalg.eigh(across @ matrix @ across.T - coupling.T @ coupling)
    raised = (vectors * np.sqrt(np.maximum(rest, least))).T
    factor = np.vstack([roots * along + coupling @ across, raised @ across])
    return np.asarray(factor.T @ factor)


class Secant:
    """The matrix S, for a Hessian of one leg. It may count on a `faint` curvature beside the cost.

    The cost comes with each call, as it changes with a time that moves.
    """

    def __init__(self, faint: Array) -> None:
        self._faint = faint
        self._matrix: Array | None = None  # in the order of the leg's places
        self._worth = 0.0  # the highest that it was learnt at
        self.trusted = False  # whether S has predicted the last step better than none

    def forget(self) -> None:
        self._matrix, self.trusted = None, False

    def follow(self, worth: float, most: float = 30) -> None:
        """Hears of the multipliers' worth. The curvature that was learnt at a worth `most` times as high is stale."""
        if worth and self._worth > most * worth:
            self.forget()
            self._worth = 0.0
        self._worth = max(self._worth, worth)

    def added_to(self, hessian: CondensedHessian, cost: Array, binding: Array, held: Array) -> CondensedHessian:
        """Adds S, and makes the sum convex. `binding` are the rows that bind, and a bound has `held` some values."""
        (leg,) = hessian.legs
        # S is left out for the held values. If they have no cost, their scale would drown the others in round-off.
        matrix = self._matrix * np.outer(~held[leg.places], ~held[leg.places])
        own = leg.hessian + np.diag((cost + self._faint)[leg.places])
        scale = np.sqrt(np.diag(own))
        values, vectors = np.linalg.eigh(own / np.outer(scale, scale))
        roots = np.sqrt(np.maximum(values, 1e-14 * values[-1]))
        whitening = vectors / roots / scale[:, None]
        identity = np.eye(len(own))
        normals = np.vstack([binding @ whitening, whitening[held[leg.places]]])
        convex = _convex(identity + whitening.T @ matrix @ whitening, normals)
        back = scale[:, None] * vectors * roots
        return CondensedHessian([leg._replace(hessian=leg.hessian + back @ (convex - identity) @ back.T)])

    def learn(self, hessian: CondensedHessian, cost: Array, step: Array, change: Array, skip: float = 1e-6) -> None:
        """Updates S, unless the cosine between the step and its correction is below `skip`."""
        if len(hessian.legs) > 1 or hessian.size > _MOST_VALUES:
            return
        if self._matrix is None:
            self._matrix = np.zeros((hessian.size,) * 2)
        (leg,) = hessian.legs
        s = step[leg.places]
        rest = (change - hessian @ step - cost * step)[leg.places]
        scale = np.sqrt(np.diag(leg.hessian) + (cost + self._faint)[leg.places])
        predicted = self._matrix @ s
        self.trusted = bool(abs(s @ (rest - predicted)) < abs(s @ rest))
        if abs(s @ predicted) > abs(s @ rest):
            self._matrix *= abs((s @ rest) / (s @ predicted))
        missing = rest - self._matrix @ s
        if abs(missing @ s) > skip * np.linalg.norm(missing / scale) * np.linalg.norm(s * scale):
            self._matrix += np.outer(missing, missing) / (missing @ s)
