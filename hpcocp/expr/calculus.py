"""Derivatives of formulas, as formulas."""

import math
from collections.abc import Callable, Collection

from hpcocp.expr.formula import COMPARISONS, ONE, ZERO, Formula, apply

# The derivative of f at its argument a, given the formula f(a) too.
_SLOPES: dict[str, Callable[[Formula, Formula], Formula]] = {
    "sin": lambda a, _: apply("cos", a),
    "cos": lambda a, _: -apply("sin", a),
    "tan": lambda _, f: f * f + 1,
    "exp": lambda _, f: f,
    "log": lambda a, _: ONE / a,
    "sqrt": lambda _, f: apply("/", 0.5, f),
    "abs": lambda a, _: apply("where", apply("<", a, 0), -1, 1),
    "sinh": lambda a, _: apply("cosh", a),
    "cosh": lambda a, _: apply("sinh", a),
    "tanh": lambda _, f: ONE - f * f,
    "asin": lambda a, _: (ONE - a * a) ** -0.5,
    "acos": lambda a, _: -((ONE - a * a) ** -0.5),
    "atan": lambda a, _: ONE / (a * a + 1),
    "erf": lambda a, _: apply("exp", -a * a) * (2 / math.sqrt(math.pi)),
    "erfc": lambda a, _: apply("exp", -a * a) * (-2 / math.sqrt(math.pi)),
    "floor": lambda a, _: ZERO,
}


def derivative(formula: Formula, name: str) -> Formula:
    """Differentiates by a symbol. Comparisons and floors count as constant, and a kink has a one-sided derivative."""
    known: dict[Formula, Formula] = {}

    def slope(node: Formula) -> Formula:
        if name not in node.symbols or node.operation in COMPARISONS:
            return ZERO
        if node not in known:
            known[node] = _chain(node, slope)
        return known[node]

    return slope(formula).labelled(formula.key)


def _chain(node: Formula, slope: Callable[[Formula], Formula]) -> Formula:
    operation = node.operation
    args = node.args
    if operation == "symbol":
        return ONE
    if operation == "series":
        total: Formula = node.value.derivative_at(*args) * slope(args[0])
        for index, arg in enumerate(args[1:], 1):  # an integral's parameters
            if slope(arg) != ZERO:
                total += node.value.partial_at(index, *args) * slope(arg)
        return total
    if operation == "+":
        return apply("+", *map(slope, args))
    if operation == "*":
        return apply("+", *(apply("*", *args[:i], slope(arg), *args[i + 1 :]) for i, arg in enumerate(args)))
    if operation == "/":
        return (slope(args[0]) - node * slope(args[1])) / args[1]
    if operation == "^":
        base, power = args
        by_power = apply("where", apply("==", base, 0), 0, node * apply("log", base))
        return power * base ** (power - 1) * slope(base) + by_power * slope(power)
    if operation == "where":
        return apply("where", args[0], slope(args[1]), slope(args[2]))
    if operation == "mod":
        return slope(args[0]) - apply("floor", args[0] / args[1]) * slope(args[1])
    if operation == "atan2":
        y, x = args
        return (x * slope(y) - y * slope(x)) / (x * x + y * y)
    if operation == "clip":
        return slope(apply("min", apply("max", args[0], args[1]), args[2]))
    if operation in ("min", "max"):
        result = slope(args[-1])
        for arg in reversed(args[:-1]):
            result = apply("where", apply("==", arg, node), slope(arg), result)
        return result
    return _SLOPES[operation](args[0], node) * slope(args[0])


def _degree(formula: Formula, names: Collection[str]) -> float:
    """Gives the degree in `names` of the formula as it is written, or infinity if it is no polynomial."""
    if formula.symbols.isdisjoint(names):
        return 0
    if not formula.args:
        return 1
    degrees = [_degree(arg, names) for arg in formula.args]
    power = formula.args[-1]
    match formula.operation:
        case "*":
            return sum(degrees)
        case "+":
            return max(degrees)
        case "/" if not degrees[1]:
            return degrees[0]
        case "where" if not degrees[0]:
            return max(degrees)
        case "^" if power.is_number and power.value in range(1, 8):
            return float(power.value * degrees[0])
    return math.inf


def is_polynomial(formula: Formula, name: str) -> bool:
    """Tells whether a formula is written as a polynomial in `name`, with any coefficients."""
    return _degree(formula, {name}) < math.inf


def is_affine(formula: Formula, names: Collection[str]) -> bool:
    """Tells whether a formula is written as a + b1 * name1 + b2 * name2 + ..., with no name in a or any b."""
    return _degree(formula, names) <= 1
