"""Friction and heat transfer of developed flow in a smooth channel. The functions let a complex step pass.

The flow is laminar up to Re = 2300 and turbulent from 4000 on. Between, a weight with two derivatives blends the two.
Turbulent flow sees only the hydraulic diameter, and laminar flow the shape too.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hpcocp.expr.arrays import Array, clipped

LAMINAR, TURBULENT = 2300.0, 4000.0
FASTEST = 5e6  # the end of the range of the turbulent correlations
_AT_REST = 1e-9  # a Graetz number, so that nothing is divided by 0


class Shape(NamedTuple):
    """Developed laminar flow in a section: its Nusselt number at a wall of one temperature, and Darcy's f times Re."""

    nusselt: Array | float
    poiseuille: Array | float


ROUND = Shape(3.657, 64.0)


def aspect_ratio(slenderness: float) -> float:
    """Gives the ratio a <= 1 of the sides of the rectangle whose girth is (1 + a)^2 / a hydraulic diameters."""
    half = max(slenderness, 4) / 2 - 1
    return half - math.sqrt(half**2 - 1)


def shape_of(slenderness: float) -> Shape:
    """Gives Shah and London's fits for a rectangle. A girth below 4 diameters lies between a circle and a square."""
    powers = aspect_ratio(slenderness) ** np.arange(6)
    film = 7.541 * powers @ [1, -2.610, 4.970, -5.119, 2.702, -0.548]
    friction = 96 * powers @ [1, -1.3553, 1.9467, -1.7012, 0.9564, -0.2537]
    return Shape(*(np.interp(slenderness, [math.pi, 4], ends) for ends in np.transpose([ROUND, (film, friction)])))


def _blend(reynolds: Array, laminar: Callable[[], Array], turbulent: Callable[[], Array]) -> Array:
    """Evaluates only the regimes that occur."""
    if reynolds.real.max() <= LAMINAR:
        return laminar()
    if reynolds.real.min() >= TURBULENT:
        return turbulent()
    s = clipped((reynolds - LAMINAR) / (TURBULENT - LAMINAR), 0, 1)
    weight = s * s * s * (10 - 15 * s + 6 * s * s)
    return np.asarray((1 - weight) * laminar() + weight * turbulent())


def _petukhov(reynolds: Array) -> Array:
    """Gives Darcy's friction factor of turbulent flow."""
    return np.asarray((0.79 * np.log(clipped(reynolds, LAMINAR, np.inf)) - 1.64) ** -2)


def poiseuille(reynolds: Array, shape: Shape = ROUND) -> Array:
    """Gives Darcy's friction factor times the Reynolds number, which is finite at rest."""
    return _blend(reynolds, lambda: shape.poiseuille + 0 * reynolds, lambda: _petukhov(reynolds) * reynolds)


def _baehr_stephan(graetz: Array) -> Array:
    """Gives the mean Nusselt number of Graetz's problem, where the wall has one temperature."""
    root = (graetz + _AT_REST) ** (-1 / 3)
    return np.asarray(3.657 / np.tanh(2.264 * root + 1.7 * root**2) + 0.0499 * graetz * np.tanh(root**3))


def _gnielinski(reynolds: Array, prandtl: Array) -> Array:
    eighth = _petukhov(reynolds) / 8
    return np.asarray(eighth * (reynolds - 1000) * prandtl / (1 + 12.7 * np.sqrt(eighth) * (prandtl ** (2 / 3) - 1)))


def nusselt(reynolds: Array, prandtl: Array, ends: Array, shape: Shape = ROUND) -> Array:
    """Gives the mean between two `ends`, which are (2, stretch), in diameters from where the heating begins.

    The correlations give the mean from there to an end. They have no bound at 0, so the first diameter has its mean.
    """
    lengths = np.maximum(ends, 1)
    # The round bore's curve is scaled to the shape's two limits: its own number far on, and Leveque's (f Re Gz)^(1/3).
    gain = shape.nusselt / ROUND.nusselt
    graetz = reynolds * prandtl / lengths * (shape.poiseuille / ROUND.poiseuille / gain**3)
    first, last = ends * _blend(
        reynolds,
        lambda: gain * _baehr_stephan(graetz),
        lambda: _gnielinski(reynolds, prandtl) * (1 + lengths ** (-2 / 3)),
    )
    return np.asarray((last - first) / (ends[1] - ends[0]))
