"""The table [uncertain]: what is known of a parameter that is not known exactly."""

from typing import Annotated, Self

from pydantic import model_validator

from hpcocp.case.schema import values as v
from hpcocp.case.schema.accuracy import NumberOrShare
from hpcocp.case.schema.roles import Like
from hpcocp.case.schema.values import Table, key


class Uncertain(Table):
    """A parameter that may have other values than its own. Each key of [uncertain] is a name from [parameters]."""

    range: Annotated[tuple[v.Constant, v.Constant] | None, Like.ANY] = key(
        "Its least and its greatest value. Limits hold for all between them, and a mean takes them as uniform.", None
    )
    sigma: Annotated[NumberOrShare | None, Like.ANY] = key(
        'The standard deviation of a normal distribution about its value, or a share of that, such as "10 %".', None
    )
    file: v.File | None = key("The summary.json of a calibration, which gives its sigma and its correlations.", None)
    column: str | None = key("Its name in that calibration, if it is another.", None)

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if len(self.given("range", "sigma", "file")) != 1:
            raise ValueError("needs one of range, sigma and file.")
        if self.file is None:
            self.refuses("a range or a sigma", "column")
        if self.range and not self.range[0] < self.range[1]:
            raise ValueError("its range is empty. Write the least value first, and a greater one second.")
        return self
