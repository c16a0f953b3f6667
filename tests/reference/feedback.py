"""The PID law of the manual: start + gain (e + integral of e / Ti - Td dT/dt), within bounds.

A loop's memory is three numbers: the integral's part of the output, a reading, and the held output.
"""

import numpy as np

from reference.laws import Array
from reference.problem import Loop

MEMORY = 3
FILTER = 2e-3  # a continuous loop takes dT/dt through a lag of this share of its derivative time
EDGE = 1e-3  # its integral comes to rest within this share of the bounds' distance


def sampled(loop: Loop, memory: Array, reading: float, setpoint: float, elapsed: float) -> Array:
    """Returns the memory after a sample, whose error counts for the time since the last one."""
    integral, last_reading, _ = memory
    error = setpoint - reading
    slope = (reading - last_reading) / loop.period
    rest = loop.start + loop.gain * (error - loop.derivative_time * slope)
    grown = integral + loop.gain * error * elapsed / loop.integral_time
    # The integral grows only until the output reaches a bound.
    integral = np.clip(grown, min(integral, loop.lower - rest), max(integral, loop.upper - rest))
    return np.array([integral, reading, np.clip(rest + integral, loop.lower, loop.upper)])


def output_and_rates(loop: Loop, memory: Array, reading: Array, setpoint: float) -> tuple[Array, Array]:
    """Returns what the loop puts out, and how fast its memory changes."""
    rates = np.zeros_like(memory)
    if loop.period:
        return memory[..., 2], rates
    error = setpoint - reading
    if loop.derivative_time:
        rates[..., 1] = (reading - memory[..., 1]) / (FILTER * loop.derivative_time)
    wanted = loop.start + memory[..., 0] + loop.gain * (error - loop.derivative_time * rates[..., 1])
    growth = loop.gain * error / loop.integral_time
    room = np.where(growth > 0, loop.upper - wanted, wanted - loop.lower) / (loop.upper - loop.lower)
    rates[..., 0] = growth * np.minimum(np.maximum(room / EDGE, 0), 1)
    return np.minimum(np.maximum(wanted, loop.lower), loop.upper), rates
