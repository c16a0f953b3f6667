"""Local optima and least violations of a replay, by SciPy's SLSQP with finite differences."""

from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from reference.variants import NoSolution
from scipy.optimize import minimize

MET = 1e-6  # SciPy's controls must meet the limits to this share of their scales
_NUDGE = 1e-6  # of the sizes, for the finite differences
_FAILURES = NoSolution, np.linalg.LinAlgError


class Found(NamedTuple):
    violation: float  # 0 if the limits are met
    objective: float
    u: list[float]


class _Spent(Exception):
    """A run has taken all the solutions that it may. On a kink, each line search takes ten."""


class _Search:
    """Works in u / size. It keeps the best control that it has seen on its way."""

    def __init__(self, replay, lower, upper):
        self.replay = replay
        self.lower, self.upper = lower / replay.size, upper / replay.size
        self.best = Found(np.inf, np.inf, list(lower))
        self._kept = lru_cache(maxsize=4)(self._outcome)

    def outcome(self, point):
        return self._kept(tuple(point))

    def _outcome(self, point):
        u = np.clip(point, self.lower, self.upper)[:, None] + _NUDGE * np.eye(len(point), len(point) + 1, 1)
        with np.errstate(all="ignore"):
            outcome = self.replay(u * self.replay.size[:, None])
        violation = outcome.violation * (outcome.violation > MET)
        self.best = min(self.best, Found(violation, outcome.objective, list(u[:, 0] * self.replay.size)))
        return outcome

    def run(self, parts, start, reach, solutions):
        """`parts` gives f, g and h of an outcome. This minimises f + level, where g <= level and h <= 0."""
        iterates, spent = [start], self._kept.cache_info().misses + solutions

        def linearised(z):
            if self._kept.cache_info().misses > spent:
                raise _Spent
            f, g, h = parts(self.outcome(z[:-1]))
            rows = np.vstack([f, g, h])
            by_level = np.concatenate([[1], -np.ones(len(g)), np.zeros(len(h))])
            return rows[:, 0] + by_level * z[-1], np.column_stack([(rows[:, 1:] - rows[:, :1]) / _NUDGE, by_level])

        def accept(z):
            iterates.append(z[:-1].copy())

        with suppress(_Spent, *_FAILURES):
            _, g, h = parts(self.outcome(start))
            box = zip(np.maximum(self.lower, start - reach), np.minimum(self.upper, start + reach), strict=True)
            limits = {"type": "ineq", "fun": lambda z: -linearised(z)[0][1:], "jac": lambda z: -linearised(z)[1][1:]}
            minimize(
                lambda z: linearised(z)[0][0],
                np.append(start, g[:, 0].max(initial=0)),
                jac=lambda z: linearised(z)[1][0].copy(),
                method="SLSQP",
                bounds=[*box, (0, np.inf if len(g) else 0)],
                constraints=[limits] * bool(len(g) + len(h)),
                options={"ftol": 1e-7, "maxiter": solutions},
                callback=accept,
            )
        return iterates[-1]

    def restore(self, point, reach, solutions):
        """Lowers the largest excess, if there is one."""
        with suppress(*_FAILURES):
            if self.outcome(point).violation > MET:
                self.run(lambda at: (0 * at.smooth, at.excesses, at.excesses[:0]), point, reach, solutions)

    def improve(self, reach, solutions):
        """Goes on from the best control, and leads the last iterate back to the limits."""
        point = np.array(self.best.u) / self.replay.size
        if self.best.violation > 1e-3:
            self.restore(point, reach, solutions)
        else:
            scale = abs(self.best.objective) / 10 or 1.0  # so SLSQP's first step is of the order of the sizes
            last = self.run(lambda at: (at.smooth / scale, at.peaks / scale, at.excesses), point, reach, solutions)
            self.restore(last, reach / 4, solutions // 3)


def optimum(replay, start, within=np.inf, rounds=6, solutions=30, gain=1e-4):
    """Gives the best control `within` so many sizes of the start, or the one of least violation.

    SLSQP has no trust region, and its long steps end in flat regions or in runaways. So it runs in rounds, each in a
    box around the best control. The box shrinks after a round without a relative `gain`, and two such end the search.
    """
    start = np.clip(start, replay.lower, replay.upper)
    room = within * replay.size
    search = _Search(replay, np.maximum(replay.lower, start - room), np.minimum(replay.upper, start + room))
    with suppress(*_FAILURES):
        search.outcome(start / replay.size)
    reach, idle = min(0.5, within), 0
    for _ in range(rounds):
        before = search.best
        search.improve(reach, solutions)
        after = search.best
        closer = after.violation < (1 - gain) * before.violation
        if not (closer or (not after.violation and after.objective < before.objective - gain * abs(before.objective))):
            reach, idle = reach / 10, idle + 1
        if idle == 2:
            break
    return search.best
