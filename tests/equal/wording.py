"""The same case in other words. Each function takes a case, a source of chance and a folder for files."""

import copy
import random
from pathlib import Path

from equal.twins import Case, Twins, entries, replaced, slots

KELVIN = 273.15
DATA = {
    "equation": ("capacity", "conductivity", "source", "initial", "latent_heat"),
    "boundary": ("value", "transfer", "ambient", "emissivity"),
    "interface": ("transfer",),
    "sheet": ("conductivity", "capacity"),
    "pipe": ("transfer", "inlet"),
    "enclosure": ("ambient",),
    "controller": ("setpoint",),
    "variable": ("rate",),
}
IN_TIME = ("source", "value", "transfer", "ambient", "inlet", "setpoint")
TEMPERATURES = {
    "equation": ("initial", "solidus", "liquidus"),
    "boundary": ("ambient",),
    "pipe": ("inlet",),
    "enclosure": ("ambient",),
    "controller": ("setpoint",),
    "mechanics": ("reference", "expansion_from"),
}
OWN_NAMES = ["low", "high", "corner", "air", "spray", "heater", "ramp", "loop", "cure", "kp", "litres", "room", "rim"]
# A user may well choose the words that the keys have.
KEY_WORDS = ["inlet", "source", "ambient", "value", "transfer", "initial", "flow", "target", "start", "capacity"]
KEY_WORDS += ["conductivity", "setpoint", "emissivity"]
SPELLINGS = {
    "where(abs(t - 400) < 30, 2e5, 0)": [
        "2e5 * (t > 370) * (t < 430)",
        "where((x < 1) * (370 <= t < 430), 2e5, 0)",
        "2e5 * ((t > 370) - (t > 430))",
        "20 * where((t - 400)^2 < 900, 100, 0)^2",
        {"points": [[0, 0], [370, 2e5], [430, 0]], "interpolation": "hold"},
    ],
    "where(520 < t < 710, 400, 5)": [
        "5 + 395 * (abs(t - 615) < 95)",
        "max(5, 400 * (t >= 520) * (t <= 710))",
        "where(t < 520, 5, where(t < 710, 400, 5))",
        {"points": [[0, 5], [520, 400], [710, 5]], "interpolation": "hold"},
    ],
    "where(t < 660, 12, 35)": [
        "35 - 23 * (t < 660)",
        "sqrt(where(t / 60 > 11, 1225, 144))",
        {"points": [[0, 12], [660, 35]], "interpolation": "hold"},
    ],
    "2e3 * (mod(t, 500) < 130)": [
        "2e3 * (floor(t / 500) - floor((t - 130) / 500))",
        "2e3 * ((t < 130) + (500 <= t < 630) + (1000 <= t < 1130))",
        {"points": [[0, 2e3], [130, 0]], "interpolation": "hold", "repeat": 500},
        {"points": [[70, 0], [440, 2e3]], "interpolation": "hold", "repeat": 500, "delay": 60},
    ],
    "20 - 0.05 * T": ["(400 - T) / 20", {"points": [[-100, 25], [300, 5]], "of": "T"}],
    "2.4e6 + 4e3 * T": ["4e3 * (T + 600)", {"points": [[-100, 2e6], [400, 4e6]], "of": "T"}],
    "20 + t / 100": ["(2000 + t) / 100", {"points": [[0, 20], [2000, 40]]}],
}


def renamed(case: Case, chance: random.Random, folder: Path) -> Twins:
    words = dict(zip(OWN_NAMES, chance.sample(KEY_WORDS, len(OWN_NAMES)), strict=True))
    return Twins(case, replaced(case, words, keys=True), column=lambda heading: replaced(heading, words))


def respelled(case: Case, chance: random.Random, folder: Path) -> Twins:
    """Writes each datum in another way."""
    twin = copy.deepcopy(case)
    for index, (entry, key) in enumerate(slots(twin, DATA)):
        datum = entry[key]
        ways = [f"2 * ({datum}) - ({datum})", f"sqrt(({datum})^2)" if key != "rate" else f"-(-({datum}))", datum]
        if key in IN_TIME:
            ways += [f"where(t < 1e5, {datum}, 0)", f"({datum}) * (t + 1) / (1 + t)"]
        if key in ("capacity", "conductivity", "source", "initial", "value", "latent_heat"):
            ways += [f"where(x < 1, {datum}, 1)"]
        way = chance.choice(SPELLINGS.get(datum, ways))
        if isinstance(way, dict) or way == datum:
            twin["parameters"][f"datum{index}"], way = way, f"datum{index}"
        entry[key] = way
    return Twins(case, twin)


def controlled(case: Case, chance: random.Random, folder: Path) -> Twins:
    """Declares three of the data to be controls, which start at their values."""
    twin = copy.deepcopy(case)
    numbers = [(entry, key) for entry, key in slots(twin, DATA) if not isinstance(entry[key], str)]
    for index, (entry, key) in enumerate(chance.sample(numbers, 3)):
        name, varies = f"number{index}", chance.choice(["none", "time"]) if key in IN_TIME else "none"
        twin["parameters"][name], entry[key] = entry[key], name
        twin["control"].append({"name": name, "type": "parameter", "varies": varies})
    return Twins(case, twin)


def in_kelvin(case: Case, chance: random.Random, folder: Path) -> Twins:
    twin = replaced(case, {"T": f"(T - {KELVIN})"})
    twin["equation"]["temperature_unit"] = "K"
    places = list(slots(twin, TEMPERATURES))
    places += [(entry, "value") for entry in twin["boundary"] if entry["type"] == "dirichlet"]
    places += [(entry, "target") for entry in twin["objective"] if "target" in entry and "of" not in entry]
    bounds = [entry for entry in twin["constraint"] if entry["type"] in ("maximum", "minimum")]
    places += [(entry, "limit") for entry in bounds if "of" not in entry or entry["of"].endswith(".sheath")]
    places += [(reading, 1) for entry in entries(twin, "measurement") for reading in entry["points"]]
    held = [entry for entry in twin["control"] if entry["type"] == "dirichlet"]
    places += [(entry, key) for entry in held for key in ("lower", "upper", "reference")]
    for entry, key in places:
        entry[key] = f"{KELVIN} + ({entry[key]})" if isinstance(entry[key], str) else KELVIN + entry[key]
    return Twins(case, twin, warmer=KELVIN)
