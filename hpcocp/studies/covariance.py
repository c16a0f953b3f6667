"""How well measurements determine the controls: the covariance is the inverse of Gauss-Newton's Hessian,

    (J'J + R)^-1,

with J the derivative of the residuals over their sigma, and R the cost and the smoothness, which say what was known
before. Bounds and limits play no part. Vectors are gathered ones.
"""

from itertools import islice
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from scipy import sparse

from hpcocp.expr.arrays import Array, Operator
from hpcocp.hessians.lanczos import Lanczos
from hpcocp.runtime.team import Team

_NULL = 1e-11  # of the scaled Hessian's largest eigenvalue
_IN_NULL_SPACE = 1e-6  # the squared share of a value that makes it undetermined
_VAGUE = 1e3  # times a control's typical size: the sigma before the data, where nothing else gives one
MOST_DIRECTIONS = 300
_SAMPLES = 2000  # they give a sigma to 1.6 per cent
_BATCH = 100


class Covariance(NamedTuple):
    """A sigma is infinite if the data do not determine that value. `among` is the covariance of a few chosen ones."""

    sigmas: Array
    among: Array


def dense(hessian: Array, chosen: Array, negligible: float = _NULL) -> Covariance:
    """Inverts the Hessian, scaled to a unit diagonal so that the units do not decide what is singular."""
    scales = np.sqrt(np.where(np.diag(hessian) > 0, np.diag(hessian), 1))
    values, vectors = np.linalg.eigh(hessian / np.outer(scales, scales))
    null = values <= negligible * max(values[-1], 0)
    root = vectors[:, ~null] / np.sqrt(values[~null]) / scales[:, None]
    undetermined = (vectors[:, null] ** 2).sum(axis=1) > _IN_NULL_SPACE
    return Covariance(np.where(undetermined, np.inf, np.linalg.norm(root, axis=1)), root[chosen] @ root[chosen].T)


class LowRankCovariance:
    """The covariance of fields. A few sensors inform few directions, so J'J is about L L', with an L of few columns.

    `vague` is the diagonal of R for a sigma of 1 typical size. All ranks do the same work on the same numbers.
    """

    def __init__(self, prior: sparse.sparray, vague: Array) -> None:
        from scipy.sparse.linalg import splu

        self._vague = vague / _VAGUE**2
        self._prior = sparse.csc_matrix(prior + sparse.diags(self._vague))
        # Without pivoting, this is Cholesky's P' L D L' P.
        self._factor = splu(self._prior, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        self._root = self._factor.L @ sparse.diags(np.sqrt(np.abs(self._factor.U.diagonal())))
        self._random = np.random.default_rng(0)
        self._columns = np.zeros((0, len(vague)))

    def _prior_samples(self, count: int) -> Array:
        noise = self._root @ self._random.standard_normal((len(self._vague), count))
        return np.asarray(self._factor.solve(noise[self._factor.perm_r]))

    def learn(self, product: Operator, uninformed: float = 1e-2, quiet_directions: int = 4) -> bool:
        """Finds L from products with J'J, and tells whether it has found all directions that count.

        It stops after `quiet_directions` in a row in which R^-1 J'J is below `uninformed`, which by
        default changes a sigma by under half a per cent.
        """
        size = len(self._vague)
        most = min(MOST_DIRECTIONS, size)
        alone = Team(MPI.COMM_SELF)
        lanczos = Lanczos(alone, product, (most, size), self._prior.dot, self._factor.solve, orthogonal=True)
        # Where a Krylov space ends, another begins.
        steps = (step for _ in range(most) for step in lanczos.steps(self._prior_samples(1)[:, 0]))
        quiet = 0
        for step in islice(steps, most):
            quiet = 0 if step.pivot > uninformed else quiet + 1
            if quiet == quiet_directions:
                break
            if step.pivot > uninformed**2:
                lanczos.keep(step)
        self._columns = lanczos.rows
        return quiet == quiet_directions or most == size

    def covariance(self, chosen: Array) -> Covariance:
        """With the eigenpairs L L' v = e R v, a sample x from before becomes x - sum of (1 - (1 + e)^-1/2) v v' R x."""
        solved = self._factor.solve(np.ascontiguousarray(self._columns.T)) if len(self._columns) else self._columns.T
        values, vectors = np.linalg.eigh(self._columns @ solved)
        values = np.maximum(values, 1e-12)
        shrinking = vectors * ((1 - 1 / np.sqrt(1 + values)) / values) @ vectors.T
        squares = np.zeros(len(self._vague))
        among = np.zeros((len(chosen),) * 2)
        for _ in range(_SAMPLES // _BATCH):
            samples = self._prior_samples(_BATCH)
            samples -= solved @ (shrinking @ (self._columns @ samples))
            squares += (samples**2).sum(axis=1) / _SAMPLES
            among += samples[chosen] @ samples[chosen].T / _SAMPLES
        return Covariance(np.where(squares * self._vague > 1e-2, np.inf, np.sqrt(squares)), among)
