"""Text to a formula, by recursive descent."""

import itertools
import math
import re
from collections.abc import Callable
from contextlib import suppress

from hpcocp.errors import InputError, counted, listing, near_miss, quoted
from hpcocp.expr.formula import COMPARISONS, DISTANCE, UNITS, Formula, apply, number, symbol

# Sizes past which a formula is refused at once. They lie well above real use.
MOST_LETTERS = 20_000
MOST_DEPTH = 100
MOST_OPERATIONS = 100_000  # with every parameter written out

NAME = r"[^\W\d]\w*"
_TOKEN = re.compile(
    rf"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>{NAME}(?:\.{NAME})?)"
    r"""|(?P<text>"[^"]+"|'[^']+')"""
    r"|(?P<unit>\[[^\[\]]*\])|(?P<sign>\*\*|[<>=!]=|\S))"
)
# The least and the most arguments.
RESERVED_FUNCTIONS = {
    **dict.fromkeys(("sin", "cos", "tan", "exp", "log", "sqrt", "abs", "sinh", "cosh", "tanh"), (1, 1)),
    "min": (2, math.inf),
    "max": (2, math.inf),
    "clip": (3, 3),
    "where": (3, 3),
}
# A parameter may have the name of one of the others, such as floor. Only a bracket after it makes it the function.
FUNCTIONS = {
    **RESERVED_FUNCTIONS,
    **dict.fromkeys(("asin", "acos", "atan", "erf", "erfc", "floor", "distance"), (1, 1)),
    **dict.fromkeys(("atan2", "mod"), (2, 2)),
}
WithUnit = Callable[[float, str], Formula]
_HINTS = {
    ",": "Write numbers without a mark for thousands, and decimals with a point: 1000 and 1.5.",
    "=": "Write == to compare.",
    **dict.fromkeys(("&", "and"), "Multiply conditions to join them: (x > 0) * (x < 1)."),
    **dict.fromkeys(("|", "or"), "Use max to join alternatives: max(x < 0, x > 1)."),
}


def parse(text: str, resolve: Callable[[str], Formula] = symbol, with_unit: WithUnit | None = None) -> Formula:
    """Reads a formula. `resolve` gives what a name stands for, and `with_unit` a number such as 20[mm]."""
    if len(text) > MOST_LETTERS:
        raise InputError(f"a formula may have {MOST_LETTERS:,} characters, and this one has {len(text):,}.")
    parser = _FormulaParser(text, resolve, with_unit)
    formula = parser.comparison()
    parser.expect("")
    return formula


def names_in(text: str) -> set[str]:
    """Gives the names that stand for values, and not those of the functions that are called."""
    tokens = [*_TOKEN.finditer(text[:MOST_LETTERS].rstrip())]
    called = {token for token, following in itertools.pairwise(tokens) if following["sign"] == "("}
    return {token["name"] for token in tokens if token["name"] and token not in called}


class _FormulaParser:
    """Reads one formula, with a method for each rule of the grammar."""

    def __init__(self, text: str, resolve: Callable[[str], Formula], with_unit: WithUnit | None) -> None:
        self._text = text
        self._with_unit = with_unit
        self._resolve = resolve
        matches = _TOKEN.finditer(text.rstrip())
        self._tokens = [(kind, m[kind], m.start(kind)) for m in matches if (kind := m.lastgroup)]
        self._tokens.append(("end", "", len(text)))
        self._next = self._nesting = 0

    def _take(self, *words: str) -> str | None:
        word = self._tokens[self._next][1]
        if word not in words:
            return None
        self._next += 1
        return word

    def _unexpected(self, wanted: str) -> InputError:
        kind, word, position = self._tokens[self._next]
        there = "it ends" if kind == "end" else f"character {position + 1} is {quoted(word)}"
        hint = _HINTS.get(word, "Write * to multiply." if kind in ("name", "number") or word == "(" else "")
        if kind == "unit":
            hint = "A unit in brackets follows a number, as in 20[mm]."
        return InputError(
            f"cannot read the formula {quoted(self._text)}: {there} where {wanted} belongs. {hint}".strip()
        )

    def expect(self, word: str) -> None:
        if self._take(word) is None:
            raise self._unexpected(quoted(word) if word else "an operator")

    def _apply(self, operation: str, *operands: Formula) -> Formula:
        # Beside a unit nothing is dropped: 0 + 5[K] is not the temperature 5[K].
        has_units = any(UNITS in operand.symbols for operand in operands)
        is_one_term = operation in ("+", "*") and len(operands) == 1
        formula = Formula(operation, operands) if has_units and not is_one_term else apply(operation, *operands)
        if formula.depth > MOST_DEPTH:
            raise self._too_deep()
        if formula.size > MOST_OPERATIONS:
            raise InputError(f"with its parameters written out, a formula may have {MOST_OPERATIONS:,} operations.")
        return formula

    def _too_deep(self) -> InputError:
        return InputError(f"with its parameters written out, a formula may be nested {MOST_DEPTH} deep.")

    def comparison(self) -> Formula:
        """As in mathematics, a < b < c says that both hold."""
        left = self._sum()
        tests = []
        while sign := self._take(*COMPARISONS):
            right = self._sum()
            tests.append(self._apply(sign, left, right))
            left = right
        return self._apply("*", *tests) if tests else left

    def _sum(self) -> Formula:
        terms = [self._product()]
        while sign := self._take("+", "-"):
            terms.append(self._product() if sign == "+" else -self._product())
        return self._apply("+", *terms)

    def _product(self) -> Formula:
        factors = [self._signed()]
        while sign := self._take("*", "/"):
            if sign == "*":
                factors.append(self._signed())
            else:
                factors = [self._apply("/", self._apply("*", *factors), self._signed())]
        return self._apply("*", *factors)

    def _signed(self) -> Formula:
        self._nesting += 1
        if self._nesting > MOST_DEPTH:
            raise self._too_deep()
        if sign := self._take("+", "-"):
            formula = self._signed() if sign == "+" else self._negated()
        else:
            formula = self._atom()
            if self._take("^", "**"):
                formula = self._apply("^", formula, self._signed())
        self._nesting -= 1
        return formula

    def _negated(self) -> Formula:
        """The sign of -40[degF] belongs to the number, since the scale has its own zero."""
        is_literal = self._tokens[self._next][0] == "number"
        formula = self._signed()
        if is_literal and formula.operation == "quantity":
            return Formula("quantity", (-formula.args[0], *formula.args[1:]), formula.value)
        return -formula

    def _atom(self) -> Formula:
        kind, word, _ = self._tokens[self._next]
        if self._take("("):
            inner = self.comparison()
            self.expect(")")
            return inner
        if kind not in ("number", "name"):
            raise self._unexpected("a number or a name")
        self._next += 1
        if kind == "number":
            following, unit, _ = self._tokens[self._next]
            if following == "unit" and self._with_unit:
                self._next += 1
                return self._with_unit(float(word), unit[1:-1])
            return number(float(word))
        if self._take("("):
            return self._call(word)
        if word in FUNCTIONS:
            with suppress(InputError):
                if word not in RESERVED_FUNCTIONS:
                    return self._resolve(word)
            raise InputError(f"{word} is a function: write {word}(...).")
        return number(math.pi) if word == "pi" else self._resolve(word)

    def _call(self, name: str) -> Formula:
        if name not in FUNCTIONS:
            raise InputError(
                f"there is no function {quoted(name)}.{near_miss(name, FUNCTIONS)} Functions: {listing(FUNCTIONS)}."
            )
        if name == "distance":
            return self._distance()
        args = [self.comparison()]
        while self._take(","):
            args.append(self.comparison())
        self.expect(")")
        least, most = FUNCTIONS[name]
        if not least <= len(args) <= most:
            count = f"{least} or more arguments" if most > least else counted(least, "argument")
            raise InputError(f"{name} takes {count}, not {len(args)}.")
        return self._apply(name, *args)

    def _distance(self) -> Formula:
        kind, word, _ = self._tokens[self._next]
        if kind != "text" or self._tokens[self._next + 1][1] != ")":
            raise InputError("""distance takes the name of one boundary in quotes, as in 'distance("face")'.""")
        self._next += 2
        return symbol(DISTANCE + word[1:-1])
