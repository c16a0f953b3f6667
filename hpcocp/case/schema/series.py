"""The table that gives a series or a field."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import model_validator

from hpcocp.case.schema import values as v
from hpcocp.case.schema.roles import Like
from hpcocp.case.schema.values import Table, key
from hpcocp.units import dimensions as d

IN_TIME = ("delay", "repeat")  # the keys that are times
_OF_A_TABLE = ("time_column", "sheet", "dates", "decimal", "encoding")
_Uniform = Annotated[v.Data, v.Uniform]


class Tabulated(Table):
    """A series in time or temperature, from a file or written in place, or a field on the mesh."""

    file: v.File | None = key(
        "A table of times and values (text, .xlsx or .epw), a mesh file with a field, or the summary.json of a "
        "run that found the value.",
        None,
    )
    column: str | None = key(
        "The column that holds the series; by default the one named as the parameter or control.", None
    )
    time_column: str | None = key("The column of the time, or of a table's temperature, if hpcocp cannot tell.", None)
    sheet: str | None = key("The sheet of a workbook, if several have the column.", None)
    field: str | None = key("The point or cell field to take from a mesh file.", None)
    points: Annotated[tuple[tuple[_Uniform, _Uniform], ...] | None, Like.ANY] = key(
        "The series as [time, value] pairs. Both may name parameters, and so controls.", None
    )
    of: Literal["t", "T", "state"] = key("What the first column or number is: the time, or the temperature.", "t")
    unit: str | None = key('The unit of the values, in place of the file\'s own; "as is" converts nothing.', None)
    temperature_unit: str | None = key("The same for the temperatures of a table in T.", None)
    interpolation: Literal["linear", "hold"] = key("What happens between two rows.", "linear")
    delay: Annotated[v.Constant, d.TIME] = key(
        "A series in time comes so much later, or earlier if it is negative. It may name a parameter.", 0
    )
    repeat: Annotated[v.PositiveConstant | None, d.TIME] = key(
        "A series in time comes again after this period. It may name a parameter.", None
    )
    dates: Literal["day-first", "month-first", "year-first"] | None = key(
        "How to read 01/02/03, if the file leaves it open.", None
    )
    decimal: Literal[".", ","] | None = key("The decimal mark, if the file leaves it open.", None)
    encoding: v.Encoding | None = key('The encoding of a text file, such as "cp1251", if hpcocp cannot tell.', None)

    @property
    def results(self) -> Path | None:
        """The folder of the run that it takes a found control from, if it does."""
        return self.file.parent if self.file and self.file.name == "summary.json" else None

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if self.results:
            self.refuses("a value from a run", "points", "field", "interpolation", "of", *IN_TIME, *_OF_A_TABLE)
        elif self.points is not None:
            self.refuses("a series given by points", "file", "column", "field", *_OF_A_TABLE)
        elif self.field is not None:
            self.needs("a field", "file")
            self.refuses("a field", "column", "interpolation", "of", *IN_TIME, *_OF_A_TABLE)
        else:
            self.needs("a series without points", "file")
        if self.of == "t":
            self.refuses('a table without of = "T"', "temperature_unit")
        else:
            self.refuses("a table in T", *IN_TIME)
        return self
