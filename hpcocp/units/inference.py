"""Infers the dimension of each part of a formula, and which of its terms in degrees are temperatures."""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import cache
from typing import NamedTuple

from hpcocp.expr.formula import DISTANCE, Formula, apply, number
from hpcocp.units.conversion import CaseUnits
from hpcocp.units.dimensions import DIFFERENCE, LENGTH, NUMBER, TEMPERATURE, Dimension, natural
from hpcocp.units.quantity import has_units
from hpcocp.units.reading import KELVIN
from hpcocp.units.temperatures import COLDEST, Kind, Summand, is_balanced

_CHOICES = ("min", "max", "clip", "where", "points")
_KELVINS = (Kind.TO_KELVIN, Kind.IN_KELVIN)


class Guess(NamedTuple):
    """The dimension that a formula seems to have."""

    dimension: Dimension
    sure: bool  # no bare factor may hide a further dimension


def alike_operands(node: Formula) -> tuple[Formula, ...]:
    """Gives the operands that have the node's own dimension."""
    return node.args[node.operation == "where" :] if node.operation in ("+", "abs", "mod", *_CHOICES) else ()


def is_product(node: Formula) -> bool:
    return node.operation in ("*", "/", "sqrt") or (node.operation == "^" and node.args[1].is_number)


def factors_of(node: Formula, exponent: float = 1) -> Iterator[tuple[Formula, float]]:
    if not is_product(node):
        yield node, exponent
    elif node.operation in ("^", "sqrt"):
        yield from factors_of(node.args[0], exponent * (node.args[1].value if node.args[1:] else 0.5))
    else:
        for index, arg in enumerate(node.args):
            yield from factors_of(arg, -exponent if index and node.operation == "/" else exponent)


def origin_of_bracket(node: Formula) -> float | None:
    """Gives the kelvin from which a bracket such as (T - 0[degF]) counts, or None for any other node."""
    last = node.args[-1] if node.operation == "+" else node
    if last is node or last.operation != "*" or last.args[:-1] != (number(-1),):
        return None
    zero = last.args[-1]
    is_zero = zero.operation == "quantity" and not zero.value.name and zero.args[0] == number(0)
    return zero.value.unit.zero if is_zero else None


def _averaged(node: Formula) -> Iterator[Formula]:
    """Gives the terms of the means in a product, such as a * (T + T0) / 2 or 0.5 * (T + T0)."""
    if node.operation == "/" and node.args[1].is_number:
        above = node.args[0]
        pairs = [(above.args[-1] if above.operation == "*" else above, number(1) / node.args[1])]
    else:
        pairs = list(itertools.pairwise(node.args)) if node.operation == "*" else []
    for total, share in [*pairs, *(pair[::-1] for pair in pairs)]:
        if total.operation == "+" and share == number(1 / len(total.args)):
            yield from total.args if all(arg.operation in ("symbol", "quantity") for arg in total.args) else ()


class Inference:
    """Infers for the formulas of one case. `symbols` has the dimensions of x, t, T and the other fields."""

    def __init__(self, units: CaseUnits, symbols: Mapping[str, Dimension]) -> None:
        self.units = units
        self._symbols = symbols
        self.uses: dict[str, set[Dimension]] = defaultdict(set)  # what each parameter has been taken as
        self.hold({})

    def _of_symbol(self, name: str) -> Dimension | None:
        return LENGTH if name.startswith(DISTANCE) else self._symbols.get(name)

    def hold(self, controls: Mapping[str, Dimension]) -> None:
        """Settles the dimensions of the parameter controls, whose symbols are in the case's units from here on."""
        self._held = controls
        # Without these, nested choices would take a time that is exponential in their depth.
        self.guess = cache(self._guess)
        self._term = cache(self._classified)

    def dimension(self, formula: Formula) -> Guess | None:
        """Gives what a formula seems to be when no key says so."""
        guess = self.guess(formula)
        if not guess or guess.dimension.powers != DIFFERENCE.powers:
            return guess
        terms = list(self._terms(formula))
        if any(term.kind is Kind.IN_KELVIN for term in terms):
            return Guess(DIFFERENCE, False)
        if is_balanced(terms) or all(term.kind is Kind.DIFFERENCE for term in terms):
            return Guess(DIFFERENCE, guess.sure)
        if [term.kind for term in terms if term.kind is not Kind.DIFFERENCE] == [Kind.VARYING]:
            return Guess(DIFFERENCE, False)  # 9[degF] * sin(t)
        temperatures = sum(term.coefficient for term in terms if term.kind is Kind.TEMPERATURE)
        is_sure = abs(temperatures - 1) < 1e-9 and all(t.kind is Kind.TEMPERATURE or t.coefficient > 0 for t in terms)
        return Guess(TEMPERATURE, is_sure and all(term.kind is not Kind.TO_KELVIN for term in terms))

    def _marked(self, node: Formula, temperatures: frozenset[Formula] = frozenset()) -> Formula:
        """Marks the numbers on a scale that the form of a formula shows to be temperatures."""
        if not has_units(node):
            return node
        if node.operation == "quantity":
            is_marked = node in temperatures and self._is_doubtful(node)
            return Formula("quantity", node.args, node.value._replace(is_temperature=True)) if is_marked else node
        mean = list(_averaged(node))
        if any(self._is_temperature(term) or self._is_known(term) for term in mean):
            temperatures |= set(mean)
        if not self.units.zero:
            temperatures |= {factor for factor, exponent in factors_of(node) if exponent == 4}
            temperatures |= set(self._counterparts(node))
        return Formula(node.operation, tuple(self._marked(arg, temperatures) for arg in node.args), node.value)

    def _counterparts(self, node: Formula) -> Iterator[Formula]:
        """Gives the factors that stand where another term of a sum has a temperature, as in 1/T0 - 1/T."""
        places = defaultdict(list)
        for term in node.args if node.operation == "+" else ():
            factors = frozenset(pair for pair in factors_of(term) if not pair[0].is_number)
            for factor, exponent in (pair for pair in factors if pair[1] != 1):
                places[factors - {(factor, exponent)}, exponent].append(factor)
        for alike in places.values():
            yield from alike if any(self._is_temperature(one) or origin_of_bracket(one) == 0 for one in alike) else ()

    def _is_known(self, node: Formula) -> bool:
        """Tells whether it is a parameter that the case uses as a temperature."""
        name = node.value.name if node.operation == "quantity" else ""
        return bool(name) and TEMPERATURE in self.uses[name]

    def _is_doubtful(self, node: Formula) -> bool:
        """Tells whether it is a number that could be a temperature, and would be another as a difference."""
        return self._is_shifted(node) and bool(node.value.unit.zero or self._size(node) >= COLDEST)

    def _guess(self, node: Formula) -> Guess | None:
        if node.operation == "quantity" and node.value.is_temperature:
            return Guess(TEMPERATURE, True)
        if node.operation == "quantity":
            return Guess(self._held.get(node.value.name) or natural(node.value.unit.powers), True)
        if node.operation == "symbol":
            return Guess(known, True) if (known := self._of_symbol(node.value)) is not None else None
        if operands := alike_operands(node):
            return self._common(operands)
        if not is_product(node):
            return Guess(NUMBER, node.operation != "^") if has_units(node) else None
        total = typed = NUMBER
        is_sure = True
        for factor, exponent in factors_of(node):
            if guess := self.guess(factor):
                total *= guess.dimension**exponent
                typed *= guess.dimension**exponent if has_units(factor) else NUMBER
            is_sure &= guess.sure if guess else factor.is_number and abs(factor.value) == 1
        if total.powers._replace(m=typed.powers.m) == DIFFERENCE.powers and (total.powers.m or not is_sure):
            return Guess(DIFFERENCE, False)  # in T0 * (1 - x), x is meant as a share
        return Guess(total, is_sure) if is_sure or has_units(node) else None

    def _common(self, operands: tuple[Formula, ...]) -> Guess | None:
        """Gives the dimension of terms that are added or compared. x, t and the fields know it best."""
        guesses = [(guess, has_units(operand)) for operand in operands if (guess := self.guess(operand))]
        return min(guesses, key=lambda pair: (not pair[0].sure, pair[1] == pair[0].sure))[0] if guesses else None

    def _dimension_of(self, node: Formula) -> Dimension:
        return guess.dimension.difference if (guess := self.guess(node)) else NUMBER

    def _is_gap(self, node: Formula) -> bool:
        """Tells whether it is plainly a difference between two temperatures."""
        terms = list(self._terms(node)) if self._dimension_of(node).powers == DIFFERENCE.powers else []
        return bool(terms) and is_balanced(terms) and all(term.kind not in _KELVINS for term in terms)

    def _is_shifted(self, node: Formula) -> bool:
        return node.operation == "quantity" and bool(self._zeros(node) - {self.units.zero})

    def _is_temperature(self, node: Formula) -> bool:
        """Tells whether it cannot be a difference, as T and T + 5[K] cannot."""
        if self._dimension_of(node).powers != DIFFERENCE.powers:
            return False
        terms = list(self._terms(node))
        has_one = any(term.kind is Kind.TEMPERATURE for term in terms)
        return has_one and all(term.coefficient > 0 and term.kind is not Kind.TO_KELVIN for term in terms)

    def _zeros(self, node: Formula) -> frozenset[float]:
        """Gives the zeros of the scales from which a part may count. A plain difference has none."""
        terms = list(self._terms(node)) if self._dimension_of(node).powers == DIFFERENCE.powers else []
        return frozenset() if is_balanced(terms) else frozenset[float]().union(*(term.zeros for term in terms))

    def _size(self, node: Formula) -> float:
        value = node.args[0]
        return float(value.value * node.value.unit.size) if value.is_number else float("inf")

    def _terms(self, node: Formula, coefficient: float = 1) -> Iterator[Summand]:
        """Takes a sum in degrees apart."""
        varying = [arg for arg in node.args if not arg.is_number]
        is_multiple = len(varying) == 1 and (
            node.operation == "*" or (node.operation == "/" and node.args[1].is_number)
        )
        guess = self.guess(varying[0]) if is_multiple else None
        if (origin := origin_of_bracket(node)) is not None:
            yield Summand(coefficient, node, Kind.DIFFERENCE if origin else Kind.IN_KELVIN)
        elif node.operation == "+":
            first, *others = (term for arg in node.args for term in self._terms(arg, coefficient))
            yield first
            for term in others:  # T + 273.15[K] means what T + 273.15 does
                is_shift = term.zeros == {0.0} and term.size == KELVIN and term.coefficient == first.coefficient
                to_kelvin = is_shift and first.zeros - {0.0} and self.units.zero
                yield Summand(term.coefficient, term.formula, Kind.TO_KELVIN) if to_kelvin else term
        elif is_multiple and not (guess and guess.sure and guess.dimension.powers != DIFFERENCE.powers):
            scale = apply(node.operation, *(arg if arg.is_number else 1 for arg in node.args)).value
            inner = list(self._terms(varying[0], coefficient * scale))
            # The 10 of 10 * sin(t), or of 10 * series, is no share of a temperature.
            is_bare = all(term.kind in (Kind.BARE, Kind.BARE_FORMULA) for term in inner) and abs(scale) > 1
            whole = Summand(coefficient, node, Kind.BARE_FORMULA, frozenset([self.units.zero]))
            yield from [whole] if is_bare else inner
        else:
            yield self._term(node, coefficient)._replace(is_known=self._is_known(node))

    def _classified(self, node: Formula, coefficient: float) -> Summand:
        zero = frozenset([self.units.zero])
        guess = self.guess(node)
        in_degrees = guess and guess.dimension.powers == DIFFERENCE.powers
        for count in (1, -1, 2) if node.is_number and self.units.zero else ():
            if 273 <= node.value / count <= 273.2:
                return Summand(coefficient * count, node / count, Kind.TO_KELVIN)
        if node.is_number:
            return Summand(coefficient * (1 if node.value >= 0 else -1), number(abs(node.value)), Kind.BARE, zero)
        if node.operation in ("symbol", "quantity") and guess and guess.dimension.absolute:
            return Summand(coefficient, node, Kind.TEMPERATURE, zero)
        if node.operation == "quantity" and node.value.unit.zero is not None and node.value.name not in self._held:
            scale = frozenset([node.value.unit.zero])
            return Summand(coefficient, node, Kind.ON_SCALE, scale, self._size(node))
        if node.operation in _CHOICES and in_degrees:
            operands = alike_operands(node)
            if any(map(self._is_temperature, operands)):
                return Summand(coefficient, node, Kind.TEMPERATURE, zero)
            if not any(map(self._is_gap, operands)):
                zeros = [self._zeros(operand) if self.guess(operand) else zero for operand in operands]
                return Summand(coefficient, node, Kind.ON_SCALE, frozenset[float]().union(*zeros))
        elif is_product(node):
            degrees = [(factor, n) for factor, n in factors_of(node) if self._dimension_of(factor).powers.K]
            if len(degrees) == 1 and degrees[0][1] == 1 and (scales := self._zeros(degrees[0][0])):
                return Summand(coefficient, node, Kind.VARYING, scales)
        if guess and guess.dimension.powers.K:
            return Summand(coefficient, node, Kind.DIFFERENCE)
        is_datum = node.operation in ("series", "symbol", *_CHOICES) and not guess
        return Summand(coefficient, node, Kind.BARE if is_datum else Kind.BARE_FORMULA, zero)
