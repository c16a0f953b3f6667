"""Looks across the bounds for a control with less violation, as a least violation may be only a local one."""

from collections.abc import Callable, Collection, Iterable

import numpy as np

from hpcocp.errors import Stalled
from hpcocp.expr.arrays import Array
from hpcocp.functional.reduced import ReducedFunctional, State, try_measure
from hpcocp.functional.valleys import Valleys
from hpcocp.optimize.plateau import blind
from hpcocp.optimize.probes import HALVINGS, scattered, up_and_down
from hpcocp.optimize.verdict import GAP

LESS = 0.99  # of a violation


def _violations(state: State) -> Array:
    """Gives that of each limit on the state, and last that of the limits on the controls."""
    of_controls = state.control_excesses.violation if state.control_excesses else -np.inf
    return np.array([*(excess.violation() for excess in state.excesses), of_controls])


class WayOut:
    """Probes around the state that is `stuck` outside the limits."""

    def __init__(self, reduced: ReducedFunctional, stuck: State) -> None:
        self._reduced = reduced
        self._stuck = self._best = stuck
        self._furthest = int(np.argmax(_violations(stuck)))  # the limit that is furthest off
        self._is_level = True  # whether no probe has changed its violation
        self._valleys = Valleys(reduced, reduced.state_constraints[self._furthest : self._furthest + 1], stuck)
        self._across: Array | None = None  # the first probe that has passed a valley of its formula

    def _left(self, state: State) -> float:
        """Gives the share that is left of that limit's violation."""
        return float(_violations(state)[self._furthest] / self._stuck.violation)

    def _rank(self, state: State) -> tuple[int, float]:
        """Of those that rise, it prefers one that is well out of the flat region."""
        left = self._left(state)
        classes = (state.violation < LESS * self._stuck.violation, left < 0.5, left < LESS, left < 1 - GAP, True)
        return classes.index(True), state.violation

    def _probe(self, u: Array) -> State | None:
        if (measured := try_measure(self._reduced, u)) is None:
            return None
        state = measured[0]
        self._best = min(self._best, state, key=self._rank)
        self._is_level &= abs(self._left(state) - 1) <= GAP
        if self._across is None and self._valleys.lie_before(state):
            self._across = u
        return state

    def _follow(self, line: Iterable[Array]) -> None:
        """Goes along until a move has an effect."""
        for count, u in enumerate(line):
            if (state := self._probe(u)) is None or (count and abs(self._left(state) - 1) >= 1 - LESS):
                return

    def _bisect(self, far: Array, is_beyond: Callable[[State], bool]) -> None:
        """Finds the first state on the way that `is_beyond`. The band that meets the limits is there, if any is."""
        near = self._stuck.u
        for _ in range(HALVINGS):
            middle = (near + far) / 2
            state = self._probe(middle)
            if self._best.feasible:
                return
            near, far = (near, middle) if state is None or is_beyond(state) else (middle, far)

    def _is_taken_over(self, state: State) -> bool:
        """Tells whether another limit is furthest off."""
        return int(np.argmax(_violations(state))) != self._furthest

    def find(self, placing: Collection[str], may_rise: bool) -> State | None:
        """Gives a state to search from. The controls that are `placing` act only nearby.

        Where nothing melts or cures yet, every control that gets that going may break another limit by more. So if the
        violation `may_rise`, a control will do that comes nearer to the limit which is furthest off.
        """
        controls, stuck = self._reduced.controls, self._stuck
        lower, upper = (np.where(np.isfinite(bound), bound, stuck.u) for bound in (controls.lower, controls.upper))
        for share in (0, 0.25, 0.5, 0.75, 1):
            self._probe(controls.clip(lower + share * (upper - lower)))
        for _, line in up_and_down(controls, stuck.u, np.ones(len(stuck.u), bool), (0.3, 1.0)):
            self._follow(line)
        for u in scattered(controls, stuck.u, [block.name for block in controls.blocks]) if placing else ():
            if self._left(self._best) < LESS:
                break
            self._probe(u)
        is_alone = np.count_nonzero(_violations(stuck) > LESS * stuck.violation) == 1  # or a conflict holds it there
        if is_alone and not self._best.feasible and self._is_taken_over(self._best):
            self._bisect(self._best.u, self._is_taken_over)
        if self._across is not None and self._best.violation >= LESS * stuck.violation:
            self._bisect(self._across, self._valleys.lie_before)
        best = self._best
        if best.violation < LESS * stuck.violation or (may_rise and self._left(best) < (1 - GAP if placing else LESS)):
            return best
        if placing and self._is_level and self._furthest < len(stuck.excesses):
            raise blind(placing, stuck.excesses[self._furthest].constraint.key)
        if self._is_level and self._across is not None:
            key = stuck.excesses[self._furthest].constraint.key
            raise Stalled(f"every control that was tried misses {key} by as much. Give a start that comes nearer.")
        return None
