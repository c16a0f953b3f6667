"""Weather files. Each row says its own date, so the expected values follow from the calendar."""

from datetime import date, datetime, timedelta
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from support import box

from hpcocp import InputError, load_case

AIR, SUN = "Dry Bulb Temperature", "Global Horizontal Radiation"


def air_at(day, hour):
    return day.month + day.day / 100 + hour / 1e4


def sun_at(day, hour):
    return 600 + day.day if hour == 13 else 0


def days(first, count):
    return [first + timedelta(days=n) for n in range(count)]


def epw(rows, per_hour=1, site="A,-,B,C,0,45,9,5.5,100"):
    """A row has the date's five numbers, the air, the sky's infrared and the sun."""
    lines = [f"LOCATION,{site}", *["COMMENTS"] * 6, f"DATA PERIODS,1,{per_hour},Data,Monday,1/1,12/31"]
    return "\n".join(lines + ["{},{},{},{},{},?,{},0,50,1e5,0,0,{},{},0,0".format(*row) for row in rows]) + "\n"


@cache
def hourly(first=date(2001, 1, 1), count=365, **header):
    """Its months come from different years."""
    rows = [(d, h) for d in days(first, count) for h in range(1, 25)]
    return epw(
        [(1980 + 4 * d.month, d.month, d.day, h, 60, air_at(d, h), 300, sun_at(d, h)) for d, h in rows], **header
    )


def series(text, column, time, more=None, **keys):
    Path("site.epw").write_bytes(text if isinstance(text, bytes) else text.encode())
    case = {
        "parameters": {"a": {"file": "site.epw", "column": column, **keys}, **(more or {})},
        "mesh": box(2),
        "time": {"unit": "h", "steps": 1, **time},
        "equation": {"source": "2 * a"},
    }
    source = load_case(case).tables.equation.source
    return lambda t: source.evaluate({"t": np.array(t, float)}) / 2


@pytest.mark.parametrize(
    ("origin", "count", "year"),
    [(date(2027, 1, 1), 1, 2001), (date(2027, 12, 30), 800, 2001), (date(2027, 2, 27), 370, 2000)],
)
def test_a_typical_year_serves_any_run(origin, count, year):
    text = hourly(date(year, 1, 1), 365 + (year == 2000))
    time = {"origin": origin.isoformat(), "end": 24 * count}
    run = [d - timedelta((d.month, d.day) == (2, 29) and year == 2001) for d in days(origin, count)]
    stamps = np.arange(1, 24 * count + 1)
    air = series(text, AIR, time)
    assert air(stamps) == approx([air_at(d, h) for d in run for h in range(1, 25)])
    assert air(0) == approx(air_at(origin - timedelta(1), 24))
    sun = series(text, SUN, time)
    for before in (0.01, 0.99):
        assert list(sun(stamps - before)) == [sun_at(d, h) for d in run for h in range(1, 25)]


@pytest.mark.parametrize(("delay", "first"), [("2 d", date(2026, 12, 30)), (-48, date(2027, 1, 3))])
def test_a_delayed_typical_year_covers_the_run(delay, first):
    air = series(hourly(), AIR, {"origin": "2027-01-01", "end": 96}, delay=delay)
    assert air(np.arange(1, 97)) == approx([air_at(d, h) for d in days(first, 4) for h in range(1, 25)])


def test_a_part_of_a_year():
    winter = hourly(date(2001, 12, 30), 4)
    first, last = date(2001, 12, 30), date(2002, 1, 2)
    assert series(winter, AIR, {"end": 95})([0, 95]) == approx([air_at(first, 1), air_at(last, 24)])
    assert series(winter, SUN, {"end": 95})([10.9, 11.1, 12.1]) == approx([0, 630, 0])
    assert series(winter, AIR, {"origin": "2030-12-30", "end": 96})(0) == approx(air_at(first, 1))
    assert series(winter, AIR, {"origin": "2031-01-02", "end": 24})(24) == approx(air_at(last, 24))
    with pytest.raises(InputError, match="the series runs from"):
        series(winter, AIR, {"origin": "2031-01-02", "end": 25})
    assert series(winter, SUN, {"end": 95}, interpolation="linear")([10.5, 11, 11.5]) == approx([0, 315, 630])


def test_time_zones_and_other_series():
    june, day = hourly(date(2001, 6, 1), 3), date(2001, 6, 2)
    assert series(june, AIR, {"origin": "2027-06-02T00:30Z", "end": 1})(0) == approx(air_at(day, 6))
    pvgis = hourly(date(2001, 6, 1), 3, site="unknown,-,unknown,ECMWF/ERA,unknown,45,8,1,250")
    assert series(pvgis, AIR, {"origin": "2027-06-02T07:00", "end": 1})(0) == approx(air_at(day, 6))
    log = {"b": {"file": "log.csv"}}
    Path("log.csv").write_text("date,b\n2027-06-02 08:00,1\n2027-06-02 10:00,2\n")
    assert series(june, AIR, {"end": 2}, log)(0) == approx(air_at(day, 8))
    Path("log.csv").write_text("date,b\n2027-06-02T08:30Z,1\n2027-06-02T10:30Z,2\n")
    assert series(june, AIR, {"end": 2}, log)(0) == approx(air_at(day, 14))
    with pytest.raises(InputError, match="several time zones"):
        series(june, AIR, {"origin": "2027-06-02T09:00", "end": 1}, log)


@pytest.mark.parametrize("minutes", [(15, 30, 45, 60), (15, 30, 45, 0), (0, 15, 30, 45)])
@pytest.mark.parametrize("share", [1, 0.25])
def test_rows_within_the_hour(minutes, share):
    """The radiation is in W/m^2, or in Wh/m^2 for each quarter of an hour."""
    rows = [(2001, 6, 1, 1 + n // 4, minutes[n % 4], n, 300 * share, 100 * n * share) for n in range(8)]
    time = {"origin": "2027-06-01", "end": 2}
    assert series(epw(rows, 4), AIR, time)(np.arange(1, 9) / 4) == approx(range(8))
    assert series(epw(rows, 4), SUN, time)(np.arange(8) / 4 + 0.01) == approx(range(0, 800, 100))


def test_gaps_and_a_spreadsheet():
    text = epw(
        [(2001, 6, 1, 1, 0, 3.5, 300, 999), (2001, 6, 1, 2, 0, 99.9, 300, 9999), (2001, 6, 1, 3, 0, 4.5, 300, 1)]
    )
    saved = text.replace("\n", ",,\r\n").replace(",", ";").replace(".", ",")
    for content in (text, saved.encode("utf-16")):
        assert series(content, AIR, {"end": 2})([0, 1, 2]) == approx([3.5, 4, 4.5])
        assert series(content, SUN, {"end": 2})([0.5, 1.5]) == approx([500, 1])


@pytest.mark.parametrize(
    ("second", "cause"),
    [((6, 1, 1), "line 10 is out of order"), ((6, 1, 0), "line 10 has no hour"), ((8, 1, 2), "line 10 comes days")],
)
def test_damaged_rows(second, cause):
    with pytest.raises(InputError, match=cause):
        series(epw([(2001, 6, 1, 1, 0, 1, 1, 1), (2001, *second, 0, 1, 1, 1)]), AIR, {"end": 1})


def test_typical_years_in_text():
    """Each takes February from a leap year, without its last day."""
    rows = [(d.replace(year=1996 + 12 * (d.month - 2)), h) for d in days(date(2001, 2, 27), 4) for h in range(24)]
    time = {"origin": "2028-02-28", "end": 60}
    tmy3 = '1,"A",AL,-6.0,33.5,-85.8,186\nDate (MM/DD/YYYY),Time (HH:MM),ETR (W/m^2),GHI (W/m^2)\n' + "".join(
        f"{d:%m/%d/%Y},{h + 1:02}:00,0,{sun_at(d, h + 1)}\n" for d, h in rows
    )
    assert series(tmy3, "GHI", time)([11.9, 12.1, 13.1, 36.1, 60.1]) == approx([0, 628, 0, 628, 601])
    assert series(tmy3, "GHI", {"origin": "2027-03-01T18:00Z", "end": 2})([0.5, 1.5]) == approx([601, 0])
    pvgis = "Irradiance Time Offset (h): 0.5\ntime(UTC),T2m,G(h)\n" + "".join(
        f"{datetime(d.year, d.month, d.day, h):%Y%m%d:%H%M},{air_at(d, h)},{sun_at(d, h)}\n" for d, h in rows
    )
    assert series(pvgis, "T2m", time)([5, 29, 53]) == approx([2.2805, 2.2805, 3.0105])
    assert series(pvgis, "G(h)", time)(13.5) == approx(628)


def test_the_sun_brings_its_energy_to_a_case_in_kelvin(run):
    """The capacity makes each Wh/m^2 one kelvin."""
    run.write("site.epw", hourly(date(2001, 2, 28), 2))
    case = {
        "parameters": {"sun": {"file": "site.epw", "column": SUN}, "air": {"file": "site.epw", "column": AIR}},
        "mesh": box(4),
        "time": {"unit": "h", "origin": "2028-02-29", "end": 48, "steps": 7},
        "equation": {"capacity": 3600, "source": "sun", "initial": 200, "temperature_unit": "K"},
        "output": {"probes": {"p": [0]}, "every": 0},
    }
    assert run.simulate(case).summary["probes"]["p"] == approx(200 + 628 + 601)
    case["boundary"] = [{"on": "xmin", "type": "dirichlet", "value": "air"}]
    assert run.simulate(case, {"equation.source": 0}).summary["probes"]["p"] == approx(273.15 + 3.0124)
