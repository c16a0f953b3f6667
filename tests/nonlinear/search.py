"""Local optima and least violations of a replay, by SciPy's SLSQP with finite differences."""

from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from reference.variants import NoSolution
from scipy.optimize import minimize

MET = 1e-6  # SciPy's controls must meet the limits to this share of their scales
_FAILURES = NoSolution, np.linalg.LinAlgError


class Found(NamedTuple):
    violation: float  # 0 if the limits are met
    objective: float
    u: list[float]


class _Search:
    """Works in u / size, with a level as the last unknown. It keeps the best control that it has seen on its way."""

    def __init__(self, replay, start, reach):
        self.replay = replay
        self.lower = np.maximum(replay.lower, start - reach * replay.size) / replay.size
        self.upper = np.minimum(replay.upper, start + reach * replay.size) / replay.size
        self.best = Found(np.inf, np.inf, list(start))
        self._kept = lru_cache(maxsize=2)(self._outcome)
        with suppress(*_FAILURES):
            self._kept(tuple(start / replay.size))

    def _outcome(self, point, nudge=1e-6):
        u = np.clip(point, self.lower, self.upper)[:, None] + nudge * np.eye(len(point), len(point) + 1, 1)
        with np.errstate(all="ignore"):
            outcome = self.replay(u * self.replay.size[:, None])
        violation = outcome.violation * (outcome.violation > MET)
        self.best = min(self.best, Found(violation, outcome.objective, list(u[:, 0] * self.replay.size)))
        return outcome

    def run(self, parts, iterations):
        """`parts` gives f, g and h of an outcome. This minimises f + level, where g <= level and h <= 0."""

        def linearised(z, nudge=1e-6):
            f, g, h = parts(self._kept(tuple(z[:-1])))
            rows = np.vstack([f, g, h])
            by_level = np.concatenate([[1], -np.ones(len(g)), np.zeros(len(h))])
            return rows[:, 0] + by_level * z[-1], np.column_stack([(rows[:, 1:] - rows[:, :1]) / nudge, by_level])

        with suppress(*_FAILURES):  # a wild trial ends the search
            start = np.array(self.best.u) / self.replay.size
            _, g, h = parts(self._kept(tuple(start)))
            limits = {"type": "ineq", "fun": lambda z: -linearised(z)[0][1:], "jac": lambda z: -linearised(z)[1][1:]}
            minimize(
                lambda z: linearised(z)[0][0],
                np.append(start, g[:, 0].max(initial=0)),
                jac=lambda z: linearised(z)[1][0].copy(),
                method="SLSQP",
                bounds=[*zip(self.lower, self.upper, strict=True), (0, np.inf if len(g) else 0)],
                constraints=[limits] * bool(len(g) + len(h)),
                options={"ftol": 1e-7, "maxiter": iterations},
                callback=self._stop_if_slow(),
            )

    def _stop_if_slow(self, most=90):
        """On a kink, each line search takes ten solutions."""
        first = self._kept.cache_info().misses

        def callback(_):
            if self._kept.cache_info().misses > first + most:
                raise StopIteration

        return callback


def optimum(replay, start, reach=np.inf, iterations=50):
    """Gives the best control within `reach` times the sizes. It first looks for one that meets the limits."""
    search = _Search(replay, np.asarray(start), reach)
    if search.best.violation > 1e-3:
        search.run(lambda at: (0 * at.smooth, at.excesses, at.excesses[:0]), iterations)
    if search.best.violation <= 1e-3:
        scale = abs(search.best.objective) / 10 or 1.0  # so SLSQP's first step is of the order of the sizes
        search.run(lambda at: (at.smooth / scale, at.peaks / scale, at.excesses), iterations)
    return search.best
