"""What the errors of the binding limits are worth in the objective.

A rating, a flow or a time has the same value on any grids. But finer grids move each limit's excess c by its error, and
the optimum must follow. To first order, with the multipliers summed over the body at each time node, it changes by

    the objective's own error + the sum over limits and times of price * error of c.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from hpcocp.case.case import keyed
from hpcocp.case.schema.tables import CaseTables
from hpcocp.discrete.problem import Problem
from hpcocp.expr.arrays import Array
from hpcocp.expr.pointwise import fields_in
from hpcocp.stepping.scheme import midpoints
from hpcocp.studies.accuracy.estimate import Estimate, joined
from hpcocp.studies.accuracy.quantities import OBJECTIVE, Kind, Prices, QuantityError
from hpcocp.studies.accuracy.tolerances import tolerance_of


def _spent(tables: CaseTables, terms: Mapping[str, float]) -> dict[str, float]:
    """Gives the sizes of the terms that do not look at the state."""
    controls = {f"{control.name}:" for control in tables.control}
    goals = keyed("objective", tables.objective)
    blind = {key for key, goal in goals if goal.type == "value" or fields_in(goal.of) <= controls}
    return {key: abs(term) for key, term in terms.items() if key in blind or key.startswith("control.")}


def counting(tables: CaseTables, terms: Mapping[str, float], prices: Prices) -> Prices:
    """Gives the prices if most of the objective is what the controls spend, and else none.

    An objective that mostly looks at the state tells how well these very controls do, and has its own error for that.
    """
    spent = sum(_spent(tables, terms).values())
    return prices if 2 * spent >= sum(map(abs, terms.values())) else {}


def listed(prices: Prices) -> dict[str, list[list[float]]]:
    """Gives `accuracy.prices` of the summary."""
    return {key: rows.tolist() for key, rows in prices.items()}


def at_nodes(prices: Array, nodes: Array) -> Array:
    """Gives one limit's price at each of these time nodes."""
    return np.bincount(np.searchsorted(midpoints(nodes), prices[:, 0]), prices[:, 1], len(nodes))


def tolerance_with(tables: CaseTables, tolerance: float, prices: Prices, unnoticed: Mapping[str, float]) -> float:
    """The objective's size counts as at least what one tolerance of each limit is worth.

    An optimum near 0, or a limit that the controls can hardly move, would otherwise ask for no error at all.
    """
    asked = tolerance_of(tables, OBJECTIVE)
    least = sum(each[:, 1].sum() * unnoticed[key] for key, each in prices.items())
    return max(tolerance, asked.value * float(least)) if asked.is_share else tolerance


def _summed(parts: Array) -> Array:
    """The gains and the losses cancel no further than the errors in space and in time do."""
    losses, gains = parts[parts > 0].sum(), parts[parts < 0].sum()
    return np.array([np.copysign(joined(losses, gains), losses + gains)])


def _to_refine(limits: list[tuple[QuantityError, Array]], tolerance: float) -> Iterator[QuantityError]:
    """Gives each limit the error and the tolerance that it has as a part of the objective, in its own unit.

    The error peaks where it is worth most. The largest part stands for their sum.
    """
    worths = [np.abs(prices * error.about_nodes[0]) for error, prices in limits]
    sums = [worth.sum() for worth in worths]
    for (error, prices), worth in zip(limits, worths, strict=True):
        if worth.any():
            in_space = np.copysign(worth / worth.max(), error.about_nodes[0]) * worth.sum() / prices.sum()
            yield replace(error, in_space=in_space, tolerance=tolerance / prices.sum() * max(sums) / sum(sums))


def _with_limits(errors: list[QuantityError], prices: Mapping[str, Array], tolerance: float) -> list[QuantityError]:
    limits = [
        (e, prices[e.quantity.name]) for e in errors if e.quantity.kind is Kind.LIMIT and e.quantity.name in prices
    ]

    def widened(own: QuantityError) -> QuantityError:
        in_space, in_time = (
            _summed(np.concatenate([part, *(price * error.about_nodes[grid] for error, price in limits)]))
            for grid, part in enumerate((own.in_space, own.in_time))
        )
        total, parts = joined(in_space, in_time).item(), list(_to_refine(limits, tolerance))
        return replace(own, tolerance=tolerance, total=total, in_space=in_space, in_time=in_time, limits=parts)

    return [widened(error) if error.quantity.kind is Kind.OBJECTIVE else error for error in errors]


def with_worth(estimate: Estimate, problem: Problem, terms: Mapping[str, float], prices: Prices) -> Estimate:
    """Turns the error of the controls' objective into that of the optimum. What is spent shares the difference."""
    own = next((error for error in estimate.errors if error.quantity.kind is Kind.OBJECTIVE), None)
    if not (prices and own):
        return estimate
    if endless := next((each for each in estimate.singular if each.quantity.name in prices), None):
        singular = [*estimate.singular, endless._replace(quantity=own.quantity)]
        return replace(estimate, errors=[error for error in estimate.errors if error is not own], singular=singular)
    tables = problem.case.tables
    tolerance = tolerance_with(tables, own.tolerance, prices, estimate.unnoticed)
    by_node = {key: at_nodes(each, problem.scheme.nodes) for key, each in prices.items()}
    errors, seen = (_with_limits(list(each), by_node, tolerance) for each in (estimate.errors, estimate.seen))
    added = max(errors[estimate.errors.index(own)].total - own.total, 0)
    spent = _spent(tables, terms)
    whole = sum(spent.values())
    of_terms = dict(estimate.others["objective_terms"])
    for key in spent.keys() & of_terms.keys():
        of_terms[key] += added * (spent[key] / whole if whole else 1)
    others = {**estimate.others, "objective_terms": of_terms, "prices": listed(prices)}
    tolerances = {**estimate.tolerances, OBJECTIVE: tolerance}
    return replace(estimate, errors=errors, seen=seen, tolerances=tolerances, others=others)
