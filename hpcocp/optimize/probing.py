"""A nonlinear model may hold a method at a point that is no minimum. A few forward sweeps look for a better one.

There are two such points. A control whose gradient is 0 at its start by symmetry, as a current's is at 0, or on a
plateau, never moves, though that may be a maximum. And a least violation may be only a local one.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import chain, product

import numpy as np

from hpcocp.control.block import ControlBlock
from hpcocp.errors import Stalled
from hpcocp.expr.arrays import Array
from hpcocp.functional.reduced import Iterate, ReducedFunctional, State, size_of, try_measure
from hpcocp.optimize.progress import Infeasible, Progress
from hpcocp.optimize.verdict import GAP, reference_of

_UNMOVED = 1e-9  # of a value's size
_LESS = 0.99  # of a violation

_Measured = tuple[State, float]  # with its objective


def _size(block: ControlBlock, u: Array) -> Array:
    """Gives the span of the bounds, or else the value, or else 1."""
    span = np.broadcast_to(block.upper - block.lower, block.shape)
    return np.where(np.isfinite(span), span, np.where(u != 0, np.abs(u), 1.0))


def _moves(
    reduced: ReducedFunctional,
    u: Array,
    masks: Array,
    shares: tuple[float, ...],
    goes_on: Callable[[_Measured], bool],
    most_moves: int = 20,
) -> Iterator[_Measured]:
    """Moves one control after the other, up and down by these `shares` of its size, where `masks` is true.

    Without a bound there is no size to go by. So the first move is tripled again and again, while it `goes_on`.
    """
    controls = reduced.controls
    for chosen in controls.blocks:
        direction = np.zeros_like(u)
        for block, values, mask, part in controls.each(u, masks, direction):
            part[:] = (block is chosen) * mask * _size(block, values)
        for share, sign in product(shares, (1, -1)):
            last = u
            for tripled in range(most_moves if share == shares[0] else 1):
                moved = controls.clip(u + sign * share * 3**tripled * direction)
                if not reduced.team.any(moved != last) or (measured := try_measure(reduced, moved)) is None:
                    break
                yield measured
                if not goes_on(measured):
                    break
                last = moved


def _unmoved(reduced: ReducedFunctional, at: Iterate, start: Array) -> Array:
    """Marks the values that are still at their start, as the state gives them no slope."""
    controls = reduced.controls
    # A bound that holds a value against the state's slope makes a minimum of it. A price alone may be outweighed.
    slopes = np.abs(at.gradient - controls.regularisation.add_gradient(at.u, 0 * at.u))
    unmoved = np.empty(controls.size, bool)
    for block, u, first, slope, mask in controls.each(at.u, start, np.minimum(slopes, np.abs(at.gradient)), unmoved):
        size = _size(block, u)
        flat = slope * size * block.weights.sum() <= GAP * size_of(at)
        mask[:] = (np.abs(u - first) <= _UNMOVED * size) & flat
    # Only a parameter has symmetries. Another control is held by a plateau alone, and then all of it is.
    has_moved = {block.name: not mask.all() for block, mask in controls.each(unmoved)}
    anywhere = reduced.team.max([int(has_moved.get(block.name, False)) for block in controls.blocks])
    has_moved = {block.name: bool(flag) for block, flag in zip(controls.blocks, anywhere, strict=True)}
    for block, mask in controls.each(unmoved):
        mask &= block.table.type == "parameter" or not has_moved[block.name]
    return unmoved


def _below_a_saddle(
    reduced: ReducedFunctional, current: Iterate, start: Array, shares: tuple[float, ...] = (0.3, 0.03, 1e-3)
) -> State | None:
    """Moves the values that are still at their start by these `shares` of their sizes.

    A plateau may be wide, so it goes further until a move has lost as much as the whole objective.
    """
    visible = GAP * size_of(current)

    def gain(measured: _Measured) -> float:
        state, objective = measured
        price = sum(m.worth(excess) for m, excess in zip(current.multipliers, state.excesses, strict=False))
        penalty = price * max(state.violation, 0) if state.feasible or price else np.inf
        return current.objective - objective - penalty

    moves = _moves(
        reduced, current.u, _unmoved(reduced, current, start), shares, lambda at: -gain(at) < size_of(current)
    )
    return next((measured[0] for measured in moves if gain(measured) > visible), None)


def _way_out(reduced: ReducedFunctional, stuck: State, may_rise: bool) -> State | None:
    """Looks across the bounds for a control with less violation.

    Where nothing melts or cures yet, every control that gets that going may break another limit by more. So if the
    violation `may_rise`, a control will do that comes nearer to the limit which is furthest off.
    """
    controls = reduced.controls
    violations = [excess.violation() for excess in stuck.excesses]

    def left(state: State) -> float:
        """Gives the share that is left of that limit's violation."""
        is_of_controls = max(violations, default=-np.inf) < stuck.violation
        return (
            state.violation if is_of_controls else state.excesses[int(np.argmax(violations))].violation()
        ) / stuck.violation

    def rank(state: State) -> tuple[int, float]:
        """Of those that rise, it prefers one that is well out of the flat region."""
        classes = (state.violation < _LESS * stuck.violation, left(state) < 0.5, left(state) < _LESS, True)
        return classes.index(True), state.violation

    lower, upper = (np.where(np.isfinite(bound), bound, stuck.u) for bound in (controls.lower, controls.upper))
    across = (try_measure(reduced, controls.clip(lower + share * (upper - lower))) for share in (0, 0.25, 0.5, 0.75, 1))
    everywhere = np.ones(len(stuck.u), bool)
    moves = _moves(reduced, stuck.u, everywhere, (1.0, 0.3), lambda at: abs(left(at[0]) - 1) < 1 - _LESS)
    best = min((measured[0] for measured in chain(across, moves) if measured), key=rank, default=stuck)
    return best if (left(best) if may_rise else best.violation / stuck.violation) < _LESS else None


def solve_and_probe(
    solve: Callable[[], None],
    reduced: ReducedFunctional,
    progress: Progress,
    start: Array,
    looks_across: bool = True,
    escapes: int = 5,
) -> None:
    """Solves, and again from each better point that the probes find, up to `escapes` times. `start` is the case's.

    It `looks_across` the bounds for less violation, unless coarser grids have shown that there is none.
    """
    has_risen = False
    for _ in range(escapes):
        try:
            solve()
            better = _below_a_saddle(reduced, progress.current, start) if progress.converged else None
            if better is None:
                return
        except Infeasible as verdict:
            stuck = progress.best.state
            if stuck.feasible:
                raise Stalled("the steps have left the limits, and find no way back. Try another start.") from None
            if not looks_across or (better := _way_out(reduced, stuck, may_rise=not has_risen)) is None:
                raise
            if better.violation >= _LESS * stuck.violation:
                has_risen = True
                _go_to(reduced, progress, better)
                with suppress(Stalled):
                    solve()
                if progress.budget > 0 and progress.best.state.violation >= _LESS * stuck.violation:
                    raise verdict
                continue
        _go_to(reduced, progress, better)
    solve()


def _go_to(reduced: ReducedFunctional, progress: Progress, state: State) -> None:
    iterate = reduced.differentiate(state)
    progress.judge.reference = progress.judge.reference or reference_of(reduced, iterate)
    if progress.budget > 0:
        progress.commit(iterate)
    else:
        progress.replace(iterate)
