"""Finds the dimension of each key of a case as it was written, and converts the values that have units.

The schema marks each key with a `Dimension`, or with a `Like` if that depends on other keys. The conversion comes
before validation, so the tables and all code after them see the case's own units alone.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, TypeAlias, TypeGuard

from hpcocp.case.schema.accuracy import Accuracy
from hpcocp.case.schema.equation import is_layers
from hpcocp.case.schema.gauges import kind_of
from hpcocp.case.schema.roles import Like, dimension_mark
from hpcocp.case.schema.series import IN_TIME, Tabulated
from hpcocp.case.schema.tables import CaseTables
from hpcocp.case.schema.values import DISPLACEMENTS, STRENGTHS, STRESSES, Scope, Table, tables_in
from hpcocp.errors import InputError, Mistakes, printable, quoted
from hpcocp.expr.formula import COORDINATES, Formula, number, symbol
from hpcocp.expr.parser import names_in
from hpcocp.expr.pointwise import T, field
from hpcocp.units import dimensions as d
from hpcocp.units.conversion import SECONDS, CaseUnits
from hpcocp.units.converter import Converter
from hpcocp.units.dimensions import Dimension, natural
from hpcocp.units.inference import alike_operands
from hpcocp.units.quantity import Written, has_units, number_and_rest, quantity
from hpcocp.units.reading import Unit, read_unit

Entry: TypeAlias = Mapping[str, Any]
_Rewrite: TypeAlias = Callable[[str, Any, Dimension | Like, Entry], Any]  # of a key, its value, mark and table

_FIELDS = {
    **dict.fromkeys(("liquid", "hydration", "stress_ratio"), d.NUMBER),
    **dict.fromkeys(("displacement", *DISPLACEMENTS), d.LENGTH),
    **dict.fromkeys(("stress", *STRENGTHS, *STRESSES, "von_mises", "principal"), d.STRESS),
    "maturity": d.HOURS,
}
_ANGLES = ("deg", "°", "rad", "deg/s", "rad/s", "rpm")
_BY_NAME = ("parameters", "uncertain")  # these tables are converted on their own
_VARIABLES = {"grading": ("s",), "relaxation": ("age",)}


def _table(document: Entry, name: str) -> Entry:
    return table if isinstance(table := document.get(name), Mapping) else {}


def entries(document: Entry, name: str) -> list[dict[str, Any]]:
    """Gives the entries of a [[...]] list of a document that has not been validated."""
    listed = document.get(name)
    return [entry for entry in listed if isinstance(entry, dict)] if isinstance(listed, list) else []


def _names(value: object) -> list[str]:
    return [str(name) for name in (value if isinstance(value, list) else [value])]


def case_units(document: Entry) -> CaseUnits:
    time = str(_table(document, "time").get("unit"))
    in_kelvin = _table(document, "equation").get("temperature_unit") == "K"
    return CaseUnits("K" if in_kelvin else "C", time if time in SECONDS else "s")


def first_unit(formula: Formula) -> Unit:
    """Gives the unit that a formula with units is written in, as far as one can say."""
    return next(node.value.unit for node in formula.nodes() if node.operation == "quantity")  # type: ignore[no-any-return]


class KeyDimensions:
    """The dimensions in one case. A method gives None for a dimension that the case leaves open."""

    def __init__(self, document: Entry, scope: Scope, space: int | None = None) -> None:
        """`space` is the dimension of the mesh, for a caller who knows it."""
        self._document = document
        mesh = _table(document, "mesh")
        if isinstance(box := mesh.get("box"), list) and box and isinstance(box[0], list):
            space = len(box[0])
        self._space: int | None = 3 if mesh.get("axisymmetric") is True else space
        self._scope = scope
        self.units = case_units(document)
        self._is_wave = _table(document, "equation").get("type") == "wave"
        self._state = None if self._is_wave else d.TEMPERATURE
        self._symbols = {**dict.fromkeys(COORDINATES, d.LENGTH), "t": d.TIME, "age": d.HOURS}
        self._symbols |= {field(name).value: dimension for name, dimension in _FIELDS.items()}
        self._symbols |= {T.value: self._state} if self._state else {}
        self._symbols |= {field(name).value: kind_of(name).dimension for name in scope.gauges.names}
        self._converter = Converter(self.units, self._symbols)
        self.parameters: dict[str, Dimension] = {}  # of those that have a unit, or stand alone for a key
        self.texts: dict[str, set[Dimension]] = defaultdict(set)  # of all keys, with the dimensions asked of them
        self._as_terms: dict[str, set[Dimension]] = defaultdict(set)  # what the parameters are as terms of sums
        self.written: dict[Unit, None] = {}  # the units that have been converted, in their order
        self._controls = {str(entry.get("name")): entry for entry in entries(document, "control")}

    def settle_parameters(self, mistakes: Mistakes) -> None:
        """Finds from their uses what the parameters are, and converts their values. Call it once they are read."""
        for entry in entries(self._document, "variable"):
            self._symbols[field(str(entry.get("name"))).value] = self._variable(entry)
        if self._scope.defaults:
            self._rewritten(self._document, self._note_use)
        for name, table in _table(self._document, "parameters").items():
            if isinstance(table, Mapping) and "unit" not in table and _are_pairs(rows := table.get("points")):
                for text in {cell.strip() for _, cell in rows if isinstance(cell, str)}:
                    self._converter.uses[text] |= self._converter.uses[name]  # it is what its table is
        for name, value in self._scope.defaults.items():
            if dimension := self._parameter(name, value, mistakes):
                self.parameters.setdefault(name, dimension)
        self._converter.hold({name: self.parameters[name] for name in self._controls.keys() & self.parameters.keys()})
        for name, value in self._scope.defaults.items():
            if has_units(value):
                self.note_units(value)
                # A fault counts where the parameter is used, which may settle what is open here.
                self._scope.defaults[name] = number(float("nan"))
                with (mistakes if name in self._controls else Mistakes()).catch(f"parameters.{name}"):
                    converted = self._converter.converted(value, self.parameters[name])
                    self._scope.defaults[name] = converted.labelled(value.key)

    def named(self, name: str, value: Formula, control: Formula | None) -> Formula:
        """Gives what a parameter with units stands for in formulas. `control` is its symbol, if it is a control."""
        if value.operation == "quantity" and not (value.value.name and control is None):
            return quantity(control or value.args[0], value.value._replace(name=name))
        if control is None:
            return value
        guess = self._converter.dimension(value)
        dimension = guess.dimension if guess else d.NUMBER
        unit = first_unit(value)
        if unit.powers != dimension.powers or (dimension.absolute and unit.zero is None):
            zero = self.units.zero if dimension.absolute else None
            unit = Unit(self.units.text(dimension), self.units.size(dimension), dimension.powers, zero)
        return quantity(control, Written(unit, name=name))

    def _parameter(self, name: str, value: Formula, mistakes: Mistakes) -> Dimension | None:
        uses = self._converter.uses[name]
        if not has_units(value):
            uses = uses or self._as_terms[name]
            return next(iter(uses)) if len(uses) == 1 else None
        guess = self._converter.dimension(value)
        guessed = guess.dimension if guess else d.NUMBER
        uses = {use for use in uses if use.powers == guessed.powers}
        if name in self._controls and uses >= {d.TEMPERATURE, d.DIFFERENCE}:
            fault = "is a control that is used as a temperature and as a difference. Make two."
            mistakes.add(f"parameters.{name}: {fault}")
        if len(uses) == 1:
            return uses.pop()
        return guessed if guessed.powers == d.DIFFERENCE.powers else natural(guessed.powers)

    def converted(self, document: Entry, mistakes: Mistakes) -> dict[str, Any]:
        """Copies a document, with a formula in the case's units for each value that has a unit."""
        copy = self._rewritten(document, partial(self._convert, mistakes))
        mesh = copy.get("mesh")
        if isinstance(mesh, dict) and isinstance(box := mesh.get("box"), list):
            with suppress(InputError, TypeError):  # validation names the fault
                if any(isinstance(value, Formula) for corner in box for value in corner):
                    # The scale multiplies the corners later, and those with units are in metres already.
                    scale = self._scope.formula(mesh.setdefault("scale", 1))
                    mesh["box"] = [[v / scale if isinstance(v, Formula) else v for v in corner] for corner in box]
        return copy

    def in_numbers(self) -> dict[str, Any]:
        """Copies the document, with the number in the case's units for each fixed value that has a unit."""

        def numbers(converted: Any, written: Any) -> Any:
            if isinstance(converted, Formula):
                return converted.value if converted.is_number else written
            if isinstance(converted, dict):
                return {key: numbers(value, written.get(key)) for key, value in converted.items()}
            return list(map(numbers, converted, written)) if isinstance(converted, list) else converted

        copy = self.converted(self._document, Mistakes())
        values = self._scope.defaults.items()
        fixed = {name: value for name, value in values if value.is_number and value.value == value.value}
        copy["parameters"] = {**_table(self._document, "parameters"), **fixed}
        return numbers(copy, {"parameters": {}, **self._document})  # type: ignore[no-any-return]

    def of_key(self, key: str) -> Dimension | None:
        """Gives the dimension of a dotted key that the case has, such as boundary.0.value."""
        if key.startswith("parameters."):
            return self.parameters.get(key.removeprefix("parameters."))
        return self._of_keys.get(key) or self._of_keys.get(key.replace("concrete.0.", "concrete."))

    @cached_property
    def _of_keys(self) -> dict[str, Dimension | None]:
        dimensions: dict[str, Dimension | None] = {}

        def note(key: str, value: Any, mark: Dimension | Like, entry: Entry) -> None:
            dimension = self._dimension(mark, entry, None)
            while key and key not in dimensions:  # a list has the dimension of its first value
                dimensions[key] = dimension
                key = key.rpartition(".")[0]

        self._rewritten(self._document, note)
        return dimensions

    def angle(self, name: str) -> Unit | None:
        """Gives the unit of an angle or a turning rate in which a parameter is written, or else its control."""
        control = self._controls.get(name, {})
        texts = [_table(self._document, "parameters").get(name), *map(control.get, ("upper", "lower", "start"))]
        typed = (self._typed("", text) for text in texts)
        units = (first_unit(formula) for formula in typed if formula and formula.operation == "quantity")
        return next((unit for unit in units if unit.text in _ANGLES), None)

    def _written(self, entry: Entry, *keys: str) -> Dimension | None:
        """Gives the dimension of the first of these keys that has a unit."""
        guesses = (self._converter.dimension(typed) for key in keys if (typed := self._typed(key, entry.get(key))))
        return next((guess.dimension for guess in guesses if guess), None)

    def _rewritten(self, document: Entry, rewrite: _Rewrite) -> dict[str, Any]:
        """Copies a document, with each single value of a key that has a dimension rewritten."""

        def table(model: type[Table], entry: Any, place: str) -> Any:
            if isinstance(entry, list):
                return [table(model, one, f"{place}{name}.") for name, one in named_entries(entry)]
            if not isinstance(entry, Mapping):
                return entry
            if model is Accuracy:  # its keys name what they bound
                return {name: rewrite(place + name, one, Like.TOLERANCE, {"of": name}) for name, one in entry.items()}
            copy = dict(entry)
            for name in (name for name in model.model_fields if name in entry and name not in _BY_NAME):
                info = model.model_fields[name]
                if mark := dimension_mark(info):
                    is_series = isinstance(entry[name], Mapping) and Tabulated in tables_in(info.annotation)
                    convert = series if is_series else pairs if name == "points" else values
                    copy[name] = convert(entry[name], place + name, mark, entry)
                elif inner := tables_in(info.annotation):
                    copy[name] = table(inner[0], entry[name], f"{place}{name}.")
            return copy

        def values(value: Any, place: str, mark: Dimension | Like, entry: Entry) -> Any:
            if isinstance(value, Mapping):
                sets = {"follows": value["follows"]} if is_layers(value) and "follows" in value else {}
                data = {name: one for name, one in value.items() if name not in sets}
                return {name: values(one, f"{place}.{name}", mark, entry) for name, one in data.items()} | sets
            if isinstance(value, list):
                return [values(one, f"{place}.{index}", mark, entry) for index, one in enumerate(value)]
            return rewrite(place, value, mark, entry)

        def pairs(rows: Any, place: str, mark: Dimension | Like, entry: Entry) -> Any:
            if not _are_pairs(rows):
                return rows
            return [
                [rewrite(f"{place}.{i}.0", at, d.TIME, entry), rewrite(f"{place}.{i}.1", value, mark, entry)]
                for i, (at, value) in enumerate(rows)
            ]

        def series(written: Entry, place: str, mark: Dimension | Like, entry: Entry) -> Any:
            for name in (name for name in IN_TIME if name in written):
                written = {**written, name: rewrite(f"{place}.{name}", written[name], d.TIME, {})}
            if "points" not in written:
                return written
            return {**written, "points": pairs(written["points"], f"{place}.points", mark, {**entry, **written})}

        return table(CaseTables, document, "")  # type: ignore[no-any-return]

    def _parsed(self, key: str, value: Any) -> Formula | None:
        """Gives the formula that a text is, or None if validation is to judge it."""
        if not isinstance(value, str):
            return None
        name = key.rpartition(".")[2]
        may_be_a_unit = key == "mesh.scale" and value.isalpha() and value not in self._scope.parameters
        if may_be_a_unit and (unit := read_unit(value)):
            return quantity(number(1), Written(unit))
        with suppress(InputError):
            return self._scope.formula(value, _VARIABLES.get(name, ()), results=name in ("of", "shrinkage"))
        return None

    def _typed(self, key: str, value: Any) -> Formula | None:
        """Gives the formula that a text is, if it has units."""
        if not isinstance(value, str):
            return None
        if not (self._scope.has_units or "[" in value or key == "mesh.scale" or number_and_rest(value)):
            return None
        formula = self._parsed(key, value)
        return formula if formula and has_units(formula) else None

    def _note_use(self, key: str, value: Any, mark: Dimension | Like, entry: Entry) -> None:
        name = value.strip() if isinstance(value, str) else ""
        required = self.texts[name]
        if name in self._scope.defaults and (dimension := self._dimension(mark, entry, None)):
            self._converter.uses[name].add(dimension)
            if not is_assumed(mark, entry):
                required.add(dimension)
        elif isinstance(mark, Dimension) and not self._is_wave and not is_assumed(mark, entry):
            self._note_terms(name, mark)
        self._convert(Mistakes(), key, value, mark, entry)

    def _note_terms(self, text: str, dimension: Dimension) -> None:
        """A term has the dimension of its sum. In degrees that leaves open whether it is a difference."""
        if dimension.powers == d.DIFFERENCE.powers or not (names := names_in(text) & self._scope.parameters.keys()):
            return
        with suppress(InputError):  # validation names the fault
            scope = replace(self._scope, parameters={name: symbol(name) for name in names})
            for name in _terms(scope.formula(text)):
                self._as_terms[name].add(dimension)

    def _convert(self, mistakes: Mistakes, key: str, value: Any, mark: Dimension | Like, entry: Entry) -> Any:
        if not (formula := self._typed(key, value)):
            return value
        if mark is Like.TOLERANCE and formula.operation == "quantity" and first_unit(formula).text in ("%", "percent"):
            return f"{formula.args[0]} %"  # a share, whatever it bounds
        if not key.endswith(".confidence"):  # "95 %" does not make it a case with units
            self.note_units(formula)
        if (
            "unit" in entry
            and not key.startswith("time.")
            and not key.endswith((".sigma", ".lag", ".offset", ".of", ".0"))
        ):
            mistakes.add(f"{printable(key)}: has a unit, and so has the key unit beside it. Remove one.")
        if mark is Like.EXACT_CONTROL:
            entry = self._controls.get(key.removeprefix("exact.control.")) or next(iter(self._controls.values()), {})
        with mistakes.catch(printable(key)):
            return self.value(formula, mark, entry)
        return value

    def note_units(self, formula: Formula) -> None:
        nodes = (node.value for node in formula.nodes() if node.operation == "quantity")
        self.written |= {written.unit: None for written in nodes if not written.heading}

    def rows(self, table: Entry) -> tuple[Entry, dict[int, Formula]]:
        """Converts the first numbers of a parameter's points, and takes out the values that have units, by row."""
        if not _are_pairs(rows := table.get("points")):
            return table, {}
        first = d.TIME if table.get("of", "t") == "t" else d.TEMPERATURE
        typed = {index: formula for index, (_, value) in enumerate(rows) if (formula := self._typed("", value))}
        places = {index: formula for index, (at, _) in enumerate(rows) if (formula := self._typed("", at))}
        for key, formulas in (("unit", typed), ("temperature_unit", places)):
            if formulas and key in table:
                raise InputError(f"have units, and so has the key {key} beside them. Remove one.")
        for formula in places.values():
            self.note_units(formula)
        for at, _ in rows if first == d.TIME else ():
            self._note_time(at)
        points = [
            [self._settled_value(places[index], first) if index in places else at, 0 if index in typed else value]
            for index, (at, value) in enumerate(rows)
        ]
        return {**table, "points": points}, typed

    def _settled_value(self, formula: Formula, dimension: Dimension) -> Formula:
        """Converts a value before all uses of the parameters are known, and so settles what the controls in it are."""
        self.value(formula, dimension, {})  # it notes their uses
        for name in sorted(formula.symbols & self._controls.keys() & self._scope.defaults.keys()):
            if settled := self.parameters.get(name) or self._parameter(name, self._scope.defaults[name], Mistakes()):
                self.parameters[name] = settled
        self._converter.hold(dict(self.parameters))
        return self.value(formula, dimension, {})

    def _note_time(self, written: Any) -> None:
        """A parameter that stands alone for a time is one."""
        if isinstance(written, str):
            self._converter.uses[written.strip()].add(d.TIME)
            self.texts[written.strip()].add(d.TIME)
            self._note_terms(written, d.TIME)

    def time(self, written: Any) -> Formula:
        """Converts the delay or the period of a parameter's series."""
        self._note_time(written)
        formula = self._scope.formula(written)
        self.note_units(formula)
        return self.value(formula, d.TIME, {})

    def value(self, formula: Formula, mark: Dimension | Like, entry: Entry) -> Formula:
        """Converts the value of a key of this entry."""
        if not has_units(formula):
            return formula
        guess = self._converter.dimension(formula)
        written = guess.dimension if guess else d.NUMBER
        wanted = self._dimension(mark, entry, written) or self._as_written(formula, written, mark, entry)
        return self._converter.converted(formula, wanted).labelled(formula.key)

    def _as_written(self, formula: Formula, written: Dimension, mark: Dimension | Like, entry: Entry) -> Dimension:
        """Gives the dimension for a key that has none of its own, if the value means only one thing."""
        if mark is Like.ANY or not any(written.powers):
            return written if mark is Like.ANY and written.absolute else natural(written.powers)
        unit = first_unit(formula)
        is_shifted = written.absolute and unit.zero not in (None, self.units.zero)
        is_timed = self.units.time != "s" and written.powers.s and (natural(written.powers).time or mark is Like.WEIGHT)
        if mark in (Like.OBSERVED, Like.DEVIATION, Like.LIMIT) and not self._is_wave:
            remedy = "Give the controls one unit" if "controls" in entry else "Give each factor of `of` its unit"
        elif not (is_shifted or is_timed):
            return written if written.absolute else Dimension(written.powers)
        elif entry.get("type") == "parameter" and mark is not Like.WEIGHT:
            remedy = f"Give parameters.{printable(str(entry.get('name')))} its unit"
        else:
            remedy = "Write a difference in delta_K" if is_shifted else 'Set time.unit = "s"'
        raise InputError(
            f"the case does not tell what this number measures, so {quoted(unit.text)} cannot be converted. "
            f"{remedy}, or write a bare number here."
        )

    def _dimension(self, mark: Dimension | Like, entry: Entry, written: Dimension | None) -> Dimension | None:
        """`written` is that of the value, which settles what only the mesh could tell."""
        if mark is Like.BOUNDARY:
            mark = d.TEMPERATURE if entry.get("type") == "dirichlet" else d.FLUX
        match mark:
            case Dimension():  # a wave's state may be anything, and so may its data
                return None if self._is_wave and (mark.powers.kg or mark.powers.K) else mark
            case Like.STATE_RATE:
                return written and Dimension(written.powers, time=-1)
            case Like.CONTROL | Like.EXACT_CONTROL:
                return self.control(entry, written)
            case Like.SLEW:
                change = written and Dimension((written * d.SECOND).powers)
                plain = change if change and not natural(change.powers).time else None
                return _times(self.control(entry, change, True) or plain, d.TIME**-1)
            case Like.GAIN:
                driven = self._controls.get(str(entry.get("drives")), {})
                return self._state and _times(self.control(driven, _times(written, d.DIFFERENCE), True), d.EXPANSION)
            case Like.OBSERVED:
                return self.observed(entry.get("of", "state"))
            case Like.DEVIATION:
                return (observed := self.observed(entry.get("of", "state"))) and observed.difference
            case Like.TOLERANCE:
                own = {"T": self._state, "objective": None, "unknowns": d.NUMBER}
                # An unknown name is refused later, as such.
                bounded = own.get(entry["of"], self._symbols.get(field(entry["of"]).value, written))
                return bounded and bounded.difference
            case Like.LIMIT:
                return self.limit(entry, written)
            case Like.VARIABLE:
                return self._variable(entry)
            case Like.VARIABLE_RATE:
                return self._variable(entry) / d.TIME
            case Like.VARIABLE_HEAT:
                return d.ENERGY_DENSITY / self._variable(entry)
        return None

    def _variable(self, entry: Entry) -> Dimension:
        """A variable is a pure number, unless its initial value has a unit."""
        written = self._written(entry, "initial") or d.NUMBER
        return written if written.absolute else natural(written.powers)

    def observed(self, of: object) -> Dimension | None:
        """Gives the dimension of what a goal looks at. A bare factor leaves it open, as in von_mises / 1e6."""
        formula = self._parsed("of", of)
        if formula and formula.operation in ("symbol", "quantity") and str(of).strip() in self._controls:
            return self.parameters.get(str(of).strip())
        guess = formula and self._converter.dimension(formula)
        return guess.dimension if guess and guess.sure else None

    def limit(self, entry: Entry, written: Dimension | None = None) -> Dimension | None:
        """Gives the dimension of a constraint's limit."""
        kind = entry.get("type")
        if kind in ("total", "energy"):
            per_second = d.SECOND if kind == "energy" else d.NUMBER
            summed = [self._controls.get(name, {}) for name in _names(entry.get("controls"))]
            of_each = {self.control(control, _times(written, per_second**-1)) for control in summed}
            dimension = of_each.pop() if len(of_each) == 1 else None
            if dimension and dimension.absolute:  # their sum is none, and depends on the scale's zero
                return dimension if len(summed) == 1 and kind == "total" else None
            return _times(dimension, per_second)
        if kind == "crack":
            return d.NUMBER
        if not (observed := self.observed(entry.get("of", "state"))):
            return None
        if kind == "integral":
            written = written or self._written(entry, "limit")
            if not written and entry.get("on", "domain") != "domain":
                return None  # only the mesh knows whether the set is a region or a boundary
            lengths = (written / observed).powers.m if written else self._space or 3
            return None if observed.absolute else observed * d.LENGTH ** min(max(lengths, 0), self._space or 3)
        if kind == "rate":
            return observed / d.TIME
        return observed.difference if kind in ("difference", "spread") else observed

    def control(self, entry: Entry, written: Dimension | None = None, change: bool = False) -> Dimension | None:
        """Gives the dimension of a control's values, or with `change` that of a change of them."""
        kind = entry.get("type")
        if kind == "parameter":
            return self.parameters.get(str(entry.get("name")))
        if self._is_wave or kind not in ("source", "flux", "dirichlet", "initial"):
            return None
        written = written or self._written(entry, "upper", "lower", "start", "reference")
        acts = {"source": d.SOURCE, "flux": d.FLUX}.get(kind, d.DIFFERENCE)
        if _is_a_power(entry):
            lengths = self._space or min(max(written.powers.m + 1 if written else 3, 1), 3)
            return acts * d.LENGTH ** (lengths - (kind in ("flux", "dirichlet")))
        if shape := self._written(entry, "shape"):
            return acts / natural(shape.powers)
        if entry.get("shape", 1) not in (1, -1) and written in (None, d.NUMBER):
            return written  # a bare shape may be a rating, of which the control is a share
        if kind in ("source", "flux") or change:
            return acts
        if any(value != 0 for value in self._beneath(entry)):
            return d.DIFFERENCE
        return d.TEMPERATURE if entry.get("shape", 1) == 1 else None

    def _beneath(self, control: Entry) -> Iterator[Any]:
        """Gives the values to which a control of the state itself is added."""
        if control.get("type") == "initial":
            yield _table(self._document, "equation").get("initial", 0)
            return
        places = {name.removeprefix("boundary:") for name in _names(control.get("on"))}
        for entry in entries(self._document, "boundary"):
            covered = {name.removeprefix("boundary:") for name in _names(entry.get("on"))}
            if entry.get("type") == "dirichlet" and (places & covered or "boundary" in places | covered):
                yield entry.get("value")


def is_assumed(mark: Dimension | Like, entry: Entry) -> bool:
    """Tells whether a bare number may rightly have another dimension: a variable's is free, or the mesh has a say."""
    of_a_variable = mark in (Like.VARIABLE, Like.VARIABLE_RATE, Like.VARIABLE_HEAT)
    return of_a_variable or (_is_a_power(entry) and mark is not d.LENGTH) or entry.get("type") == "integral"


def _terms(formula: Formula) -> Iterator[str]:
    """Gives the symbols that a formula adds, subtracts or chooses from."""
    if formula.operation == "symbol":
        yield formula.value
    is_negated = formula.operation == "*" and formula.args[:-1] == (number(-1),)
    for term in formula.args[-1:] if is_negated else alike_operands(formula):
        yield from _terms(term)


def _is_a_power(entry: Entry) -> bool:
    """Tells whether it is a control that gives its whole power, and no density."""
    return entry.get("normalize") is True or ("path" in entry and "varies" in entry)


def _times(dimension: Dimension | None, factor: Dimension) -> Dimension | None:
    return dimension and dimension * factor


def _are_pairs(rows: object) -> TypeGuard[list[list[Any]]]:
    return isinstance(rows, list) and all(isinstance(row, list) and len(row) == 2 for row in rows)


def named_entries(listed: list[Any]) -> Iterator[tuple[str, Any]]:
    """Gives the entries of a [[...]] list that may be invalid, each with its name or else its index."""
    for index, entry in enumerate(listed):
        yield str((isinstance(entry, Mapping) and entry.get("name")) or index), entry
