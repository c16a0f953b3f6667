"""Where a level holds what the limits on driven controls look at. `wrappers/metered.py` fills that in."""

from typing import NamedTuple

from hpcocp.case.case import keyed
from hpcocp.case.schema.goals import ON_CONTROLS, Constraint
from hpcocp.case.schema.tables import CaseTables
from hpcocp.stepping.wrappers.pid import STATES

_NUMBERS = {"energy": 1, "total": 2}


class Meter(NamedTuple):
    """The numbers of a `total` or an `energy` that names a driven control. Their `places` count from a level's end.

    An energy has the integral of all its controls so far. A total has the sum of its driven ones, at the start and at
    the end of the step before.
    """

    key: str
    table: Constraint
    places: range
    driven: list[int]  # by the numbers of their controllers
    free: list[str]


def meters_of(tables: CaseTables) -> list[Meter]:
    """Lays them before the controllers' states, each before the last."""
    loops = {controller.drives: index for index, controller in enumerate(tables.controller)}
    end = -len(STATES) * len(loops)
    meters = []
    for key, table in keyed("constraint", tables.constraint):
        names = table.controls or () if table.type in ON_CONTROLS else ()
        if driven := [loops[name] for name in names if name in loops]:
            places = range(end - _NUMBERS[table.type], end)
            meters.append(Meter(key, table, places, driven, [name for name in names if name not in loops]))
            end = places.start
    return meters
