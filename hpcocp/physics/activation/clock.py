"""Times that are controls. The steps stay where they are on a nominal axis, and formulas map that to the true time.

The run is cut into phases, each of which is stretched evenly. With the stretch s = d(true time)/d(nominal time),

    d/dt E / s + F = B u,

so all that moves is a parameter in a formula, and has its exact derivative.
"""

from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np

from hpcocp.errors import InputError
from hpcocp.expr.arrays import Array
from hpcocp.expr.calculus import derivative
from hpcocp.expr.formula import ZERO, Formula, apply, symbol, symbols_of

Numbers = Mapping[str, float]  # the parameter controls that are one number
_TIME = symbol("t")
_SHORTEST = 1e-6  # of its nominal length: a phase that a trial squeezes further stays so long


class Clock:
    """The map to the true time. The phases meet at the true `edges`, which are nominal at the `defaults`."""

    def __init__(self, edges: Sequence[Formula], defaults: Numbers) -> None:
        self.edges = edges
        self._defaults = defaults
        self.nominal_edges = np.array([edge.evaluate(defaults) for edge in edges])
        self.parameters = sorted(symbols_of(edges))
        self.true = _TIME
        self.stretch = ZERO + 1
        if self.parameters:
            phases = [
                (a, b, apply("max", (high - low) / (b - a), _SHORTEST))
                for (a, b), (low, high) in zip(pairwise(self.nominal_edges), pairwise(edges), strict=True)
            ]
            self.true = apply("+", *(s * (apply("clip", _TIME, a, b) - a) for a, b, s in phases))
            self.stretch = phases[-1][2]
            for a, b, s in reversed(phases[:-1]):  # a time at an edge belongs to the phase before it
                self.stretch = apply("where", apply("<=", _TIME, b + 1e-9 * (b - a)), s, self.stretch)

    def in_true_time(self, formula: Formula) -> Formula:
        """Turns a datum in the true time into a formula in the nominal time."""
        return formula.substitute({"t": self.true}) if self.parameters else formula

    def true_times(self, nominal: Array, numbers: Numbers) -> Array:
        return np.asarray(self.true.evaluate({**numbers, "t": nominal})) if self.parameters else nominal

    def nominal(self, time: Formula) -> Formula:
        """Gives the nominal time that belongs to a true one."""
        if not self.parameters:
            return time
        pairs = zip(np.diff(self.nominal_edges), pairwise(self.edges), strict=True)
        return apply("+", *(apply("clip", (time - low) / (high - low), 0, 1) * length for length, (low, high) in pairs))

    def fixed(self, time: Formula | str, key: str) -> float:
        """Gives the nominal time of a true one, and refuses that unless it moves with the steps."""
        end = float(self.nominal_edges[-1])
        if not isinstance(time, Formula):
            return end
        if not -1e-9 * end <= (value := float(time.evaluate(self._defaults))) <= (1 + 1e-9) * end:
            raise InputError(f"{key}: {value:g} lies outside the run, which goes from 0 to {end:g}.")
        moved = self.true.substitute({"t": ZERO + value}) - time
        if any(abs(derivative(moved, name).evaluate(self._defaults)) > 1e-9 for name in moved.symbols):
            raise InputError(f"{key}: does not move with the steps, {self._remedy(value)}.")
        return min(max(value, 0.0), end)

    def _remedy(self, nominal: float) -> str:
        """Names the controls that stretch the phase of this time, and says how to write it."""
        phase = int(np.clip(np.searchsorted(self.nominal_edges, nominal), 1, len(self.edges) - 1))
        names = " and the control ".join(sorted(symbols_of(self.edges[phase - 1 : phase + 1])))
        if not names:
            return "which stay in place there. Write a number"
        if len(self.edges) == 2:
            return f'which stretch with the control {names}, as that moves the end. Write "end" or a share of it'
        return (
            f"which stretch with the control {names}. "
            'Write the time of a stage, "end", or a fixed share of the way from one of these to the next'
        )
