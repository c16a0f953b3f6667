"""Lines of controls along which a few forward sweeps look for a better point than a nonlinear search has found."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from hpcocp.control.block import ControlBlock
from hpcocp.control.space import Controls
from hpcocp.expr.arrays import Array

Line = Iterator[Array]  # its controls lie ever further from the search's
HALVINGS = 20  # the most of a bisection


def size_of_values(block: ControlBlock, u: Array) -> Array:
    """Gives the span of the bounds, or else the value, or else 1."""
    span = np.broadcast_to(block.upper - block.lower, block.shape)
    return np.where(np.isfinite(span), span, np.where(u != 0, np.abs(u), 1.0))


def _line(controls: Controls, u: Array, direction: Array, shares: tuple[float, ...], triplings: int = 20) -> Line:
    """Without a bound there is no size to go by, so the last share is tripled again and again."""
    last = u
    for share in (*shares, *shares[-1] * 3.0 ** np.arange(1, triplings)):
        moved = controls.clip(u + share * direction)
        if not controls.team.any(moved != last):
            return
        yield moved
        last = moved


def up_and_down(controls: Controls, u: Array, masks: Array, shares: tuple[float, ...]) -> Iterator[tuple[str, Line]]:
    """Moves one control after the other by these rising `shares` of its size, where `masks` is true."""
    for chosen in controls.blocks:
        direction = np.zeros_like(u)
        for block, values, mask, part in controls.each(u, masks, direction):
            part[:] = (block is chosen) * mask * size_of_values(block, values)
        for sign in (1, -1):
            yield chosen.name, _line(controls, u, sign * direction, shares)
    for rated in controls.rated:
        yield from ((rated.name, line) for line in _with_ratings(controls, rated, u, masks, shares))


def _with_ratings(
    controls: Controls, rated: ControlBlock, u: Array, masks: Array, shares: tuple[float, ...]
) -> Iterator[Line]:
    """Moves a control's ratings, and the control along with each bound that names them. Neither may act alone."""
    direction = np.zeros_like(u)
    for block, values, mask, part in controls.each(u, masks, direction):
        part[:] = (block.name in rated.ratings) * mask * size_of_values(block, values)
    for side, sign in product(rated.table.rated_bounds, (1, -1)):
        beyond = np.where(controls.ones(rated.name), np.inf if side == "upper" else -np.inf, 0)
        yield (controls.clip(moved + beyond) for moved in _line(controls, u, sign * direction, shares))


def scattered(controls: Controls, u: Array, names: list[str], each: int = 32, most: int = 96) -> Iterator[Array]:
    """Spreads points evenly over the bounds of the named controls, `each` for each, by Roberts's additive sequence.

    What is placed in space or time has an effect only near the right place, which no move to a bound would show.
    """
    ratio = 2.0
    for _ in range(30):  # the root of x^(d + 1) = x + 1, which is the golden ratio for d = 1
        ratio = (1 + ratio) ** (1 / (len(names) + 1))
    strides = controls.flat(lambda block: ratio ** -(names.index(block.name) + 1) if block.name in names else 0.0)
    is_spread = (strides > 0) & np.isfinite(controls.upper - controls.lower)
    lower, upper = (np.where(is_spread, bound, u) for bound in (controls.lower, controls.upper))
    for count in range(min(each * len(names), most) if controls.team.any(is_spread) else 0):
        yield controls.clip(lower + (0.5 + count * strides) % 1 * (upper - lower))
