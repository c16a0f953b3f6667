"""The table [accuracy]: how small the errors of the grids must be."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

from pydantic import ConfigDict, Field, PlainValidator, ValidationInfo, WithJsonSchema

from hpcocp.case import limits
from hpcocp.case.schema import values as v
from hpcocp.case.schema.roles import Like
from hpcocp.case.schema.values import Table, key


@dataclass(frozen=True)
class Tolerance:
    """The error that a quantity may have, in the case's units or as a share: 0.05 for "5 %"."""

    value: float
    is_share: bool = False


def _tolerance(value: object, info: ValidationInfo) -> Tolerance:
    is_share = isinstance(value, str) and value.rstrip().endswith("%")
    number = v.constant(str(value).rstrip()[:-1] if is_share else value, info)
    if number <= 0:
        raise ValueError(f"must be above 0, not {number:g}.")
    return Tolerance(number / 100, True) if is_share else Tolerance(number)


_Bound = Annotated[Tolerance, PlainValidator(_tolerance), WithJsonSchema({"type": ["number", "string"]})]


class Accuracy(Table):
    """The errors to stay within. Any variable or field is a key too: by default 1 % of its range, 5 % for a stress."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, _Bound]

    T: Annotated[_Bound | None, Like.TOLERANCE] = key(
        "The error of the probes, the extremes and what limits look at; by default 0.5 % of the state's range.", None
    )
    objective: Annotated[_Bound | None, Like.TOLERANCE] = key(
        "The error of the objective; by default 1 %. A least rating, flow, time or cost includes what the errors of "
        "its limits are worth.",
        None,
    )
    unknowns: Annotated[v.Count, Field(ge=2, le=limits.UNKNOWNS)] | None = key(
        "The size of the mesh at which to give up; by default what memory allows.", None
    )

    def marks(self, key: str) -> Sequence[object]:
        return [Like.TOLERANCE] if key in self.of_fields else super().marks(key)

    @property
    def of_fields(self) -> dict[str, Tolerance]:
        """The tolerances of variables and fields, by name."""
        return self.__pydantic_extra__

    def tolerance_of(self, field: str) -> Tolerance | None:
        """Gives what the case asks of "state", "objective", a variable or a field, or None if it leaves the default."""
        return {**self.of_fields, "state": self.T, "objective": self.objective}.get(field)
