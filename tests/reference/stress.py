"""The elastic stress of a long plate or cylinder, from its profile of temperature.

These are the classical solutions in plane strain, with the free strain e = expansion (T - reference).
"""

import numpy as np
from scipy.integrate import cumulative_trapezoid, trapezoid

from reference.laws import Array, at
from reference.problem import Shape
from reference.solver import Solution


def stress(solution: Solution) -> list[Array]:
    """Returns a plate's stress along y, or a cylinder's hoop stress, as (time, node) by layer."""
    problem, elasticity = solution.problem, solution.problem.elasticity
    x, temperatures = np.concatenate(solution.nodes), np.hstack(solution.temperatures)
    counts = [len(nodes) for nodes in solution.nodes]
    expansion = np.repeat([layer.material.expansion for layer in problem.layers], counts)
    strain = expansion * (temperatures - elasticity.reference)
    modulus = at(elasticity.young, temperatures) / (1 - elasticity.poisson) + 0 * strain
    if problem.shape is Shape.CYLINDER:
        taken = _hoop_strain(x, strain)
    else:
        taken = _bending_strain(x, strain, modulus) if elasticity.free else 0.0
    return np.hsplit(modulus * (taken - strain), np.cumsum(counts)[:-1])


def _bending_strain(x: Array, strain: Array, modulus: Array) -> Array:
    """Returns the a + b x with which a plate has neither a force nor a moment."""

    def mean(values: Array) -> Array:
        return (trapezoid(modulus * values, x) / trapezoid(modulus, x))[:, None]

    arm = x - mean(x)
    return mean(strain) + arm * mean(arm * strain) / mean(arm**2)


def _hoop_strain(r: Array, strain: Array) -> Array:
    """Returns ((r^2 + a^2) / (b^2 - a^2) I(b) + I(r)) / r^2, with I the integral of e r from a."""
    moments = cumulative_trapezoid(strain * r, r, initial=0)
    whole = moments[:, -1:] / (r[-1] ** 2 - r[0] ** 2)
    with np.errstate(invalid="ignore"):
        off_axis = whole + (r[0] ** 2 * whole + moments) / r**2
    return np.where(r > 0, off_axis, whole + strain / 2)
