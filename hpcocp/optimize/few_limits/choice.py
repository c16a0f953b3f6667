"""Which problems the loop can handle, and for which it is the best."""

import math

from hpcocp.functional.reduced import ReducedFunctional, is_constrained
from hpcocp.goals.places import Sums
from hpcocp.hessians.limited_memory import escapes_gauss_newton
from hpcocp.optimize.lagrangian.loop import lagrangian_obstacle


def few_limits_obstacle(reduced: ReducedFunctional, most_rated: int = 500) -> str | None:
    """Tells why the loop cannot handle a problem."""
    controls = reduced.controls
    fields = [block for block in controls.blocks if block.vertices]
    if not (fields and is_constrained(reduced)):
        return "there is no field under limits"
    has_levels = any(constraint.weight or constraint.centred for constraint in reduced.state_constraints)
    if has_levels or controls.moving or controls.sparse or any(block.table.slew is not None for block in fields):
        return "a field's slew, moving times, sparsity, minimax and spread are beyond a few smooth limits"
    if (
        reduced.team.sum(sum(values.size for block, values in controls.each(controls.lower) if block.ratings))
        > most_rated
    ):
        return "a bound that names a control is a limit for each value"
    return None


def _binds_seldom(reduced: ReducedFunctional, few_rows: int = 30) -> bool:
    """A field that is constant in time holds a limit on an integral or a probe at few times."""
    limits = reduced.state_constraints
    is_steady = not any(block.table.in_time for block in reduced.controls.blocks if block.vertices)
    count = sum(c.total_size * (1 if is_steady and isinstance(c.place, Sums) else len(c.times)) for c in limits)
    return count <= few_rows


def _has_layout(reduced: ReducedFunctional) -> bool:
    return any(block.vertices and block.table.type == "parameter" for block in reduced.controls.blocks)


def _lacks_gauss_newton(reduced: ReducedFunctional, few_values: int = 100) -> bool:
    """SQP's secant makes up for that with a few values of a load.

    A layout's curvature spans orders of magnitude on any mesh, so that SQP's steps crawl and take it for a kink.
    """
    is_large = reduced.team.sum(reduced.controls.size) > few_values
    return escapes_gauss_newton(reduced) and (is_large or _has_layout(reduced))


def comes_before_sqp(reduced: ReducedFunctional) -> bool:
    """Without a target, Gauss-Newton's Hessian has only the cost.

    That is most of a load's curvature, so under limits that may bind at many places it is left to SQP.
    """
    if few_limits_obstacle(reduced) or not _lacks_gauss_newton(reduced):
        return False
    is_costless = any(block.costless for block in reduced.controls.blocks if block.vertices)
    return _binds_seldom(reduced) or _has_layout(reduced) or is_costless


def trial_steps(reduced: ReducedFunctional, steps: int = 25) -> float:
    """Gives the steps in which it must halve its distance. Loads at a tiny cost crawl, where Newton's steps do not."""
    has_rival = not (_has_layout(reduced) or escapes_gauss_newton(reduced) or lagrangian_obstacle(reduced))
    return steps if has_rival else math.inf


def few_limits_drawback(reduced: ReducedFunctional) -> str | None:
    """Tells why the method of multipliers is likely to be quicker."""
    suits = _binds_seldom(reduced) or _lacks_gauss_newton(reduced)
    return None if suits else "its limits may bind at many places or times"
