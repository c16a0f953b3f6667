"""What a method reports to: it judges each iterate and says when to stop."""

import math
from collections.abc import Callable

from hpcocp.case.tables import Solver
from hpcocp.control.reduced import Iterate, Reduced


class Stalled(Exception):
    """The method can get no further. The message says what to try."""


class Progress:
    """`reference` is the stationarity at the default start, which `optimality` is relative to."""

    def __init__(
        self,
        reduced: Reduced,
        start: Iterate,
        reference: float,
        settings: Solver,
        done: int,
        record: Callable[[Iterate, float], None],
    ) -> None:
        self._reduced, self._record = reduced, record
        self.reference, self.settings = reference, settings
        self.tolerance, self.budget = settings.tolerance, settings.iterations - done
        self.current = self.best = start
        self.optimality = self.measure(start)

    def measure(self, iterate: Iterate) -> float:
        size = self._reduced.stationarity(iterate)
        return size / self.reference if self.reference else math.inf if size else 0.0

    @property
    def converged(self) -> bool:
        return self.optimality <= self.tolerance

    @property
    def finished(self) -> bool:
        return self.converged or self.budget <= 0

    def commit(self, iterate: Iterate) -> None:
        self.current, self.optimality = iterate, self.measure(iterate)
        if self.converged or iterate.value <= self.best.value + 1e-12 * abs(self.best.value):
            self.best = iterate
        self.budget -= 1
        self._record(iterate, self.optimality)
