"""The table [uncertain]: what is known of a parameter that is not known exactly."""

from typing import Annotated, Self

from pydantic import AfterValidator, model_validator

from hpcocp.case.schema import values as v
from hpcocp.case.schema.roles import Like
from hpcocp.case.schema.values import Table, key


def _confidence(value: float, least: float = 0.5, most: float = 0.9999) -> float:
    if not least <= round(value, 12) <= most:
        hint = f' For {value:g} per cent, write {value / 100:g} or "{value:g} %".' if 50 <= value < 100 else ""
        raise ValueError(f"must be a probability from {least} to {most}, not {value:g}.{hint}")
    return round(value, 12)


Confidence = Annotated[v.Constant, AfterValidator(_confidence)]


class Uncertain(Table):
    """A number from [parameters] that may have other values than its own. Give it one of range, sigma and file."""

    range: Annotated[tuple[v.Constant, v.Constant] | None, Like.ANY] = key(
        "Its least and its greatest value. Limits hold for all between them, and a mean takes them as uniform.", None
    )
    sigma: Annotated[v.PositiveConstant | None, Like.ANY] = key(
        'The standard deviation of a normal distribution about its value, or a share of that, such as "10 %".', None
    )
    file: v.File | None = key(
        "The summary.json of a calibration, which gives its mean, its sigma and its correlations. [parameters] then "
        "need not have it.",
        None,
    )
    column: str | None = key("Its name in that calibration, if it is another.", None)
    unit: str | None = key('The unit of that number, in place of that run\'s own; "as is" converts nothing.', None)

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if len(self.given("range", "sigma", "file")) != 1:
            raise ValueError("needs one of range, sigma and file.")
        if self.file is None:
            self.refuses("a range or a sigma", "column", "unit")
        elif self.file.name != "summary.json":
            raise ValueError("its file must be the summary.json of a calibration.")
        if self.range and self.range[0] == self.range[1]:
            raise ValueError("its range is empty. Give it two different ends, or remove it here.")
        if self.range and self.range[0] > self.range[1]:
            raise ValueError("its range is empty, as its ends are reversed. Write the least value first.")
        return self
