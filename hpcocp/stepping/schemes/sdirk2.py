"""Alexander's SDIRK method of two stages: of second order, and L-stable."""

import math

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.stepping.scheme import Scheme, runge_kutta

GAMMA = 1 - math.sqrt(0.5)  # the root of gamma^2 - 2 gamma + 1/2, the condition for second order, within the step


def sdirk2(nodes: Array, dt: Array) -> Scheme:
    return runge_kutta("sdirk2", nodes, dt, np.array([[GAMMA, 0], [1 - GAMMA, GAMMA]]))
