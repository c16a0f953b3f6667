"""The curvature of the value objectives, which no model of the state has."""

import numpy as np
from scipy import sparse

from hpcocp.control.gathered import Gathered
from hpcocp.expr.arrays import Array
from hpcocp.expr.calculus import derivative, is_affine
from hpcocp.expr.formula import Formula


def value_curvature(value: Formula, gathered: Gathered, u: Array) -> sparse.csr_array:
    """Gives the convex part of the Hessian of a formula in the controls that are one number, at the gathered `u`."""
    shape = (gathered.size, gathered.size)
    if is_affine(value, value.symbols):
        return sparse.csr_array(shape)
    places = {block.name: gathered.places(block)[0, 0] for block in gathered.blocks if block.name in value.symbols}
    numbers = {name: u[place] for name, place in places.items()}
    slopes = [derivative(value, name) for name in places]
    hessian = np.array([[derivative(slope, name).evaluate(numbers) for name in places] for slope in slopes])
    hessian[~np.isfinite(hessian)] = 0
    # The numbers may be decades apart, and their units must not decide which part is convex.
    columns = np.array(list(places.values()))
    sizes = np.where(u[columns] != 0, np.abs(u[columns]), 1)
    eigenvalues, vectors = np.linalg.eigh(hessian * np.outer(sizes, sizes))
    root = vectors * np.sqrt(np.maximum(eigenvalues, 0)) / sizes[:, None]
    entries = (np.repeat(columns, len(columns)), np.tile(columns, len(columns)))
    return sparse.csr_array(((root @ root.T).ravel(), entries), shape)
