"""Splits a formula into a sum of products f(t) g(x), so that each g is assembled once."""

from collections.abc import Set
from typing import TypeAlias

from hpcocp.expr.formula import ONE, ZERO, Formula, apply
from hpcocp.expr.intervals import bounds

_MOST_TERMS = 24

# Each pair is a factor in time and parameters, and a factor in space. Plain numbers count as space.
Terms: TypeAlias = list[tuple[Formula, Formula]]


def separate(formula: Formula, second: Set[str] | None = None) -> tuple[Terms, Formula]:
    """Gives the products, and the rest that does not split. All keep the formula's key.

    `second` has the symbols of the second factor, if those are not the ones of space.
    """
    second = formula.space_symbols if second is None else second
    terms: Terms = []
    rest = ZERO
    for part in formula.args if formula.operation == "+" else (formula,):
        split = _split(part, second)
        if split is None:
            rest += part
        else:
            terms += split
    key = formula.key
    return [(f.labelled(key), g.labelled(key)) for f, g in _merged(terms)], rest.labelled(key)


def _merged(terms: Terms) -> Terms:
    by_time: dict[Formula, Formula] = {}
    for f, g in terms:
        by_time[f] = by_time.get(f, ZERO) + g
    by_space: dict[Formula, Formula] = {}
    for f, g in by_time.items():
        by_space[g] = by_space.get(g, ZERO) + f
    return [(f, g) for g, f in by_space.items() if ZERO not in (f, g)]


def _split(formula: Formula, second: Set[str]) -> Terms | None:
    if formula.symbols <= second:
        return [(ONE, formula)]
    if formula.symbols.isdisjoint(second):
        return [(formula, ONE)]
    if formula.operation == "where":
        return _split_choice(second, *formula.args)
    parts = [part for arg in formula.args if (part := _split(arg, second)) is not None]
    if len(parts) < len(formula.args):
        return None
    if formula.operation == "+":
        return _merged([term for part in parts for term in part])
    if formula.operation == "*":
        return _multiplied(parts)
    if formula.operation == "exp":
        return _split_peak(parts[0])
    if formula.operation == "/" and len(parts[1]) == 1:
        below_f, below_g = parts[1][0]
        return [(f / below_f, g / below_g) for f, g in parts[0]]
    if formula.operation == "^" and len(parts[0]) == 1:
        power = formula.args[1]
        if power.is_number and power.value.is_integer():
            return [(f**power, g**power) for f, g in parts[0]]
    return None


def _multiplied(parts: list[Terms]) -> Terms | None:
    product = [(ONE, ONE)]
    for part in parts:
        if len(product) * len(part) > _MOST_TERMS and min(len(product), len(part)) > 1:
            return None
        product = _merged([(f * other_f, g * other_g) for f, g in product for other_f, other_g in part])
    return product


def _split_peak(exponent: Terms) -> Terms | None:
    """Gives exp(f + g) = exp(f) exp(g) if g is nowhere above 0, as in a peak. Another g might overflow by itself."""
    in_space = sum((g for f, g in exponent if f == ONE), ZERO)
    others = [f * g for f, g in exponent if f != ONE and g.is_number]
    if len(others) < sum(f != ONE for f, _ in exponent) or bounds(in_space, {})[1] > 0:
        return None
    return [(apply("exp", sum(others, ZERO)), apply("exp", in_space))]


def _split_choice(symbols: Set[str], test: Formula, yes: Formula, no: Formula) -> Terms | None:
    first = _split(yes, symbols)
    second = _split(no, symbols)
    if first is None or second is None or (test.symbols & symbols and test.symbols - symbols):
        return None
    if test.symbols & symbols:
        terms = [(f, apply("where", test, g, 0)) for f, g in first]
        return _merged(terms + [(f, apply("where", test, 0, g)) for f, g in second])
    terms = [(apply("where", test, f, 0), g) for f, g in first]
    return _merged(terms + [(apply("where", test, 0, f), g) for f, g in second])
