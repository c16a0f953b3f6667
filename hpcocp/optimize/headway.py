"""Tells how long a strategy on trial has gone without coming clearly nearer to convergence."""

import math

from hpcocp.optimize.progress import Progress


class Headway:
    """Follows the distance from convergence, from the iterate at which a loop begins."""

    def __init__(self, progress: Progress) -> None:
        self._progress = progress
        self._distance = math.inf  # when it was last halved
        self._budget = progress.budget  # at that time

    def steps_since_halving(self) -> int:
        """Takes in the current iterate, and counts the iterations since the distance was last halved."""
        progress = self._progress
        if progress.distance < self._distance / 2:
            self._distance, self._budget = progress.distance, progress.budget
        return self._budget - progress.budget
