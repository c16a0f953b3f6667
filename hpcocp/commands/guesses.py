"""What a template's values should be, guessed from a mesh and a log."""

import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hpcocp.case.schema.values import CONCRETE_FIELDS
from hpcocp.case.tabulated.column_units import converted
from hpcocp.errors import InputError, blame
from hpcocp.mesh.mesh import Kind, Mesh
from hpcocp.mesh.survey import describe, landmarks
from hpcocp.series.files import TableFile
from hpcocp.series.readings import Readings, read_series
from hpcocp.units.conversion import SECONDS, CaseUnits

Values = dict[str, Any]
_STEEL_CAPACITY = 7850 * 460
_STEEL_CONDUCTIVITY = 30
_RISE = 130
_MOST_HEATERS = 12
_GROUND = "rock|soil|ground|slab|foundation"
_HEATER = "heat|heiz|coil|cartridge|zone"
_TARGET = "cavity|target|face|top"
_POUR = "wall|pour|concrete|beton|new|young"
_NUMBERED = re.compile(r"(face|edge)\d+")  # a drawing's sides without a name, which tell nothing of their purpose


def _rounded(value: float, digits: int = 2) -> float:
    value = float(f"{value:.{digits}g}")
    return int(value) if 1 <= abs(value) < 1e6 and value.is_integer() else value


class MeshGuesses:
    """A mesh, and guesses at what its sets are for."""

    def __init__(self, mesh: Mesh, table: Values, log: Path | None) -> None:
        self.log = log
        self.mesh = mesh
        self.survey = describe(mesh)
        self.measures = {"region": self.survey["regions"], "boundary": self.survey["boundaries"]}
        sides = [name for name in mesh.part.boundaries if not (name in mesh.part.implied and _NUMBERED.fullmatch(name))]
        self._user_sets = {
            "region": [*mesh.part.regions, *table.get("regions", ())],
            "boundary": [*sides, *table.get("boundaries", ())],
        }

    def label(self, kind: Kind, name: str) -> str:
        return f"{kind}:{name}" if all(name in names for names in self.measures.values()) else name

    def named(self, kind: Kind, pattern: str = "") -> list[str]:
        """Gives the user's sets that match, those of the pattern's earlier words first."""
        hits = (n for word in pattern.split("|") for n in self._user_sets[kind] if re.search(word, n, re.IGNORECASE))
        names = [name for name in dict.fromkeys(hits) if self.measures[kind][name] > 0]
        # The copies of a drawing's part stand for it.
        return [name for name in names if not (f"{name}_1" in names and f"{name}_1" in self.mesh.part.implied)]


def _heater_sets(body: MeshGuesses) -> tuple[Kind, list[str]]:
    small = [name for name in body.named("region") if body.measures["region"][name] < body.survey["measure"] / 10]
    sides = [name for name in body.measures["boundary"] if name.endswith("min")]
    guesses: list[tuple[Kind, list[str]]] = [
        ("region", body.named("region", _HEATER)),
        ("boundary", body.named("boundary", _HEATER)),
        ("region", small),
        ("boundary", sides[-1:] or ["boundary"]),
    ]
    return next(guess for guess in guesses if guess[1])


def heaters(body: MeshGuesses, capacity: float = _STEEL_CAPACITY, conductivity: float = _STEEL_CONDUCTIVITY) -> Values:
    """The time lets heat spread through the body, and the power is half as much again as the ramp takes."""
    kind, names = _heater_sets(body)
    volume = body.survey["measure"]
    dimension = body.mesh.dimension
    faces, others = ([name for name in body.named("boundary", words) if name not in names] for words in (_TARGET, ""))
    faces = faces or others * (len(others) == 1)
    seconds = volume ** (2 / dimension) * capacity / conductivity / 2
    unit = next((unit for unit in ("h", "min") if seconds > 5 * SECONDS[unit]), "s")
    power = _rounded(3 * capacity * volume * _RISE / seconds / len(names[:_MOST_HEATERS]))
    observed = body.measures["boundary"][faces[0]] if faces else volume
    return {
        "heaters": {_control_name(name): body.label(kind, name) for name in names[:_MOST_HEATERS]},
        "type": "source" if kind == "region" else "flux",
        "target": body.label("boundary", faces[0]) if faces else None,
        "unit": unit,
        "ramp": _rounded(seconds / SECONDS[unit] / 2, 1),
        "power": power,
        "power_unit": {1: "W/m^2", 2: "W/m", 3: "W"}[dimension],
        "cost": _rounded(1e-3 * _RISE**2 * observed / power**2, 1),
        "probes": landmarks(body.mesh, body.mesh.everywhere),
    }


def distributed(body: MeshGuesses) -> Values:
    def wave(axis: str, low: float, high: float) -> str:
        shifted = f"({axis} {'-' if low > 0 else '+'} {abs(low):.9g})" if low else axis
        return f"sin(pi*{shifted})" if high - low == 1 else f"sin(pi*{shifted}/{high - low:.6g})"

    extent = body.survey["extent"]
    return {
        "bump": " * ".join(wave(axis, *ends) for axis, ends in extent.items()),
        "conductivity": _rounded(2 / sum((high - low) ** -2 for low, high in extent.values())),
        "probes": landmarks(body.mesh, body.mesh.everywhere),
    }


def concrete(body: MeshGuesses) -> Values:
    pour = [body.label("region", name) for name in body.named("region", _POUR)[:1]]
    patch = body.mesh.select("concrete.on", pour) if pour else body.mesh.everywhere
    return {"pour": pour[0] if pour else None, "probes": landmarks(body.mesh, patch)}


def _control_name(name: str) -> str:
    return f"{name} power" if name in ("t", "state", "adjoint", *CONCRETE_FIELDS) else name


def plate(body: MeshGuesses) -> Values:
    """The ramp is slow enough for the zones to keep the surface even. Each has twice its share of the power."""
    values = heaters(body, 2702 * 930, 240 / 4)
    kind, names = _heater_sets(body)
    measures = np.array([body.measures[kind][name] for name in names[:_MOST_HEATERS]])
    shares = dict(zip(values["heaters"], (_rounded(2 * share) for share in measures / measures.sum()), strict=True))
    return values | {"shares": shares, "power": _rounded(values["power"] * len(shares))}


def _thickness(body: MeshGuesses) -> float:
    """Gives the volume over the surface."""
    return float(body.survey["measure"] / body.measures["boundary"]["boundary"])


def furnace(body: MeshGuesses) -> Values:
    """The duration is three time constants of radiation, and one of conduction."""
    thickness = _thickness(body)
    minutes = 4.4e6 * (3 * thickness / 120 + 4 * thickness**2 / 20) / 60
    probes = landmarks(body.mesh, body.mesh.everywhere)
    return {"duration": _rounded(minutes), "shortest": _rounded(minutes / 20, 1), "probes": probes}


def _sensors(path: Path) -> dict[str, Readings]:
    """Gives the columns of a log that hold numbers, and are neither its time nor a counter."""
    sensors = {}
    with blame(str(path)):
        try:
            file = TableFile.at(path)
        except OSError as error:
            raise InputError(f"cannot be read: {error.strerror}.") from None
        for heading in file.headings():
            with suppress(InputError):
                readings = read_series(file, heading, "s")
                celsius = converted(None, readings.labels, readings.values, CaseUnits(), "unit")
                is_time = heading in ("t", *readings.time_heading.split(" and "))
                is_counter = (np.diff(readings.values) == 1).all()
                if len(readings.times) > 2 and not (is_time or is_counter):
                    sensors[heading] = replace(readings, values=celsius)
        if not sensors:
            raise InputError("has no column of readings beside a column of times.")
    return sensors


def calibration(body: MeshGuesses) -> Values:
    """Without a log, the readings are those of a body that cools so slowly that it has one temperature."""
    values: Values = {"probes": landmarks(body.mesh, body.mesh.everywhere), "ambient": 20}
    per_transfer = 7957 * 496 * _thickness(body)  # the time constant, times h
    if body.log is None:
        transfer = _rounded(0.02 / _thickness(body), 1)
        end = _rounded(per_transfer / transfer, 1)
        times = np.linspace(0, end, 9)[1:]
        points = np.column_stack([times, np.round(20 + 130 * np.exp(-times * transfer / per_transfer), 1)]).tolist()
        sensors: list[Values] = [{"name": "core", "points": points}]
        return values | {"transfer": 2 * transfer, "initial": 150, "end": end, "sensors": sensors}
    logs = _sensors(body.log)
    first, last = (np.median([log.values[end] for log in logs.values()]) for end in (0, -1))
    if last >= first:
        values["ambient"] = _rounded(last, 3)
    end = max(float(log.times[-1]) for log in logs.values())
    # A second difference of noise has six times its variance; the median sees past what is no noise.
    noise = {name: 1.48 * np.median(np.abs(np.diff(log.values, 2))) / np.sqrt(6) for name, log in logs.items()}
    sensors = [{"name": name, "sigma": _rounded(max(sigma, 0.1), 1)} for name, sigma in noise.items()]
    transfer = _rounded(2 * per_transfer / end, 1)
    return values | {"transfer": transfer, "initial": _rounded(first, 4), "end": end, "sensors": sensors}


def lifts(body: MeshGuesses) -> Values:
    """The lifts are placed from the bottom up, along the mesh's last axis."""
    mesh = body.mesh
    names = body.named("region", "lift|" + _POUR) or [
        name for name in body.named("region") if not re.search(_GROUND, name, re.IGNORECASE)
    ]
    if len(names) < 2:
        raise InputError(
            "needs a region for each lift, and two at least. Name them lift1, lift2 and so on.", source="--mesh"
        )
    labels = (body.label("region", name) for name in names)
    cores = {on: landmarks(mesh, mesh.select("stage.on", [on])).core for on in labels}
    order = sorted(cores, key=lambda on: cores[on][-1])
    return {"lifts": [{"on": on, "time": f"placed{n}", "core": cores[on]} for n, on in enumerate(order, 1)]}
