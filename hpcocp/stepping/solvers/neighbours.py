"""Steps of nearly the same length share a factorisation, as a graded run would otherwise make one for each.

The matrix P = M + a A of an anchor preconditions conjugate gradients on

    M + w A = r P + (1 - r) M,        r = w / a.

The eigenvalues of the preconditioned matrix lie between 1 and r, on any mesh. So each iteration gains a digit or more.
"""

import numpy as np

from hpcocp.expr.arrays import Array, Operator
from hpcocp.runtime.team import Team


def anchors(signatures: Array, band: float = 2.0) -> Array:
    """Gives the step whose matrix serves each step. A signature is a length, and then all else that makes a matrix.

    Steps that differ only in their length, and in that by at most the factor `band`, take their median.
    """
    lengths = signatures[:, 0]
    kinds = np.unique(signatures[:, 1:], axis=0, return_inverse=True)[1].ravel()
    order = np.lexsort((lengths, kinds))
    served_by = np.empty(len(order), int)
    for steps in np.split(order, np.flatnonzero(np.diff(kinds[order])) + 1):
        while len(steps):
            count = np.searchsorted(lengths[steps], band * lengths[steps[0]], side="right")
            served_by[steps[:count]] = steps[count // 2]
            steps = steps[count:]
    return served_by


def solve_beside(
    team: Team, solve: Operator, mass: Operator, ratio: float, b: Array, tolerance: float, most_steps: int = 20
) -> tuple[Array | None, int]:
    """Gives the solution, or None if the matrix is not as definite as a heat equation's, and the count of solves.

    P times a direction follows from the residuals, so an iteration takes one `solve` with P and one product with M.
    """
    x = np.zeros_like(b)
    residual = b.copy()
    contraction = abs(ratio - 1) / (ratio + 1)  # of the error in one iteration, at worst
    direction = image = x  # image = P direction
    first = last = np.inf
    for count in range(1, most_steps + 1):
        z = solve(residual)
        if not (square := team.dot(residual, z)) > 0:
            return None if team.any(residual) else x, count
        direction = z + square / last * direction
        image = residual + square / last * image
        product = ratio * image + (1 - ratio) * mass(direction)
        length = square / team.dot(direction, product)
        if not 0.99 * min(1, 1 / ratio) < length < 1.01 * max(1, 1 / ratio):
            return None, count
        x += length * direction
        residual -= length * product
        first, last = square if count == 1 else first, square
        if contraction**2 * square <= tolerance**2 * first:
            return x, count
    return None, most_steps
