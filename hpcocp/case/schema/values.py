"""The kinds of value that a key can take, as pydantic types."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date, datetime
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar, get_args

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    PlainValidator,
    Strict,
    Tag,
    ValidationInfo,
    WithJsonSchema,
    model_validator,
)

from hpcocp.case import limits
from hpcocp.case.schema.gauges import Gauges
from hpcocp.errors import InputError, near_miss, quoted
from hpcocp.expr.formula import COORDINATES, FIELD, Formula, number, symbol
from hpcocp.expr.parser import parse
from hpcocp.expr.pointwise import T as STATE
from hpcocp.expr.pointwise import field as nodal_field
from hpcocp.expr.series import Series
from hpcocp.units.quantity import UNIT_HINT, has_units, number_and_rest, read_quantity, with_unit

T = TypeVar("T")

RESERVED = ("state", "age", "maturity", "hydration")
STRENGTHS = ("stiffness", "tensile_strength", "compressive_strength")
CONCRETE_FIELDS = ("hydration", "maturity", "stress", "stress_ratio", *STRENGTHS)
STRESSES = ("stress_xx", "stress_yy", "stress_zz", "stress_xy", "stress_xz", "stress_yz")
DISPLACEMENTS = ("displacement_x", "displacement_y", "displacement_z")
MECHANICS_FIELDS = ("displacement", *DISPLACEMENTS, *STRESSES, "von_mises", "principal")
RESULTS = ("liquid", *CONCRETE_FIELDS, *MECHANICS_FIELDS)
BRANCH = "\0"  # starts the name of a union's branch, which error locations leave out
NO_UNIT = "takes no unit."
_NUMBER_OR_FORMULA = WithJsonSchema({"type": ["number", "string"]})


@dataclass
class Scope:
    """What validation needs to know beyond the value at hand."""

    folder: Path
    parameters: dict[str, Formula] = field(default_factory=dict)
    # These names give way to parameters.
    fields: dict[str, Formula] = field(default_factory=lambda: {"T": STATE, "state": STATE})
    defaults: dict[str, Formula] = field(default_factory=dict)  # the parameters as the case gives them
    gauges: Gauges = field(default_factory=lambda: Gauges({}))
    keys_of_table: dict[int, list[str]] = field(default_factory=dict)
    has_units: bool = False  # whether any parameter has a unit

    def formula(self, value: object, variables: tuple[str, ...] = (), results: bool = False) -> Formula:
        """With `results` it may name the fields that follow from the state."""

        def resolve(name: str) -> Formula:
            if name in variables or name in (*COORDINATES, "t"):
                return symbol(name)
            if name in self.parameters:
                return self.parameters[name]
            if name in self.fields:
                return self.fields[name]
            if results and name in RESULTS:
                return nodal_field(name)
            if "." in name:
                gauge = self.gauges.formula(name)
                if not results:
                    raise InputError(f"{name} is a result, so only the `of` of a goal can name it.")
                return gauge
            if name in RESERVED:
                raise InputError(f"the name {quoted(name)} is reserved and has no value here.")
            hint = near_miss(name, [*self.parameters, *variables, *self.fields, *COORDINATES, "t", "pi"])
            raise InputError(f"the name {quoted(name)} is unknown.{hint} Define it in [parameters].")

        if isinstance(value, Formula):  # its units have been converted
            formula = value
        elif isinstance(value, str):
            formula = _formula_or_quantity(value, resolve)
        elif isinstance(value, int | float) and not isinstance(value, bool):
            formula = number(value if abs(value) < 1e308 or value != value else math.inf * (1 if value > 0 else -1))
        else:
            raise InputError(f"must be a number or a formula in quotes, not {described(value)}.")
        return formula.labelled("")  # a copy of its own, to be given its key


def _formula_or_quantity(text: str, resolve: Callable[[str], Formula]) -> Formula:
    """What can be a formula is one, so 2/h is a rate only if no parameter is called h."""
    try:
        return parse(text, resolve, with_unit)
    except InputError as error:
        if formula := read_quantity(text):
            return formula
        if (parts := number_and_rest(text)) and parts[1][0] != "/" and "[" not in text:
            is_garbled = any(letter > "~" and letter not in "°µ²³·" for letter in parts[1])
            hint = "If you typed something else, save the file in the encoding UTF-8." if is_garbled else UNIT_HINT
            raise InputError(f"{error} Nor is {quoted(parts[1])} a unit that hpcocp knows. {hint}") from None
        raise


def described(value: object) -> str:
    if isinstance(value, Mapping | list | tuple):
        return "a table" if isinstance(value, Mapping) else "a list"
    if isinstance(value, bool):
        return str(value).lower()
    return quoted(value) if isinstance(value, str) else quoted(value)[1:-1]


def _read(
    value: object, info: ValidationInfo, variables: tuple[str, ...] = (), infinite: bool = False, results: bool = False
) -> Formula:
    assert isinstance(info.context, Scope)
    try:
        formula = info.context.formula(value, variables, results)
    except InputError as error:
        raise ValueError(str(error)) from None
    if has_units(formula):
        raise ValueError(NO_UNIT)
    if formula.is_number and (math.isnan(formula.value) or (math.isinf(formula.value) and not infinite)):
        raise ValueError(f"{described(value)} is not a finite number.")
    return formula


def _only_in(*variables: str) -> Callable[[object, ValidationInfo], Formula]:
    def validate(value: object, info: ValidationInfo) -> Formula:
        formula = _read(value, info, variables)
        symbols = formula.symbols - set(variables)
        if others := sorted(name.removeprefix(FIELD).replace(STATE.value, "T").rstrip(":") for name in symbols):
            allowed = f"may depend on {' and '.join(variables)} alone" if variables else "must be one fixed number"
            raise ValueError(f"{allowed}, but it depends on {', '.join(others)}.")
        return formula

    return validate


def _grading(value: object, info: ValidationInfo) -> Formula:
    """A list has the values at even distances in s."""
    if not isinstance(value, list | tuple):
        return _only_in("s")(value, info)
    if len(value) < 2:
        raise ValueError("as a list it needs at least two numbers, from 0 to 1.")
    shares = np.array([constant(share, info) for share in value])
    return Series(np.linspace(0, 1, len(shares)), shares, False, "time.grading").formula(symbol("s"))


def _at_defaults(value: object, info: ValidationInfo) -> float:
    assert isinstance(info.context, Scope)
    defaults = info.context.defaults
    formula = _read(value, info)
    formula = formula.substitute({name: defaults[name] for name in formula.symbols & defaults.keys()})
    if not formula.is_number:
        raise ValueError("must be one fixed number, or depend on parameter controls that are.")
    return float(formula.value)


def constant(value: object, info: ValidationInfo) -> float:
    return float(_only_in()(value, info).value)


def _smoothness(value: object, info: ValidationInfo) -> float | str:
    if value == "auto":
        return "auto"
    if (weight := constant(value, info)) < 0:
        raise ValueError(f"must not be negative, but it is {weight:g}.")
    return weight


def _slew(value: object, info: ValidationInfo) -> tuple[float, float]:
    """The way down may be written with or without its sign."""
    pair = value if isinstance(value, list | tuple) else [value] * 2
    if len(pair) != 2 or (up := constant(pair[1], info)) < 0:
        raise ValueError("must be a number that is not negative, or two: [down, up].")
    return abs(constant(pair[0], info)), up


def _above_zero(value: Any) -> Any:
    formula = number(value) if isinstance(value, float) else value
    if formula.is_number and formula.value <= 0:
        raise ValueError(f"must be above 0, not {formula.value:g}.")
    return value


def _not_negative(formula: Formula) -> Formula:
    if formula.is_number and formula.value < 0:
        raise ValueError(f"must not be negative, but it is {formula.value:g}.")
    return formula


def within(high: float, closed: bool = False) -> AfterValidator:
    def validate(formula: Formula) -> Formula:
        if formula.is_number and (formula.value > high if closed else formula.value >= high):
            raise ValueError(f"must be {'at most' if closed else 'below'} {high:g}, not {formula.value:g}.")
        return formula

    return AfterValidator(validate)


def _same_everywhere(formula: Formula) -> Formula:
    if formula.space_symbols:
        raise ValueError("must not vary in space.")
    return formula


def _names(value: object) -> tuple[str, ...]:
    names = value if isinstance(value, list | tuple) else [value]
    if not names or not all(isinstance(name, str | int) and not isinstance(name, bool) for name in names):
        raise ValueError("must be a name or a list of names.")
    return tuple(map(str, names))


def _fixed(value: object) -> tuple[str, ...]:
    names = _names(value)
    if names not in (("normal",), ("all",)) and not set(names) <= set(COORDINATES):
        raise ValueError('must be "normal", "all", or a list of axes such as ["x", "z"].')
    return names


def _file(value: object, info: ValidationInfo) -> Path:
    assert isinstance(info.context, Scope)
    if not isinstance(value, str | Path) or "\0" in str(value):
        raise ValueError(f"must be a file name in quotes, not {described(value)}.")
    path = info.context.folder / value
    try:
        if path.is_file():
            return path
        if (path / "summary.json").is_file():
            summary = quoted((Path(value) / "summary.json").as_posix(), 400)
            raise ValueError(
                f"{quoted(value, 400)} is a folder of results. Name a file in it: {summary} has the numbers that the "
                "run found."
            )
        if path.is_dir():
            raise ValueError(f"{quoted(path, 400)} is a folder. Name a file in it.")
        siblings = [entry.name for entry in path.parent.iterdir()]
    except OSError:
        siblings = []
    hint = near_miss(path.name, siblings) or " Paths start at the case file's folder."
    raise ValueError(f"there is no file {quoted(path, 400)}.{hint}")


def _encoding(name: str) -> str:
    try:
        "a".encode(name)
    except (LookupError, ValueError):
        raise ValueError(f'{quoted(name)} is no known encoding, as "utf-8" and "cp1252" are.') from None
    return name


def as_moment(value: object) -> datetime:
    if isinstance(value, str):
        with suppress(ValueError):
            value = datetime.fromisoformat(value)
    if not isinstance(value, date):
        raise ValueError(f"must be a date and time such as 2026-03-13T18:00:00, not {described(value)}.")
    return value if isinstance(value, datetime) else datetime(value.year, value.month, value.day)


Data = Annotated[Formula, PlainValidator(lambda value, info: _read(value, info)), _NUMBER_OR_FORMULA]
PositiveData = Annotated[Data, AfterValidator(_above_zero)]
NonNegativeData = Annotated[Data, AfterValidator(_not_negative)]
Uniform = AfterValidator(_same_everywhere)
Bound = Annotated[Formula, PlainValidator(lambda value, info: _read(value, info, infinite=True)), _NUMBER_OR_FORMULA]
Grading = Annotated[
    Formula, PlainValidator(_grading), WithJsonSchema({"type": ["string", "array"], "items": {"type": "number"}})
]
Relaxation = Annotated[Formula, PlainValidator(_only_in("age")), _NUMBER_OR_FORMULA]
Constant = Annotated[float, BeforeValidator(constant), _NUMBER_OR_FORMULA]
PositiveConstant = Annotated[Constant, AfterValidator(_above_zero)]
Observed = Annotated[Formula, PlainValidator(lambda value, info: _read(value, info, results=True)), _NUMBER_OR_FORMULA]
Instant = Annotated[
    Formula | str, PlainValidator(lambda v, info: v if v == "end" else _read(v, info)), _NUMBER_OR_FORMULA
]
EndTime = Annotated[float, BeforeValidator(_at_defaults), AfterValidator(_above_zero), _NUMBER_OR_FORMULA]
Smoothness = Annotated[float | str, PlainValidator(_smoothness), _NUMBER_OR_FORMULA]
Slew = Annotated[tuple[float, float], PlainValidator(_slew), WithJsonSchema({"type": ["number", "string", "array"]})]
Count = Annotated[int, Strict()]
Steps = Annotated[
    Annotated[Count, Field(ge=1, le=limits.STEPS), Tag(BRANCH + "count")]
    | Annotated[Literal["auto"], Tag(BRANCH + "auto")],
    Discriminator(lambda value: BRANCH + ("auto" if value == "auto" else "count")),
]
Flag = Annotated[bool, Strict()]
Name = Annotated[str, Field(min_length=1, max_length=200)]
Coordinates = Annotated[tuple[Constant, ...], Field(min_length=1, max_length=3)]
Names = Annotated[
    tuple[str, ...],
    PlainValidator(_names),
    WithJsonSchema({"type": ["string", "integer", "array"], "items": {"type": ["string", "integer"]}}),
]
Fixed = Annotated[tuple[str, ...], PlainValidator(_fixed), WithJsonSchema({"type": ["string", "array"]})]
File = Annotated[Path, PlainValidator(_file), WithJsonSchema({"type": "string"})]
Encoding = Annotated[str, AfterValidator(_encoding)]
Moment = Annotated[datetime, PlainValidator(as_moment), WithJsonSchema({"type": "string"})]
Plain = Tag(BRANCH + "plain")
Tabled = Tag(BRANCH + "table")
PlainOrTable = Discriminator(lambda value: BRANCH + ("table" if isinstance(value, Mapping) else "plain"))
ByName = Annotated[Annotated[T, Plain] | Annotated[dict[str, T], Tabled], PlainOrTable]
Tensor = Annotated[
    Annotated[PositiveData, Tag(BRANCH + "scalar")] | Annotated[tuple[tuple[Data, ...], ...], Tag(BRANCH + "matrix")],
    Discriminator(lambda value: BRANCH + ("matrix" if isinstance(value, list | tuple) else "scalar")),
]


class Table(BaseModel):
    """A table of the case file."""

    model_config = ConfigDict(frozen=True, extra="forbid", validate_default=True, defer_build=True)

    @model_validator(mode="wrap")
    @classmethod
    def _note_keys(cls, data: Any, validate: Callable[[Any], Self], info: ValidationInfo) -> Self:
        assert isinstance(info.context, Scope)
        info.context.keys_of_table[id(data)] = list(cls.model_fields)
        return validate(data)

    def given(self, *keys: str) -> list[str]:
        """Lists those of `keys` that the user wrote."""
        return [key for key in keys if key in self.model_fields_set]

    def marks(self, key: str) -> Sequence[object]:
        """Gives the annotations of a key, among which are those of `roles.py`."""
        return type(self).model_fields[key].metadata

    def needs(self, why: str, *keys: str) -> None:
        if missing := [key for key in keys if key not in self.model_fields_set]:
            raise ValueError(f"{why} needs {' and '.join(missing)}.")

    def refuses(self, why: str, *keys: str) -> None:
        if extra := self.given(*keys):
            raise ValueError(f"{why} takes no {' or '.join(extra)}: remove it.")


AnyTable = TypeVar("AnyTable", bound=Table)


def changed(table: AnyTable, **values: Any) -> AnyTable:
    """Copies a table with these values. The copy still knows which keys the user wrote."""
    return type(table).model_construct(set(table.model_fields_set), **(dict(table) | values))


def types_in(annotation: Any) -> Iterator[Any]:
    yield annotation
    for argument in get_args(annotation):
        yield from types_in(argument)


def tables_in(annotation: Any) -> list[type[Table]]:
    return list(dict.fromkeys(t for t in types_in(annotation) if isinstance(t, type) and issubclass(t, Table)))


def key(description: str, default: Any = ..., **limits: Any) -> Any:
    return Field(default, description=description, **limits)


def needed(description: str) -> Any:
    """Makes a key that some types of a table need, and the others refuse. It is 0 for those, which is no default."""
    return Field(default_factory=lambda: 0, description=description)


class Entry(Table):
    """An entry of a [[...]] list."""

    name: Name | None = key("What --set, messages and results call it.", None)
