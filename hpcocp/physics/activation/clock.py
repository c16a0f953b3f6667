"""Times that are controls. The steps stay where they are on a nominal axis, and formulas map that to the true time.

The run is cut into phases, each of which is stretched evenly. With the stretch s = d(true time)/d(nominal time),

    d/dt E / s + F = B u,

so all that moves is a parameter in a formula, and has its exact derivative. The ramps and holds of a recipe may
be such phases too. It is then a fixed table in the nominal time.
"""

from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np

from hpcocp.case.case import Case
from hpcocp.errors import InputError
from hpcocp.expr.arrays import Array
from hpcocp.expr.calculus import derivative
from hpcocp.expr.formula import ZERO, Formula, apply, number, symbol, symbols_of
from hpcocp.expr.recipe import Ramp, Recipe, ramp

Numbers = Mapping[str, float]  # the parameter controls that are one number
_TIME = symbol("t")
_SHORTEST = 1e-6  # of its nominal length: a phase that a trial squeezes further stays so long
_LEAST_NOMINAL = 1e-3  # of the run: the nominal length of a ramp or a hold that starts with none
AFTER = 3e-12  # of a time: a sample at a node belongs to the step before it


class Clock:
    """The map to the true time. The phases meet at the true `edges`, which are nominal at the `defaults`.

    The edges may be the corners of `recipes`. `jumps` are the nominal times of those jumps in them that lie at edges.
    """

    def __init__(self, edges: Sequence[Formula], defaults: Numbers, recipes: Sequence[Recipe] = ()) -> None:
        self.edges = edges
        self._defaults = defaults
        self.nominal_edges = np.array([edge.evaluate(defaults) for edge in edges])
        end = self.nominal_edges[-1]
        if recipes and (np.diff(self.nominal_edges) < _SHORTEST * end).any():
            sums = np.cumsum(np.maximum(np.diff(self.nominal_edges), _LEAST_NOMINAL * end))
            self.nominal_edges = np.append(0, sums / sums[-1]) * end
        self._nominal = dict(zip(edges, self.nominal_edges.tolist(), strict=True))
        self.follows_recipes = bool(recipes)
        self.jumps: dict[Formula, float] = {}
        self._rises: dict[Formula, Formula] = {}  # in the nominal time
        for rise in (rise for recipe in recipes for rise in recipe.rises if self._nominal.keys() >= {*rise.args[1:]}):
            times = [self._nominal[time] for time in rise.args[1:]]
            if isinstance(rise.value, Ramp):
                self._rises[rise] = ramp(_TIME, *map(number, times))
            else:
                self.jumps[rise] = times[0]
                self._rises[rise] = apply(">=", _TIME, times[0] * (1 + AFTER))
        self.parameters = sorted(symbols_of(edges))
        self.true = _TIME
        self.stretch = ZERO + 1
        if self.parameters:
            phases = [
                (a, b, self._stretch((high - low) / (b - a)))
                for (a, b), (low, high) in zip(pairwise(self.nominal_edges), pairwise(edges), strict=True)
            ]
            self.true = apply("+", *(s * (apply("clip", _TIME, a, b) - a) for a, b, s in phases))
            self.stretch = phases[-1][2]
            for a, b, s in reversed(phases[:-1]):  # a time at an edge belongs to the phase before it
                self.stretch = apply("where", apply("<=", _TIME, b + 1e-9 * (b - a)), s, self.stretch)

    @classmethod
    def of(cls, case: Case) -> "Clock":
        if case.corners:
            return cls([ZERO, *case.corners, case.end], case.numbers, case.recipes)
        return cls(case.phase_edges, case.numbers)

    def _stretch(self, ratio: Formula) -> Formula:
        """A ramp may shrink to nothing, and needs a derivative there. So all phases keep a little of their length."""
        if self.follows_recipes:
            return apply("max", ratio * (1 - _SHORTEST) + _SHORTEST, _SHORTEST / 2)
        return apply("max", ratio, _SHORTEST)

    def in_true_time(self, formula: Formula) -> Formula:
        """Turns a datum in the true time into a formula in the nominal time."""
        if not self.parameters:
            return formula
        parts = {**self._rises, _TIME: self.true}
        return formula.with_parts(lambda part: parts.get(part) if "t" in part.symbols else part).labelled(formula.key)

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
        if time in self._nominal:
            return float(self._nominal[time])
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
            f"Write the time of a {'point' if self.follows_recipes else 'stage'}, "
            '"end", or a fixed share of the way from one of these to the next'
        )
