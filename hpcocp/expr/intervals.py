"""Interval arithmetic: bounds on a formula where its symbols lie between bounds. They may be wide, but miss nothing."""

from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import numpy as np

from hpcocp.expr.formula import OPERATIONS, Formula, floor, mod

Interval = tuple[Any, Any]  # the least and the greatest, as numbers or arrays


def _hull(*values: Any) -> Interval:
    return reduce(np.fmin, values), reduce(np.fmax, values)


def _product(a: Interval, b: Interval) -> Interval:
    return _hull(*(np.where((x == 0) | (y == 0), 0.0, x * y) for x in a for y in b))


def _inverse(a: Interval) -> Interval:
    apart = (a[0] > 0) | (a[1] < 0)
    return np.where(apart, 1 / a[1], -np.inf), np.where(apart, 1 / a[0], np.inf)


def _magnitude(a: Interval) -> Interval:
    return np.maximum(np.maximum(a[0], -a[1]), 0), np.maximum(-a[0], a[1])


def _power(base: Interval, power: Interval) -> Interval:
    if np.ndim(power[0]) == 0 and power[0] == power[1] and float(power[0]).is_integer():
        base = base if power[0] % 2 else _magnitude(base)
        low, high = (end ** abs(power[0]) for end in base)
        return (low, high) if power[0] >= 0 else _inverse((low, high))
    return _hull(*(np.maximum(x, 0) ** y for x in base for y in power))


def _sine(a: Interval) -> Interval:
    def passes(angle: float) -> Any:
        return np.floor((a[1] - angle) / (2 * np.pi)) >= np.ceil((a[0] - angle) / (2 * np.pi))

    low, high = _hull(np.sin(a[0]), np.sin(a[1]))
    return np.where(passes(-np.pi / 2), -1, low), np.where(passes(np.pi / 2), 1, high)


def _cosine(a: Interval) -> Interval:
    return _sine((a[0] + np.pi / 2, a[1] + np.pi / 2))


def _equal(a: Interval, b: Interval) -> Interval:
    return 1.0 * ((a[0] == b[1]) & (a[1] == b[0])), 1.0 * ((a[0] <= b[1]) & (b[0] <= a[1]))


def _choice(test: Interval, yes: Interval, no: Interval) -> Interval:
    never = _equal(test, (0.0, 0.0))[0] > 0
    always = (test[0] > 0) | (test[1] < 0)
    either = np.minimum(yes[0], no[0]), np.maximum(yes[1], no[1])
    low, high = (np.where(always, y, np.where(never, n, e)) for y, n, e in zip(yes, no, either, strict=True))
    return low, high


def _remainder(value: Interval, period: Interval) -> Interval:
    """Within one period it is linear in both. Across the end of one it may be anything up to the period."""
    first, last = map(floor, _hull(*(x / y for x in value for y in period)))
    is_within = (first == last) & (period[0] * period[1] > 0) & np.isfinite(value[1] - value[0] + period[1] - period[0])
    low, high = _hull(*(mod(x, y) for x in value for y in period))
    return np.where(is_within, low, np.minimum(period[0], 0)), np.where(is_within, high, np.maximum(period[1], 0))


def _angle(y: Interval, x: Interval) -> Interval:
    """The angles of a rectangle's corners enclose the others, unless the cut along the negative x axis crosses it."""
    low, high = _hull(*(np.arctan2(b + 0.0, a + 0.0) for b in y for a in x))
    is_cut = (x[0] < 0) & (y[0] < 0) & (y[1] >= 0)
    return np.where(is_cut, -np.pi, low), np.where(is_cut, np.pi, high)


def _rising(function: Callable[..., Any]) -> Callable[..., Interval]:
    return lambda *args: (function(*(a[0] for a in args)), function(*(a[1] for a in args)))


_RULES: dict[str, Callable[..., Interval]] = {
    "+": _rising(lambda *values: reduce(np.add, values)),
    "*": lambda *args: reduce(_product, args),
    "/": lambda a, b: _product(a, _inverse(b)),
    "^": _power,
    "<": lambda a, b: (1.0 * (a[1] < b[0]), 1.0 * (a[0] < b[1])),
    "<=": lambda a, b: (1.0 * (a[1] <= b[0]), 1.0 * (a[0] <= b[1])),
    ">": lambda a, b: _RULES["<"](b, a),
    ">=": lambda a, b: _RULES["<="](b, a),
    "==": _equal,
    "!=": lambda a, b: (1 - _equal(a, b)[1], 1 - _equal(a, b)[0]),
    "min": _rising(lambda *values: reduce(np.minimum, values)),
    "max": _rising(lambda *values: reduce(np.maximum, values)),
    "clip": _rising(lambda value, lower, upper: np.minimum(np.maximum(value, lower), upper)),
    "where": _choice,
    "sin": _sine,
    "cos": _cosine,
    "tan": lambda a: _product(_sine(a), _inverse(_cosine(a))),
    "abs": _magnitude,
    "cosh": lambda a: _rising(np.cosh)(_magnitude(a)),
    "log": _rising(lambda value: np.log(np.maximum(value, 0))),
    "sqrt": _rising(lambda value: np.sqrt(np.maximum(value, 0))),
    **{name: _rising(OPERATIONS[name]) for name in ("exp", "sinh", "tanh", "atan", "erf", "floor")},
    "asin": _rising(lambda value: np.arcsin(np.clip(value, -1, 1))),
    "acos": lambda a: _rising(lambda value: np.arccos(np.clip(value, -1, 1)))(a[::-1]),
    "erfc": lambda a: _rising(OPERATIONS["erfc"])(a[::-1]),
    "atan2": _angle,
    "mod": _remainder,
}


def bounds(formula: Formula, symbols: Mapping[str, Interval]) -> Interval:
    """Encloses a formula's values. A symbol that is not given may be anything."""
    known: dict[Formula, Interval] = {}

    def visit(node: Formula) -> Interval:
        if node.is_number:
            return np.float64(node.value), np.float64(node.value)
        if node.operation == "symbol":
            low, high = symbols.get(node.value, (-np.inf, np.inf))
            return np.asarray(low, float), np.asarray(high, float)
        if node not in known:
            rule = node.value.bounds if node.operation == "series" else _RULES[node.operation]
            low, high = rule(*map(visit, node.args))
            known[node] = np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)
        return known[node]

    with np.errstate(all="ignore"):
        return visit(formula)
