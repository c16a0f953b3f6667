"""Liquid water from 0 to 200 degrees Celsius, at 1 atm or, where that would boil, just above its vapour pressure.

The logarithm of each property is a polynomial in 273.15 K / T. These are least-squares fits to IAPWS-95 and to the
IAPWS formulations of 2008 for the viscosity and of 2011 for the conductivity, and are within 0.05 % of those.
"""

from typing import NamedTuple

import numpy as np

from hpcocp.expr.arrays import Array, clipped
from hpcocp.units.reading import KELVIN

COLDEST, HOTTEST = 0.0, 200.0
_BEYOND = 10.0  # K: so far the fits go on smoothly, and then they are constant

_COEFFICIENTS = np.array(  # from the power 0 on
    [
        [0.565232, 33.00807, -71.47702, 79.4716, -44.82657, 10.16637],
        [16.17942, -41.89114, 89.26742, -94.29948, 49.00698, -9.915954],
        [-20.78685, 72.92524, -195.8346, 273.2733, -187.9185, 52.01664],
        [-4.802735, 19.47323, -30.902, 20.32432, -3.528527, -1.151705],
        [25.98689, -32.3674, 44.93617, -59.53675, 35.73147, -8.334956],
    ]
)


class Properties(NamedTuple):
    """They are in SI units."""

    density: Array
    specific_heat: Array
    viscosity: Array
    conductivity: Array
    vapour_pressure: Array


def water_at(celsius: Array) -> Properties:
    """Takes a vector of temperatures."""
    ratios = KELVIN / (KELVIN + clipped(celsius, COLDEST - _BEYOND, HOTTEST + _BEYOND))
    return Properties(*np.exp(_COEFFICIENTS @ np.vander(ratios, _COEFFICIENTS.shape[1], increasing=True).T))
