"""Writes data as a case has them: as numbers, formulas or tables, each in one of several equal ways."""

import math
import random
from typing import Any

from reference.laws import KELVIN, Law, Peak, Table
from reference.signals import Bell, Between, Datum, Duty, Product, Pulse, Series, Wave

SECONDS = {"s": 1, "min": 60, "h": 3600}


def tidy(number: float) -> float:
    """Drops the round-off that nobody would type."""
    return float(f"{number:.12g}")


class Formulas:
    """Knows the case's units, and gathers the parameters that its formulas name."""

    def __init__(self, style: random.Random, end: float) -> None:
        self.style, self._end = style, end
        self.time_unit = style.choice([unit for unit, seconds in SECONDS.items() if seconds == 1 or end > 5 * seconds])
        self.seconds = SECONDS[self.time_unit]
        self.zero = style.choice([0, 0, 0, KELVIN])  # 0 degrees Celsius, in the case's unit
        self.parameters: dict[str, Any] = {}

    def time(self, seconds: float) -> float:
        return tidy(seconds / self.seconds)

    def degrees(self, celsius: float) -> float:
        return tidy(celsius + self.zero)

    def named(self, stem: str, content: Any) -> str:
        name = f"{stem}{len(self.parameters)}"
        self.parameters[name] = content
        return name

    def law(self, law: Law) -> float | str:
        match law:
            case Peak(base, height, centre, width):
                middle = self.style.choice([self.degrees(centre), None]) or self.named("Tm", self.degrees(centre))
                return f"{base} * (1 + {height} * exp(-((T - {middle}) / {width})^2))"
            case Table(temperatures, values):
                points = [[self.degrees(at), tidy(value)] for at, value in zip(temperatures, values, strict=True)]
                if self.style.random() < 0.6:
                    return self.named("table", {"points": points, "of": "T"})
                return _ramps("T", points)
        return law

    def temperature(self, datum: Datum) -> float | str:
        return self.datum(self.shifted(datum))

    def shifted(self, datum: Datum) -> Datum:
        """Returns a temperature in the case's unit."""
        if isinstance(datum, Between):
            return Between(self.degrees(datum.off), self.degrees(datum.on), datum.shape)
        return self.degrees(datum)

    def datum(self, datum: Datum) -> float | str:
        if not isinstance(datum, Between):
            return datum
        if (series := self.series(datum)) and self.style.random() < (0.7 if isinstance(datum.shape, Series) else 0.25):
            return self.named("series", series)
        if isinstance(datum.shape, Pulse | Duty) and self.style.random() < 0.7:
            return f"where({self.test(datum.shape)}, {datum.on}, {datum.off})"
        rise = f"{tidy(datum.on - datum.off)} * {self.shape(datum.shape)}"
        return f"{datum.off} + {rise}" if datum.off else rise

    def series(self, datum: Between) -> dict[str, Any] | None:
        """Returns a datum as a table in time, if it has one."""
        shape = datum.shape
        if isinstance(shape, Pulse | Duty):
            times = [0, *sorted(t for t in shape.breaks(self._end) if 0 < t < self._end)]
            shape = Series(tuple(times), tuple(shape(t + 1e-6 * self._end) for t in times), hold=True)
        if not isinstance(shape, Series):
            return None
        values = [tidy(datum.off + (datum.on - datum.off) * level) for level in shape.values]
        points = [[self.time(t), value] for t, value in zip(shape.times, values, strict=True)]
        return {"points": points, "interpolation": "hold" if shape.hold else "linear"}

    def test(self, shape: Pulse | Duty) -> str:
        """Returns a formula that is 1 while the shape is on, and else 0."""
        if isinstance(shape, Duty):
            level = tidy(round(math.cos(math.pi * shape.share), 14))
            return f"(sin(2 * pi * t / {self.time(shape.period)}) > {level})"
        start, stop = self.time(shape.start), self.time(shape.stop)
        if shape.stop > self._end:
            return self.style.choice([f"(t > {start})", f"(t >= {start})", f"(1 - (t < {start}))"])
        middle, half = tidy((start + stop) / 2), tidy((stop - start) / 2)
        ways = [f"({start} < t < {stop})", f"(t >= {start}) * (t < {stop})", f"(abs(t - {middle}) < {half})"]
        return self.style.choice(ways)

    def shape(self, shape: Datum) -> str:
        match shape:
            case Pulse() | Duty():
                return self.test(shape)
            case Bell(centre, width):
                return f"exp(-((t - {self.time(centre)}) / {self.time(width)})^2)"
            case Wave(period):
                angle = f"pi * t / {self.time(period)}"
                return self.style.choice([f"(1 + sin(2 * {angle})) / 2", f"sin({angle} + pi / 4)^2"])
            case Product(first, second):
                return f"{self.shape(first)} * {self.shape(second)}"
        series = self.series(Between(0, 1, shape))
        if shape.hold or self.style.random() < 0.5:
            return self.named("series", series)
        return _ramps("t", series["points"])


def _ramps(name: str, points: list[list[float]]) -> str:
    """Writes a table as a sum of clipped ramps."""
    terms = [str(points[0][1])]
    for (start, before), (stop, after) in zip(points, points[1:], strict=False):
        terms.append(f"{tidy(after - before)} * clip(({name} - {start}) / {tidy(stop - start)}, 0, 1)")
    return f"({' + '.join(terms)})"
