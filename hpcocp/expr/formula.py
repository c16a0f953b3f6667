"""Formulas as immutable trees that evaluate on arrays."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import reduce
from typing import Any, TypeAlias

import numpy as np

from hpcocp.errors import InputError
from hpcocp.expr.arrays import Array

Variables: TypeAlias = Mapping[str, Any]

COORDINATES = ("x", "y", "z")
FIELD = "field:"  # prefix of the symbol that stands for a field from a file
DISTANCE = FIELD + "distance:"  # and of the one for the distance from a boundary, whose name follows
UNITS = "[units]"  # the symbol that marks a formula whose units have not been converted yet
TIME_SLACK = 1e-12  # times such as 3 * 0.1 must count as having reached 0.3


def _keeping_nan(result: Any, *operands: Any) -> Any:
    """A NaN must stay visible: it would otherwise turn into a plausible 0. A minimum finds one soonest."""
    for operand in operands:
        if math.isnan(operand if isinstance(operand, float) else np.minimum.reduce(operand, None, initial=0)):
            result = np.where(np.isnan(operand), np.nan, result)
    return result


def _comparison(compare: np.ufunc) -> Callable[[Any, Any], Any]:
    return lambda a, b: _keeping_nan(compare(a, b).astype(float), a, b)


def _folded(operation: np.ufunc) -> Callable[..., Any]:
    return lambda *values: reduce(operation, values)


def floor(value: Any) -> Any:
    """Rounds down, except from just below a whole number: 0.3 / 0.1 counts as 3."""
    return np.floor(value + np.clip(TIME_SLACK * np.abs(value), 0, 1e-3))


def mod(value: Any, period: Any) -> Any:
    """Gives value - period * floor(value / period), which has the sign of the period."""
    rest = value - period * floor(np.divide(value, period))
    return np.where(rest * period < 0, 0.0, rest)


def _special(name: str) -> Callable[[Any], Any]:
    def function(value: Any) -> Any:
        import scipy.special  # it takes long to import

        return getattr(scipy.special, name)(value)

    return function


OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": _folded(np.add),
    "*": _folded(np.multiply),
    "/": np.divide,
    "^": np.power,
    "<": _comparison(np.less),
    "<=": _comparison(np.less_equal),
    ">": _comparison(np.greater),
    ">=": _comparison(np.greater_equal),
    "==": _comparison(np.equal),
    "!=": _comparison(np.not_equal),
    "min": _folded(np.minimum),
    "max": _folded(np.maximum),
    "clip": lambda value, lower, upper: np.minimum(np.maximum(value, lower), upper),
    "where": lambda test, yes, no: _keeping_nan(np.where(test != 0, yes, no), test),
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "exp", "log", "sqrt", "abs", "sinh", "cosh", "tanh")},
    **{name: getattr(np, "arc" + name[1:]) for name in ("asin", "acos", "atan")},
    "atan2": lambda y, x: np.arctan2(y + 0.0, x + 0.0),  # the sum takes the sign off -0, which would turn pi into -pi
    **{name: _special(name) for name in ("erf", "erfc")},
    "floor": floor,
    "mod": mod,
}
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
WRAPS = ("floor", "mod", "atan2")  # the functions that jump


class Formula:
    """A formula is a number, a symbol, a series applied to a time, or an operation on formulas.

    `key` says where in the case it was written. It serves messages and takes no part in equality.
    """

    __slots__ = ("_hash", "args", "depth", "key", "operation", "size", "symbols", "value")

    def __init__(self, operation: str, args: tuple["Formula", ...] = (), value: Any = None, key: str = "") -> None:
        self.operation = operation
        self.args = args
        self.value = value
        self.key = key
        itself = [value] if operation == "symbol" else []
        self.symbols: frozenset[str] = frozenset(itself).union(*(arg.symbols for arg in args))
        self.size: int = 1 + sum(arg.size for arg in args)
        self.depth: int = 1 + max((arg.depth for arg in args), default=0)
        self._hash = hash((operation, args, value))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, Formula)
            and self._hash == other._hash
            and (self.operation, self.value, self.args) == (other.operation, other.value, other.args)
        )

    def __reduce__(self) -> tuple[type["Formula"], tuple[Any, ...]]:
        # Hashes of strings differ between processes, so they are not sent along.
        return Formula, (self.operation, self.args, self.value, self.key)

    def __repr__(self) -> str:
        return f"{self.operation}{self.args}" if self.args else str(self.value)

    def __add__(self, other: "Formula | float") -> "Formula":
        return apply("+", self, other)

    def __sub__(self, other: "Formula | float") -> "Formula":
        return apply("+", self, apply("*", -1.0, other))

    def __mul__(self, other: "Formula | float") -> "Formula":
        return apply("*", self, other)

    def __truediv__(self, other: "Formula | float") -> "Formula":
        return apply("/", self, other)

    def __pow__(self, other: "Formula | float") -> "Formula":
        return apply("^", self, other)

    def __neg__(self) -> "Formula":
        return apply("*", -1.0, self)

    @property
    def is_number(self) -> bool:
        return self.operation == "number"

    @property
    def space_symbols(self) -> frozenset[str]:
        return frozenset(name for name in self.symbols if name in COORDINATES or name.startswith(FIELD))

    @property
    def changing_symbols(self) -> frozenset[str]:
        """Gives time and the parameters that are controls: whatever can differ from one step to the next."""
        return self.symbols - self.space_symbols

    def labelled(self, key: str) -> "Formula":
        return Formula(self.operation, self.args, self.value, key)

    def nodes(self) -> Iterator["Formula"]:
        yield self
        for arg in self.args:
            yield from arg.nodes()

    def substitute(self, replacements: Mapping[str, "Formula"]) -> "Formula":
        def replacement(node: Formula) -> Formula | None:
            if node.symbols.isdisjoint(replacements):
                return node
            return None if node.args else replacements[node.value]

        return self.with_parts(replacement).labelled(self.key)

    def with_parts(self, replacement: Callable[["Formula"], "Formula | None"]) -> "Formula":
        """Replaces the largest parts for which there is a replacement."""
        if (replaced := replacement(self)) is not None:
            return replaced
        args = tuple(arg.with_parts(replacement) for arg in self.args)
        if args == self.args:
            return self
        return Formula("series", args, self.value) if self.operation == "series" else apply(self.operation, *args)

    def evaluate(self, variables: Variables, shared: dict["Formula", Any] | None = None) -> Array:
        """Gives the values, which may be NaN or infinite. `shared` keeps common parts between calls."""
        with np.errstate(all="ignore"):
            return np.asarray(self._value(variables, {} if shared is None else shared), dtype=float)

    def _value(self, variables: Variables, known: dict["Formula", Any]) -> Any:
        if not self.args:
            return self.value if self.is_number else variables[self.value]
        if self not in known:
            function = self.value if self.operation == "series" else OPERATIONS[self.operation]
            known[self] = function(*[arg._value(variables, known) for arg in self.args])
        return known[self]

    def finite(self, variables: Variables) -> Array:
        """Gives the values, or raises an input error that says where there is none."""
        values = self.evaluate(variables)
        if not np.isfinite(values).all():
            place = self.place(variables, ~np.isfinite(values))
            raise InputError(
                f"{self.key}: is not a finite number{place}. Look for a division by zero, an overflow, "
                "or the root or logarithm of a negative number."
            )
        return values

    def place(self, variables: Variables, faulty: Array) -> str:
        """Describes the first point that is `faulty`, for a message."""
        index = np.unravel_index(np.argmax(faulty), faulty.shape)
        values = {}
        for name in sorted(self.symbols, key=lambda name: (name not in COORDINATES, name)):
            shown = name.removeprefix(FIELD).removeprefix("parameters.").replace("state:", "T").split(":")[0]
            values[shown] = np.broadcast_to(variables[name], faulty.shape)[index]
        return " at " + ", ".join(f"{name} = {value:.6g}" for name, value in values.items()) if values else ""


def symbols_of(formulas: Iterable[Formula]) -> frozenset[str]:
    return frozenset[str]().union(*(formula.symbols for formula in formulas))


def number(value: float) -> Formula:
    return Formula("number", value=float(value))


def symbol(name: str) -> Formula:
    return Formula("symbol", value=name)


ZERO = number(0)
ONE = number(1)


def apply(operation: str, *operands: Formula | float) -> Formula:
    """Applies an operation to formulas, folding numbers and dropping neutral terms."""
    args = tuple(arg if isinstance(arg, Formula) else number(arg) for arg in operands)
    if all(arg.is_number for arg in args):
        return number(float(Formula(operation, args).evaluate({})))
    if operation in ("+", "*"):
        if operation == "*" and ZERO in args:
            return ZERO
        if args[0].operation == operation:  # only the left operand, to keep the order of rounding
            args = args[0].args + args[1:]
        args = tuple(arg for arg in args if arg != (ZERO if operation == "+" else ONE))
        if len(args) == 1:
            return args[0]
    elif operation in ("/", "^") and args[1] == ONE:
        return args[0]
    elif operation == "/" and args[0] == ZERO:
        return ZERO
    elif operation == "where" and args[1] == args[2]:
        return args[1]
    elif operation == "where" and args[0].is_number and not np.isnan(args[0].value):
        return args[1] if args[0].value else args[2]
    return Formula(operation, args)
