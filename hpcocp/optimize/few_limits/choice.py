"""Which problems the loop can handle, and for which it is the best."""

from hpcocp.functional.reduced import ReducedFunctional, is_constrained
from hpcocp.goals.places import Sums
from hpcocp.hessians.limited_memory import escapes_gauss_newton


def few_limits_obstacle(reduced: ReducedFunctional) -> str | None:
    """Tells why the loop cannot handle a problem."""
    controls = reduced.controls
    fields = [block for block in controls.blocks if block.vertices]
    if not (fields and is_constrained(reduced)):
        return "there is no field under limits"
    has_levels = any(constraint.weight or constraint.centred for constraint in reduced.state_constraints)
    if has_levels or controls.moving or controls.sparse or any(block.table.slew is not None for block in fields):
        return "a field's slew, moving times, sparsity, minimax and spread are beyond a few smooth limits"
    return None


def lacks_gauss_newton(reduced: ReducedFunctional, few_values: int = 100) -> str | None:
    """Tells why the loop is better than those that rest on Gauss-Newton's Hessian, if it is."""
    if few_limits_obstacle(reduced) or not escapes_gauss_newton(reduced):
        return None
    if reduced.team.sum(reduced.controls.size) <= few_values:
        return None
    return "the objective has no target, so a field's tangents would not show its curvature"


def few_limits_drawback(reduced: ReducedFunctional, few_rows: int = 30) -> str | None:
    """A field that is constant in time holds a limit on an integral or a probe at few times."""
    limits = reduced.state_constraints
    is_steady = not any(block.table.in_time for block in reduced.controls.blocks if block.vertices)
    count = sum(c.total_size * (1 if is_steady and isinstance(c.place, Sums) else len(c.times)) for c in limits)
    return None if count <= few_rows or lacks_gauss_newton(reduced) else "its limits may bind at many places or times"
