"""Looks for a lower objective beyond a point where the state gives a control no slope.

That may be a maximum, as a current's 0 is by symmetry. Or it is a plateau: nothing melts yet, all has cured, or a
source is far from where it is needed. A target often lies in a narrow band between two plateaus, which bisection finds.
"""

from collections.abc import Collection
from enum import Enum, auto

import numpy as np

from hpcocp.errors import Stalled
from hpcocp.expr.arrays import Array
from hpcocp.functional.reduced import Iterate, ReducedFunctional, State, size_of, try_measure
from hpcocp.functional.valleys import Valleys, objectives_of
from hpcocp.optimize.probes import HALVINGS, Line, scattered, size_of_values, up_and_down
from hpcocp.optimize.sqp.acceptance import lagrangian
from hpcocp.optimize.verdict import GAP

_UNMOVED = 1e-9  # of a value's size
_FLAT = 1e-3  # of the objective: what the state's slope may change it by, over a control's whole size
_SHORT = 0.03  # of a control's values: over such a step, the change of the slope is the curvature
_CURVED = 0.1  # of the objective, over the square of a control's size
_SLIGHT = 1e-2  # of the objective
_CLEAR = 0.1  # of the objective: a gain that ends a bisection
_SHARES = (1e-3, 0.03, 0.3)  # of a control's size


def blind(names: Collection[str], what: str) -> Stalled:
    """Gives the reason why a search that has found nothing but a plateau has no verdict."""
    keys = " and ".join(f"control.{name}" for name in sorted(names))
    return Stalled(f"no value of {keys} that was tried changes {what}. Give it a start where it has an effect.")


def _state_slopes(reduced: ReducedFunctional, u: Array, gradient: Array) -> Array:
    return np.asarray(np.abs(gradient - reduced.controls.regularisation.add_gradient(u, 0 * u)))


def _unmoved(reduced: ReducedFunctional, at: Iterate, start: Array) -> Array:
    """Marks the values that are still at their start, as the state gives them no slope."""
    controls = reduced.controls
    # A bound that holds a value against the state's slope makes a minimum of it. A price alone may be outweighed.
    slopes = np.minimum(_state_slopes(reduced, at.u, at.gradient), np.abs(at.gradient))
    unmoved = np.empty(controls.size, bool)
    for block, u, first, slope, mask in controls.each(at.u, start, slopes, unmoved):
        size = size_of_values(block, u)
        flat = slope * size * block.weights.sum() <= GAP * size_of(at)
        mask[:] = (np.abs(u - first) <= _UNMOVED * size) & flat
    # Only a parameter has symmetries. Another control is held by a plateau alone, and then all of it is.
    has_moved = {block.name: not mask.all() for block, mask in controls.each(unmoved)}
    anywhere = reduced.team.max([int(has_moved.get(block.name, False)) for block in controls.blocks])
    has_moved = {block.name: bool(flag) for block, flag in zip(controls.blocks, anywhere, strict=True)}
    for block, mask in controls.each(unmoved):
        mask &= block.table.type == "parameter" or not has_moved[block.name]
    return unmoved


def _nudges(reduced: ReducedFunctional, at: Iterate, unmoved: Array) -> Array:
    """Gives a short move, up if it can, of each value of a parameter that is `unmoved`, or has no slope at 0."""
    controls = reduced.controls
    nudges = np.zeros(controls.size)
    for block, u, slope, mask, nudge in controls.each(at.u, _state_slopes(reduced, at.u, at.gradient), unmoved, nudges):
        size = size_of_values(block, u)
        at_zero = (np.abs(u) <= _SHARES[0] * size) & (slope * size * block.weights.sum() <= _FLAT * size_of(at))
        if block.table.type == "parameter":
            nudge[:] = (mask | at_zero) * np.where(u < block.upper, _SHORT, -_SHORT) * size
    return controls.clip(at.u + nudges) - at.u


def _flat(reduced: ReducedFunctional, at: Iterate, before: tuple[Array, Array]) -> list[str]:
    """Names the controls that have no slope, unless the step from the control and gradient `before` shows a valley."""
    controls = reduced.controls
    slopes = _state_slopes(reduced, at.u, at.gradient - at.kink), _state_slopes(reduced, *before)
    sums = {block.name: [0.0] * 2 for block in controls.blocks}
    peaks = {block.name: [0.0] * 3 for block in controls.blocks}
    for block, u, step, *both in controls.each(at.u, np.abs(at.u - before[0]), *slopes):
        size = size_of_values(block, u)
        sums[block.name] = [block.integral(slope * size) for slope in both]
        peaks[block.name] = [part.max(initial=0) for part in (step, np.abs(u), step / np.where(size, size, 1))]
    now, earlier = np.transpose(reduced.team.sum(np.array(list(sums.values()))))
    steps, values, lengths = np.transpose(reduced.team.max(np.array(list(peaks.values()))))
    is_valley = (steps <= _SHORT * values) & (earlier > 2 * now + _CURVED * size_of(at) * lengths.max())
    return [name for name, flat in zip(sums, (now <= _FLAT * size_of(at)) & ~is_valley, strict=True) if flat]


def _objective_may_feel(reduced: ReducedFunctional, at: Iterate, name: str) -> bool:
    """A least rating is the same wherever the other controls go alone, so their probes could find nothing."""
    structure = reduced.structure
    if structure is None or structure.trackings or any(excess.constraint.weight for excess in at.state.excesses):
        return True
    formulas = [integral.observable for integral in structure.integrals]
    moves_times = name in reduced.controls.moving
    return moves_times or any(name in each.parameters or not each.of_parameters_alone for each in formulas)


class _Ground(Enum):
    """Where a probe has landed, by the state's part of the objective."""

    LOWER = auto()
    LEVEL = auto()  # on the same plateau
    RISING = auto()  # a little higher, so this way leads up
    BEYOND = auto()  # far higher or on another plateau, so there may be lower ground on the way
    BARRED = auto()  # by a limit


class Survey:
    """Probes around the iterate `at`, which has converged."""

    def __init__(self, reduced: ReducedFunctional, at: Iterate) -> None:
        self._reduced = reduced
        self._at = at
        self._visible = GAP * size_of(at)
        self._of_state = self._state_part(at.u, at.objective)
        self._bias = 0.0
        self._valleys: Valleys | None = None
        self._best: State | None = None
        self._best_gain = -np.inf
        self._is_level = True  # whether all probes were

    def _state_part(self, u: Array, objective: float) -> float:
        return objective - float(self._reduced.controls.regularisation.values(u).sum())

    def _probe(self, u: Array) -> _Ground:
        """It keeps the best probe that gains, or that would gain clearly but for its costs."""
        reduced, at = self._reduced, self._at
        if self._valleys is None:
            self._valleys = Valleys(reduced, objectives_of(reduced), at.state)
            self._bias = reduced.bias(at.state)
        if (measured := try_measure(reduced, u)) is None:
            return _Ground.BEYOND
        state, objective = measured
        price = sum(m.worth(excess) for m, excess in zip(at.multipliers, state.excesses, strict=False))
        penalty = price * max(state.violation, 0) if state.feasible or price else np.inf
        gain = at.objective - objective - penalty
        rise = self._state_part(u, objective) - self._of_state
        is_promising = gain > self._visible or -rise - penalty > _SLIGHT * size_of(at)
        if is_promising and gain > self._best_gain:
            self._best, self._best_gain = state, gain
        # Two plateaus on either side of a target or a valley may be as high as each other.
        is_near = abs(reduced.bias(state) - self._bias) <= abs(self._bias) or not self._bias
        is_near = is_near and not (abs(rise) <= _SLIGHT * size_of(at) and self._valleys.lie_before(state))
        self._is_level &= is_near and abs(rise) <= self._visible
        if is_promising or (rise + penalty < -self._visible and is_near):
            return _Ground.LOWER
        if abs(rise) > _SLIGHT * size_of(at) or not is_near:
            return _Ground.BEYOND
        return _Ground.RISING if rise > self._visible else _Ground.BARRED if penalty > self._visible else _Ground.LEVEL

    def _follow(self, line: Line) -> _Ground:
        """Goes along for as long as the ground is level or falls, and bisects a step that may have passed a band."""
        near, ground = self._at.u, _Ground.LEVEL
        for far in line:
            had = self._best
            ground = self._probe(far)
            if ground not in (_Ground.LEVEL, _Ground.LOWER) or (had and self._best is had):
                break
            near = far
        for _ in range(HALVINGS if ground is _Ground.BEYOND else 0):
            if self._best_gain > _CLEAR * size_of(self._at):  # a slight gain may be that of a dent at the edge
                break
            middle = (near + far) / 2
            if (between := self._probe(middle)) is _Ground.RISING and not self._best:
                break
            near, far = (near, middle) if between in (_Ground.BEYOND, _Ground.BARRED) else (middle, far)
        return ground

    def _below_a_saddle(self, unmoved: Array) -> State | None:
        """Nudges the parameters that rest where they have no slope, and keeps the nudges that lower the Lagrangian.

        A nudge may help early and harm later. And the objective itself may rise, where a limit or a minimax needs the
        other controls to follow.
        """
        reduced, at = self._reduced, self._at
        controls = reduced.controls
        duals = at.multipliers, at.control_multipliers
        nudges = _nudges(reduced, at, unmoved)
        if not reduced.team.any(nudges) or (nudged := try_measure(reduced, at.u + nudges)) is None:
            return None
        mean_slopes = (at.gradient + reduced.differentiate(nudged[0], *duals).gradient) / 2
        nudges *= mean_slopes * nudges < 0
        if -controls.dot(mean_slopes, nudges) <= self._visible or not (kept := try_measure(reduced, at.u + nudges)):
            return None
        gain = lagrangian(at.state, at.objective, *duals) - lagrangian(*kept, *duals)
        return kept[0] if gain > self._visible else None

    def lower_ground(self, start: Array, before: tuple[Array, Array], placing: Collection[str]) -> State | None:
        """Gives a state to search from. `start` is the case's, and the controls that are `placing` act only nearby."""
        reduced, at = self._reduced, self._at
        controls = reduced.controls
        may_gain = reduced.structure is None or reduced.structure.integrals or self._of_state > self._visible
        flat = _flat(reduced, at, before) if may_gain else []
        # Conduction has no plateau for a heater that has moved. One that has not is among the unmoved.
        places = {block.name for block in controls.blocks if block.stride}
        flat = [name for name in flat if name not in places and _objective_may_feel(reduced, at, name)]
        unmoved = _unmoved(reduced, at, start)
        masks = unmoved | (controls.flat(lambda block: block.name in flat) > 0)
        for name, line in up_and_down(controls, at.u, masks, _SHARES):
            if self._follow(line) is _Ground.RISING and name in flat:
                flat.remove(name)
            if self._best:
                return self._best
        if lower := self._below_a_saddle(unmoved):
            return lower
        if not (lost := set(flat) & set(placing)):
            return None
        for u in scattered(controls, at.u, flat):
            self._follow(iter([u]))
            if self._best:
                return self._best
        if self._is_level and len(flat) == len(controls.blocks):
            raise blind(lost, "the objective")
        return None
