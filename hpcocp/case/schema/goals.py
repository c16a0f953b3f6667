"""The tables for objectives, constraints, controllers and measurements."""

from typing import Annotated, Literal, Self

from pydantic import model_validator

from hpcocp.case.schema import values as v
from hpcocp.case.schema.roles import Like, Role, Uses
from hpcocp.case.schema.uncertain import Confidence
from hpcocp.case.schema.values import Entry, key, needed
from hpcocp.units import dimensions as d

ON_CONTROLS = ("total", "energy")
AS_LIMITS = ("minimax", "spread")  # objectives that are the least bound on something


class Goal(Entry):
    """What objectives and constraints share: what is looked at, where and when."""

    of: Annotated[v.Observed, Role.SAMPLED, Uses.FIELDS, Like.ANY] = key(
        "What is looked at: a formula in T, the other fields and parameters.", "state"
    )
    on: v.Names = key("The regions, boundaries or probes.", "domain")
    during: Annotated[tuple[v.Instant, v.Instant] | None, d.TIME] = key(
        "From when to when; by default the whole run.", None
    )
    at: Annotated[v.Instant | None, d.TIME] = key('One time, or "end".', None)

    @model_validator(mode="after")
    def _one_time(self) -> Self:
        if self.during:
            self.refuses("a goal with during", "at")
        return self


class Objective(Goal):
    """A term to be made small, times its weight."""

    type: Literal["tracking", "terminal", "integral", "minimax", "spread", "value"] = key(
        "Half the integral of the squared distance from the target, over time or at the end; the integral of `of`; the "
        "largest distance from the target; the largest of maximum minus minimum; `of` itself, in parameters alone.",
        "tracking",
    )
    target: Annotated[v.Data, Role.SAMPLED, Like.OBSERVED] = needed("The wanted value (tracking, terminal, minimax).")
    weight: Annotated[v.NonNegativeData, Role.SAMPLED, Like.WEIGHT] = key("The term's weight.", 1)

    @model_validator(mode="after")
    def _keys_of_type(self) -> Self:
        what = f"{'an' if self.type == 'integral' else 'a'} {self.type} objective"
        (self.refuses if self.type in ("integral", "spread", "value") else self.needs)(what, "target")
        if self.type == "value":
            self.needs(what, "of")
            self.refuses(what, "on", "during", "at")
        if self.type == "terminal":
            self.refuses(what, "during", "at")
        if self.type in AS_LIMITS and not (self.weight.is_number and self.weight.value > 0):
            raise ValueError(f"the weight of {what} must be one number above 0.")
        return self


class Constraint(Goal):
    """A limit that holds at every time node."""

    type: Literal["maximum", "minimum", "difference", "crack", "spread", "rate", "integral", "total", "energy"] = key(
        "On `of` itself; on its absolute difference between two probes; on the stress ratio; on its maximum minus its "
        "minimum, its change per unit of time, or its integral over the set; on the sum of some controls, or that "
        "sum's integral over seconds."
    )
    probes: tuple[v.Name, v.Name] | None = key("Two names from [output.probes] (difference).", None)
    controls: v.Names | None = key("The controls to add up (total, energy).", None)
    limit: Annotated[v.Data, Role.SAMPLED, Like.LIMIT] = key("The limit.")
    confidence: Annotated[Confidence, d.NUMBER] = key(
        "The probability with which it must hold, from 0.5 to 0.9999, where [uncertain] has normal distributions.", 0.95
    )

    @model_validator(mode="after")
    def _keys_of_type(self) -> Self:
        what = f"{'an' if self.type in ('integral', 'energy') else 'a'} {self.type} constraint"
        if self.type in ON_CONTROLS:
            self.needs(what, "controls")
            self.refuses(what, "of", "on", "probes", "during", "at")
        elif self.type == "difference":
            self.needs("a difference", "probes")
            self.refuses(what, "on", "controls")
        else:
            self.refuses(what, "probes", "controls", *{"crack": ["of"], "rate": ["at"]}.get(self.type, []))
        if self.type in ("difference", "spread", "integral", *ON_CONTROLS) and self.limit.space_symbols:
            raise ValueError(f"the limit of {what} must not vary in space.")
        if self.type == "energy" and not self.limit.is_number:
            raise ValueError(f"the limit of {what} must be one number.")
        if self.type in ("difference", "crack", "spread", "rate") and self.limit.is_number and self.limit.value < 0:
            raise ValueError(f"the limit of {what} must not be negative.")
        return self


class Measurement(Entry):
    """The readings of a sensor. Each row within the run adds ((model - reading) / sigma)^2 / 2 to the objective."""

    probe: v.Name = key("Where the sensor is: a name from [output.probes].")
    of: Annotated[v.Observed, Role.SAMPLED, Uses.FIELDS, Like.ANY] = key(
        "What is measured: a formula in T, the other fields and parameters.", "state"
    )
    sigma: Annotated[v.PositiveConstant, Like.DEVIATION] = key("The standard deviation of one reading.")
    lag: Annotated[v.NonNegativeData, v.Uniform, d.TIME] = key(
        "The sensor's time constant: lag * d(reading)/dt = value - reading. It may name parameter controls.", 0
    )
    offset: Annotated[v.Data, v.Uniform, Like.DEVIATION] = key(
        "What the sensor reads too much. It may name parameter controls, and t for a drift.", 0
    )
    file: v.File | None = key("A log, as for a series. Empty cells are skipped.", None)
    column: str | None = key("The column of the readings; by default the one named as the probe.", None)
    time_column: str | None = key("The column that holds the time, if hpcocp cannot tell.", None)
    sheet: str | None = key("The sheet of a workbook, if several have the column.", None)
    dates: Literal["day-first", "month-first", "year-first"] | None = key("How to read 01/02/03.", None)
    decimal: Literal[".", ","] | None = key("The decimal mark, if the file leaves it open.", None)
    encoding: v.Encoding | None = key('The encoding of the log, such as "cp1251", if hpcocp cannot tell.', None)
    unit: str | None = key('The unit of the readings, in place of the log\'s own; "as is" converts nothing.', None)
    points: Annotated[tuple[tuple[v.Constant, v.Constant], ...] | None, Like.OBSERVED] = key(
        "In place of a file: [time, reading] pairs.", None
    )
    value: Annotated[v.Constant | None, Like.OBSERVED] = key("The one reading of a stationary problem.", None)

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if len(self.given("file", "points", "value")) != 1:
            raise ValueError("needs one of file, points and value.")
        if self.file is None:
            self.refuses(
                "a measurement without a file", "column", "time_column", "sheet", "dates", "decimal", "encoding"
            )
        return self


class Controller(Entry):
    """A PID loop: control = start + gain * (e + integral of e / integral_time - derivative_time * dT/dt)."""

    drives: v.Name = key("A control that varies in time. It is then no unknown.")
    probe: v.Name = key("Where the temperature is measured.")
    setpoint: Annotated[v.Data, v.Uniform, Role.SAMPLED, d.TEMPERATURE] = key(
        "e is this minus the probe's temperature."
    )
    gain: Annotated[v.Data, v.Uniform, Role.SAMPLED, Like.GAIN] = key(
        "Of the control, for each degree; negative if it cools."
    )
    integral_time: Annotated[Annotated[v.PositiveData, v.Uniform] | None, Role.SAMPLED, d.TIME] = key(
        "Without it there is no integral.", None
    )
    derivative_time: Annotated[v.NonNegativeData, v.Uniform, Role.SAMPLED, d.TIME] = key(
        "It acts on the measurement.", 0
    )
    period: Annotated[v.PositiveConstant | None, d.TIME] = key(
        "Between two samples. Without it the loop is continuous.", None
    )
