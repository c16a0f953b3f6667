"""What a key's formula is to the model. The schema says so beside each key, and nothing is read off a key's name.

A mark on a key that holds a table holds for all formulas in that table.
"""

from collections.abc import Callable, Iterator, Mapping
from enum import Enum, auto
from typing import Any, TypeVar

from pydantic.fields import FieldInfo

from hpcocp.case.schema.values import Table, changed
from hpcocp.expr.formula import Formula
from hpcocp.units.dimensions import Dimension

V = TypeVar("V")


class Role(Enum):
    """How a step takes a datum that changes in time. A key without a role is not a datum of the steps."""

    LOAD = auto()  # it drives the state, and acts by the mean of its term
    COEFFICIENT = auto()  # it multiplies the state, and acts by the mean of its term
    FOLLOWED = auto()  # its term has no such mean, so the time nodes follow it
    DIRICHLET = auto()  # the state takes it, so the time nodes follow it
    SAMPLED = auto()  # a goal, a bound or a controller samples it, so the time nodes follow its large changes
    WHOLE_TERM = auto()  # beside a role: its term is not linear in it, or joins it with another key


class Uses(Enum):
    """The fields that a formula may name. Without such a mark it may name none."""

    FIELDS = auto()  # T, the variables, and the controls that are fields or that a controller drives
    T = auto()
    DRIVEN = auto()  # the controls that a controller drives
    AGE = auto()  # hydration and maturity


class Like(Enum):
    """Marks a key whose dimension depends on other keys. Any other number has a `Dimension` as its mark."""

    BOUNDARY = "the state's, or W/m^2"
    STATE_RATE = "the state's, per time.unit"
    CONTROL = "the control's"
    EXACT_CONTROL = "each control's"
    SLEW = "the control's, per time.unit"
    GAIN = "the control's, per K"
    OBSERVED = "that of `of`"
    DEVIATION = "that of a difference of `of`"
    LIMIT = "that of what is limited"
    VARIABLE = "any; it sets the variable's"
    VARIABLE_RATE = "the variable's, per time.unit"
    VARIABLE_HEAT = "J/m^3, per the variable's"
    SHAPE = "any; it divides the control's"
    TOLERANCE = "that of what it bounds, or a share such as 5 %"
    WEIGHT = "any that makes the objective's terms alike"
    ANY = "any"


def dimension_mark(field: FieldInfo) -> Dimension | Like | None:
    return next((mark for mark in field.metadata if isinstance(mark, Dimension | Like)), None)


Marks = frozenset[Role | Uses]


def _marks_of(table: Table, name: str, inherited: Marks) -> Marks:
    """A key's own marks replace those of the same kind that it inherits."""
    marks = [mark for mark in table.marks(name) if isinstance(mark, Role | Uses)]
    kinds = set(map(type, marks))
    return frozenset([*marks, *(mark for mark in inherited if type(mark) not in kinds)])


def marked(value: object, marks: Marks = frozenset()) -> Iterator[tuple[Formula, Marks]]:
    """Gives every formula under a table, with the marks of its key."""
    if isinstance(value, Formula):
        yield value, marks
    elif isinstance(value, Table):
        for name, entry in value:
            yield from marked(entry, _marks_of(value, name, marks))
    elif isinstance(value, Mapping | tuple):
        for entry in value.values() if isinstance(value, Mapping) else value:
            yield from marked(entry, marks)


def rewritten_by_marks(value: V, rewrite: Callable[[Formula, Marks], Formula], marks: Marks = frozenset()) -> V:
    """Copies a table with every formula under it rewritten. Formulas keep their keys."""
    copy: Any = value
    if isinstance(value, Formula):
        copy = rewrite(value, marks).labelled(value.key)
    elif isinstance(value, Table):
        entries = {name: rewritten_by_marks(entry, rewrite, _marks_of(value, name, marks)) for name, entry in value}
        copy = changed(value, **entries)
    elif isinstance(value, Mapping):
        copy = {name: rewritten_by_marks(entry, rewrite, marks) for name, entry in value.items()}
    elif isinstance(value, tuple):
        copy = tuple(rewritten_by_marks(entry, rewrite, marks) for entry in value)
    return copy  # type: ignore[no-any-return]
