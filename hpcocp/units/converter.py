"""Turns a formula with units into one in the case's own units.

Two things make this more than a factor for each number. The time t counts in time.unit while data are in SI, so a
product is converted as a whole. And a number in degrees may be a temperature or a difference, which `temperatures.py`
decides sum by sum. So each part is converted to the dimension that its place asks for, from the key downwards. Parts
without a unit stay as they are, and may have any dimension.
"""

import math
import re
from collections.abc import Iterable, Mapping
from functools import cache

from hpcocp.errors import InputError, quoted
from hpcocp.expr.formula import COMPARISONS, Formula, apply, number
from hpcocp.units.dimensions import DIFFERENCE, NUMBER, TEMPERATURE, Dimension, natural
from hpcocp.units.inference import Inference, alike_operands, factors_of, is_product, origin_of_bracket
from hpcocp.units.quantity import has_units
from hpcocp.units.reading import Unit
from hpcocp.units.temperatures import Kind, Summand, ambiguous, check_certain, reading

_Factors = list[tuple[Formula, float]]  # each with its exponent


class _Undecided(Dimension):
    """Degrees in a place that does not say whether they are a temperature or a difference."""


_DEGREES = _Undecided(DIFFERENCE.powers)


def _rebuilt(node: Formula, args: Iterable[Formula]) -> Formula:
    """A node "points" holds the values of a series that is written in place, and a function that makes it of them."""
    if any(map(has_units, args := tuple(args))):
        return Formula(node.operation, args, node.value)
    return node.value(args) if node.operation == "points" else apply(node.operation, *args)


class Converter(Inference):
    """Converts the formulas of one case, by what it infers of them."""

    def hold(self, controls: Mapping[str, Dimension]) -> None:
        super().hold(controls)
        self._converted = cache(self._convert)

    def converted(self, formula: Formula, wanted: Dimension) -> Formula:
        """Converts the value of a key. A number or a series by itself must have the key's dimension."""
        if formula.operation == "points":
            return _rebuilt(formula, (self.converted(value, wanted) for value in formula.args))
        if formula.operation == "quantity":
            try:
                return self._quantity(formula, wanted)
            except InputError as error:
                if heading := formula.value.heading:
                    raise InputError(f'{error} If {heading} is not in that unit, give it unit = "as is".') from None
                raise
        return self._converted(self._marked(self._without_headings(formula)), wanted)

    def _without_headings(self, formula: Formula) -> Formula:
        """Takes the units of headings off the series in a formula, which the user may have converted by hand."""
        is_typed = any(node.operation == "quantity" and not node.value.heading for node in formula.nodes())

        def visit(node: Formula) -> Formula:
            if not has_units(node):
                return node
            if node.operation != "quantity":
                return _rebuilt(node, map(visit, node.args))
            unit = node.value.unit
            if not node.value.heading:
                return node
            is_own_size = abs(unit.size / self.units.size(natural(unit.powers)) - 1) < 1e-12
            if not is_own_size or unit.zero not in (None, self.units.zero):
                raise InputError(
                    f"uses {node.value.heading} within a formula, and its file says that it is in {quoted(unit.text)}. "
                    f'Give that series unit = {quoted(unit.text)} to have it converted, or unit = "as is" if the '
                    "formula converts it."
                )
            return node if is_typed and unit.zero is not None else node.args[0]

        return visit(formula)

    def _convert(self, node: Formula, wanted: Dimension) -> Formula:
        if not has_units(node):
            return node
        if node.operation == "quantity":
            return self._quantity(node, wanted)
        if wanted.absolute and self._is_counted_elsewhere(node):
            raise InputError(f"must be a temperature in {self.units.text(wanted)}, but counts from another zero.")
        if (origin := origin_of_bracket(node)) is not None:
            counted = Formula("+", node.args[:-1]) if node.args[2:] else node.args[0]
            return self._converted(counted, TEMPERATURE) + (self.units.zero - origin)
        if node.operation == "atan2":
            guess = self._common(node.args)
            return self._of_differences(node, guess.dimension.difference if guess else NUMBER)
        if operands := alike_operands(node):
            guess = self.guess(node)
            if guess and guess.sure and guess.dimension.powers != wanted.powers:
                wanted = self._unplaced(node)  # a formula as a whole is not checked
            self._check_terms(operands, wanted)
        if wanted.powers == DIFFERENCE.powers and (node.operation == "+" or is_product(node)):
            terms = list(self._terms(node))
            if wanted == _DEGREES:
                check_certain(terms, self.units.zero)
            return apply("+", *self._values(terms, wanted.absolute))
        if node.operation == "mod":
            return self._of_differences(node, DIFFERENCE if wanted.powers == DIFFERENCE.powers else wanted)
        if node.operation in COMPARISONS:
            return self._comparison(node)
        if is_product(node):
            return self._product(node, wanted)
        if operands and wanted.powers == DIFFERENCE.powers:
            is_absolute = wanted.absolute or any(self._is_temperature(operand) for operand in operands)
            if is_absolute and node.operation != "abs":
                wanted = TEMPERATURE
            elif wanted.absolute or (operands[1:] and any(map(self._is_gap, operands))):
                wanted = DIFFERENCE
        tests = [self._plain(arg) for arg in node.args[: len(node.args) - len(operands)]]
        return _rebuilt(node, [*tests, *(self._operand(operand, wanted) for operand in operands)])

    def _of_differences(self, node: Formula, wanted: Dimension) -> Formula:
        """Converts both operands of mod or atan2 to one dimension. In degrees they are differences."""
        self._check_terms(node.args, wanted)
        if any(self._is_temperature(arg) for arg in node.args):
            raise InputError(f"{node.operation} takes a temperature, so say where it counts from, as in (T - 0[degC]).")
        return apply(node.operation, *(self._operand(arg, wanted) for arg in node.args))

    def _is_counted_elsewhere(self, node: Formula) -> bool:
        """Tells whether it is made of brackets such as (T - 0[K]) alone, with no way back to the case's scale."""
        is_shiftless = all(term.kind in (Kind.DIFFERENCE, Kind.IN_KELVIN) for term in self._terms(node))
        return is_shiftless and any(origin_of_bracket(part) not in (None, self.units.zero) for part in node.nodes())

    def _unplaced(self, node: Formula) -> Dimension:
        """Gives the dimension of a part whose place asks for none."""
        return _DEGREES if (dimension := self._dimension_of(node)) == DIFFERENCE else dimension

    def _plain(self, node: Formula) -> Formula:
        """Converts what should be a pure number, such as the argument of sin."""
        return self._operand(node, NUMBER)

    def _operand(self, node: Formula, wanted: Dimension) -> Formula:
        """A number of another dimension than its place seems to have is not refused: bare factors may explain it."""
        if node.operation == "quantity" and (dimension := self._dimension_of(node)).powers != wanted.powers:
            return self._product(node, wanted) if dimension.powers.s else self._quantity(node, self._unplaced(node))
        return self._converted(node, wanted)

    def _check_terms(self, operands: tuple[Formula, ...], wanted: Dimension) -> None:
        lone = [self.guess(operand) for operand in operands if operand.operation in ("quantity", "symbol")]
        dimensions = {guess.dimension.powers: guess.dimension for guess in lone if guess}
        if len(dimensions) > 1 and any(operand.operation == "quantity" for operand in operands):
            first, second, *_ = map(self.units.described, dimensions.values())
            raise InputError(f"the formula adds or compares {first} and {second}.")
        factors = [factor for operand in operands if is_product(operand) for factor, _ in factors_of(operand)]
        has_both = any(map(self._is_temperature, factors)) and any(map(self._is_shifted, factors))
        if has_both and wanted.powers != DIFFERENCE.powers:
            raise ambiguous("whether a factor in degrees is a temperature, as in h * (T0 - T), or a difference")

    def _quantity(self, node: Formula, wanted: Dimension) -> Formula:
        value = node.args[0]
        unit = node.value.unit
        if node.value.is_temperature:
            wanted = TEMPERATURE
        elif wanted == _DEGREES:
            check_certain([self._term(node, 1)], self.units.zero)
            wanted = DIFFERENCE
        factor, offset = self.units.affine(unit, wanted)
        self.uses[node.value.name].add(wanted)
        if held := self._held.get(node.value.name):
            if held.absolute != wanted.absolute:
                raise InputError(f"the control {node.value.name} is {held.name} elsewhere, and {wanted.name} here.")
            return value * (self.units.size(held) / self.units.size(wanted))
        return number(self.units.to_case(value.value, unit, wanted)) if value.is_number else value * factor + offset

    def _comparison(self, node: Formula) -> Formula:
        left, right = node.args
        guess = self._common(node.args)
        wanted = guess.dimension.difference if guess else NUMBER
        self._check_terms(node.args, wanted)
        if wanted.powers != DIFFERENCE.powers:
            return apply(node.operation, self._operand(left, wanted), self._operand(right, wanted))
        first = list(self._terms(left))
        values = self._values([*first, *self._terms(right, -1)], False)
        return apply(node.operation, apply("+", *values[: len(first)]), -apply("+", *values[len(first) :]))

    def _product(self, node: Formula, wanted: Dimension) -> Formula:
        def visit(part: Formula) -> Formula:
            if not has_units(part):
                return part
            if is_product(part):
                return apply(part.operation, *map(visit, part.args))
            if part.operation == "quantity" and (guess := self.guess(part)):
                return self._converted(part, guess.dimension)
            is_placed = wanted == DIFFERENCE and not self._is_gap(part)
            return self._converted(part, self._dimension_of(part) if is_placed else self._unplaced(part))

        factors = list(factors_of(node))
        self._check_notation(factors, wanted)
        self._check_degrees(factors, wanted)
        return visit(node) * self._time_factor(factors, wanted)

    def _check_notation(self, factors: _Factors, wanted: Dimension) -> None:
        typed = [(factor.value, n) for factor, n in factors if factor.operation == "quantity"]
        numbers = [factor.value for factor, _ in factors if factor.is_number]
        if math.pi in numbers and any(written.unit.text in ("rpm", "deg", "°") for written, _ in typed):
            raise InputError("rpm and deg are converted to radians, so the factor pi would count twice. Leave it out.")
        for written, exponent in typed if len(typed) == 1 == len(factors) - len(numbers) else ():
            if exponent == -1 and not written.name and any(wanted.powers) and written.unit.powers == wanted.powers:
                raise InputError("in 1/2[in], the unit is below the line. Write 0.5[in].")

    def _time_factor(self, factors: _Factors, wanted: Dimension) -> float:
        """Gives what turns a product of factors, each in its own unit of time, into the wanted one."""
        size = self.units.size
        clock = data = NUMBER
        for factor, exponent in factors:
            dimension = self._dimension_of(factor)
            of_a_symbol = any(self._of_symbol(name) == dimension for name in factor.symbols)
            if (dimension.time or dimension.hours) and of_a_symbol:
                clock *= dimension**exponent
            else:
                data *= dimension**exponent
        total = data * clock
        missing = natural((wanted / total).powers)  # the dimension that is left to the bare factors
        if abs(total.powers.s) < 1e-9:  # 2[K/min] * t, or t / 24[h]
            return size(total)
        if not missing.powers.s:  # 0.1[1/s] * (1 - cure)
            return size(total) / size(wanted)
        if not data.powers.s:  # 5[K] * 0.1 * t, where t is a bare number as in any formula
            return size(data)
        if clock != NUMBER and data.powers.s == wanted.powers.s:  # 100[W/m^3] * t / 24, likewise
            return size(data) / size(wanted)
        if (clock == NUMBER and not missing.time and not wanted.time) or self.units.time == "s":
            return size(total) / size(wanted)  # the bare factors are data in SI
        raise InputError(
            f"the formula does not tell whether its bare factors count time in seconds or in {self.units.time}. "
            "Give each factor that has a dimension its unit."
        )

    def _check_degrees(self, factors: _Factors, wanted: Dimension) -> None:
        """Refuses the products whose value depends on where a scale has its zero."""
        units: list[Unit] = [
            factor.value.unit
            for factor, _ in factors
            if factor.operation == "quantity" and not self._is_temperature(factor)
        ]
        above = [factor for factor, n in factors if n > 0 and self._dimension_of(factor).powers == DIFFERENCE.powers]
        is_per_degree = any(map(self._is_gap, above)) or (
            not above and any(unit.powers.kg for unit in units) and not any(unit.powers.mol for unit in units)
        )
        other_degrees = "[FR]" if self.units.zero else "[CFR]"
        for factor, exponent in factors:
            is_temperature = self._is_temperature(factor)
            if self._zeros(factor) - {0.0} and (
                exponent > 3 or (exponent < 0 and (is_temperature or self._is_known(factor) or not is_per_degree))
            ):
                raise InputError(
                    "the formula divides by degrees, or takes their fourth power, and they do not count from absolute "
                    "zero. Write a temperature in kelvin, as 293.15[K] or (T - 0[K]), and a difference in delta_degC "
                    "or delta_degF."
                )
            if is_temperature and any(
                unit.powers.K and (unit.zero not in (None, self.units.zero) or re.search(other_degrees, unit.text))
                for unit in units
            ):
                raise InputError(
                    f"the formula joins a temperature in {self.units.text(TEMPERATURE)} with a factor in another "
                    "scale. Count it from the zero that you mean, as in (T - 0[degF]), (T - 0[degC]) or (T - 0[K])."
                )
            # In a heat flux, h * dT and h * ambient look alike.
            if exponent < 0 or not self._is_doubtful(factor) or (wanted.powers.K == 1 and not wanted.powers.kg):
                continue
            name = factor.value.name
            if (name or exponent != 1) if factor.value.unit.zero else (name and exponent == 1 and wanted.powers.kg):
                name = name or f"{factor.args[0]}[{factor.value.unit.text}]"
                raise ambiguous(f"whether {name} is a temperature, as in ({name} - 0[degC]), or a difference")

    def _values(self, terms: list[Summand], absolute: bool) -> list[Formula]:
        chosen = reading(terms, absolute, self.units.zero)
        values = []
        for index, term in enumerate(terms):
            node = term.formula
            wanted = TEMPERATURE if index in chosen.temperatures or term.kind is Kind.TEMPERATURE else DIFFERENCE
            is_typed_product = is_product(node) and has_units(node)
            value = self._product(node, DIFFERENCE) if is_typed_product else self._operand(node, wanted)
            values.append(value * term.coefficient)
        if absolute and not chosen.temperatures and all(term.kind is not Kind.TEMPERATURE for term in terms):
            blended = (factor for term in terms if term.kind is Kind.VARYING for factor, _ in factors_of(term.formula))
            self.uses |= {node.value.name: {TEMPERATURE} for node in blended if node.operation == "quantity"}
        return [values[0] + chosen.offset, *values[1:]]
