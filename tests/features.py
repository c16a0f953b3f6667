"""A small case in physical units, and the features that a user might add to it. Each changes the case in place."""

FEATURES = {}
MIX = {
    "heat": 1e8,
    "maturity": {"model": "freiesleben-hansen", "activation_energy": 33500},
    "hydration": {"model": "jonasson", "a": -1, "b": -1.4, "tau": 0.3},
}
SETTING = {"young": 3e10, "tensile_strength": 3e6, "compressive_strength": 4e7, "poisson": 0.2, "expansion": 1e-5}


def plain():
    """A block that is heated from below, and cooled at its side."""
    return {
        "parameters": {},
        "mesh": {"box": [[0, 0], [0.1, 0.1]], "cells": [4, 4], "regions": {"low": "y < 0.05", "high": "y > 0.05"}},
        "time": {"end": 1200, "steps": 8},
        "equation": {"capacity": 2.4e6, "conductivity": 20, "initial": 20},
        "boundary": [{"name": "air", "on": "xmax", "type": "robin", "transfer": 30, "ambient": 15}],
        "control": [
            {"name": "heater", "type": "flux", "on": "ymin", "varies": "time", "lower": 0, "upper": 4e4}
            | {"cost": 1e-7, "start": 8e3}
        ],
        "objective": [{"name": "ramp", "on": "low", "target": "20 + t / 30"}],
        "constraint": [],
        "output": {"probes": {"a": [0.03, 0.02], "b": [0.07, 0.08]}},
    }


def feature(*touches):
    """Two features that touch the same thing are alternatives, and are not combined."""

    def register(change):
        FEATURES[change.__name__] = (change, set(touches))

    return register


def unknown(case, name, value, spread=0.3, **keys):
    case["parameters"][name] = value
    bounds = {"lower": (1 - spread) * value, "upper": (1 + spread) * value, "reference": value, "cost": 30 / value**2}
    case["control"].append({"name": name, "type": "parameter", "varies": "none"} | bounds | keys)


@feature("shape")
def axisymmetric(case):
    case["mesh"]["axisymmetric"] = True


@feature()
def degree(case):
    case["mesh"]["degree"] = 2


@feature()
def lumped(case):
    case["equation"]["lumped"] = True


def _scheme(name):
    FEATURES[name] = (lambda case: case["time"].update(scheme=name), {"scheme"})


for _name in ("euler", "sdirk2", "pg", "cn2", "g1"):
    _scheme(_name)


@feature()
def graded(case):
    case["time"]["grading"] = "(s + s^2) / 2"


@feature()
def automatic_steps(case):
    case["time"] |= {"steps": "auto", "tolerance": 1}


@feature()
def free_end(case):
    unknown(case, "duration", 1200, 0.2)
    case["time"]["end"] = "duration"


@feature()
def recipe(case):
    unknown(case, "rise", 410)
    unknown(case, "top", 3e3)
    points = [[0, 0], ["rise", "top"], ["rise + 210", "top"], ["rise + 210", 500]]
    case["parameters"]["lamp"] = {"points": points}
    case["boundary"].append({"name": "lamp", "on": "ymax", "type": "neumann", "value": "lamp"})


@feature()
def cycle(case):
    case["boundary"].append({"name": "cycle", "on": "xmax", "type": "neumann", "value": "2e3 * (mod(t, 500) < 130)"})


@feature("conductivity")
def layers(case):
    """They meet on the diagonal from the corner."""
    case["equation"]["conductivity"] = {"along": 60, "across": 12, "follows": ["xmin", "ymin"]}


@feature("conductivity")
def unknown_layers_in_t(case):
    unknown(case, "fibres", 60)
    across = "fibres * (400 - T) / 1200"
    case["equation"]["conductivity"] = {"along": "fibres", "across": across, "follows": ["xmin", "ymin"]}


@feature()
def depth(case):
    case["mesh"]["regions"]["low"] = 'distance("ymin") < 0.05'
    case["equation"]["source"] = '5e4 * exp(-distance("ymin") / 0.08)'


@feature("conductivity")
def conductivity_in_t(case):
    case["equation"]["conductivity"] = "20 - 0.05 * T"


@feature("capacity")
def capacity_in_t(case):
    case["equation"]["capacity"] = "2.4e6 + 4e3 * T"


@feature("capacity")
def unknown_capacity(case):
    unknown(case, "c", 2.4e6)
    case["equation"]["capacity"] = {"low": "c", "high": 2e6}


@feature()
def latent_heat(case):
    case["equation"] |= {"latent_heat": 5e7, "solidus": 30, "liquidus": 50}


@feature()
def flow(case):
    case["equation"]["velocity"] = [0, 5e-5]


@feature()
def pulse(case):
    case["equation"]["source"] = "where(abs(t - 400) < 30, 2e5, 0)"


@feature()
def radiation(case):
    case["boundary"].append({"on": "ymax", "type": "radiation", "emissivity": 0.8, "ambient": 200})


@feature()
def enclosure(case):
    case["enclosure"] = [{"on": ["xmax", "ymax"], "emissivity": 0.7, "ambient": 100}]


@feature("corner")
def held(case):
    case["mesh"]["boundaries"] = {"corner": "(x > 0.099) * (y < 0.025)"}
    case["boundary"].append({"on": "corner", "type": "dirichlet", "value": "20 + t / 100"})


@feature("corner")
def dirichlet_control(case):
    case["mesh"]["boundaries"] = {"corner": "(x > 0.099) * (y < 0.025)"}
    keys = {"lower": 10, "upper": 80, "reference": 20, "cost": 0.1}
    case["control"].append({"name": "rim", "type": "dirichlet", "on": "corner", "varies": "time"} | keys)


@feature("shape")
def solid(case):
    case["mesh"] |= {"box": [[0, 0, 0], [0.1, 0.1, 0.05]], "cells": [3, 4, 1]}
    for vector in (*case["output"]["probes"].values(), case["equation"].get("velocity", [])):
        vector.append(0)


@feature()
def sheet(case):
    unknown(case, "gauge", 2e-3)
    foil = {"on": "ymin", "thickness": "gauge", "conductivity": 380, "capacity": 3.4e6}
    case["sheet"] = [*case.get("sheet", []), foil]


@feature()
def inner_sheet(case):
    foil = {"between": ["low", "high"], "thickness": 1e-3, "conductivity": "240 - T / 20", "capacity": "2.4e6 + 900*T"}
    case["sheet"] = [*case.get("sheet", []), foil]


@feature()
def interface(case):
    case["interface"] = [{"between": ["low", "high"], "transfer": 300}]


@feature("shape")
def pipe(case):
    FEATURES["solid"][0](case)
    unknown(case, "litres", 0.5)
    keys = {"diameter": 0.004, "transfer": 500, "flow": "litres / 6e4", "inlet": 12, "capacity": 4.18e6}
    case["pipe"] = [{"name": "loop", "path": [[0.04, 0.01, 0.02], [0.04, 0.09, 0.02]]} | keys]


@feature("shape")
def water(case):
    FEATURES["pipe"][0](case)
    del case["pipe"][0]["capacity"]
    case["pipe"][0] |= {"fluid": "water", "transfer": "auto", "resistance": 1e-3, "pressure": 1e6}
    case["objective"].append({"type": "integral", "of": "litres * loop.pressure_drop", "weight": 1e-4})
    case["constraint"].append({"type": "maximum", "of": "loop.pressure_drop", "limit": 2e3})


@feature("shape")
def meshed_bore(case):
    case["mesh"] |= {"box": [[0.004, 0], [0.1, 0.1]], "axisymmetric": True}
    unknown(case, "litres", 0.05)
    keys = {"diameter": 0.008, "transfer": "5e3 * litres^0.8", "flow": "litres / 6e4", "inlet": 12, "capacity": 4.18e6}
    case["pipe"] = [{"name": "loop", "wall": "xmin", "path": [[0, 0], [0, 0.1]]} | keys]


def _heater(case, name, x, y, **keys):
    path = [[x, y, 0], [x, y, 0.04]] if len(case["mesh"]["box"][0]) == 3 else [[x, y]]
    power = {"varies": "time", "lower": 0, "upper": 300, "cost": 1e-3, "start": 30}
    case["control"].append({"name": name, "type": "source", "path": path, "diameter": 0.006} | power | keys)


@feature()
def cartridge(case):
    _heater(case, "rod", 0.022, 0.031, transfer=3e3)
    case["constraint"].append({"type": "maximum", "of": "rod.sheath", "limit": 90})


@feature()
def placed_cartridge(case):
    unknown(case, "across", 0.068)
    _heater(case, "wire", "across", 0.028)


def _shaped(case, name, shape):
    keys = {"shape": shape, "normalize": True, "lower": 0, "upper": 900, "cost": 1e-5, "start": 200}
    case["control"].append({"name": name, "type": "source", "on": "low", "varies": "time"} | keys)


@feature()
def moved_shape(case):
    unknown(case, "height", 0.02)
    _shaped(case, "lamp", "exp(-((y - height) / 0.04)^2)")


@feature()
def shape_in_t(case):
    _shaped(case, "coil", "exp(-y / (0.03 + 2e-4 * T))")


@feature()
def variable(case):
    case["variable"] = [{"name": "cure", "rate": "(1 - cure) * 1e-3 * exp((T - 40) / 30)", "heat": 2e7}]
    case["objective"].append({"type": "terminal", "of": "cure", "target": 1, "weight": 1e3})


@feature("concrete")
def concrete(case):
    case["concrete"] = dict(MIX)


@feature("concrete")
def two_mixes(case):
    case["concrete"] = [MIX | {"on": "low"}, MIX | {"on": "high", "heat": 6e7}]


@feature("concrete")
def crack(case):
    case["concrete"] = MIX | {"mechanics": SETTING | {"setting": 0.05, "relaxation": "0.5 + 0.5 * exp(-age / 0.2)"}}
    case["constraint"].append({"type": "crack", "limit": 20})


@feature("stage")
def stage(case):
    case["stage"] = [{"on": "high", "at": 450}]
    case["boundary"].append({"on": "exposed", "type": "robin", "transfer": 20, "ambient": 15})


@feature("stage")
def free_stage(case):
    unknown(case, "placed", 450)
    case["stage"] = [{"on": "high", "at": "placed"}]


@feature()
def stress(case):
    case["mechanics"] = {"young": 3e10, "poisson": 0.25, "expansion": 1e-5}
    case["support"] = [{"on": ["ymin", "xmin"], "fixed": "normal"}]
    case["objective"].append({"of": "stress_xx", "on": "low", "target": 0, "weight": 1e-11})


@feature("schedule")
def segments(case):
    case["control"][0] |= {"segments": 3}


@feature("schedule")
def held_segments(case):
    case["control"][0] |= {"segments": 4, "interpolation": "hold"}


@feature("schedule")
def free_knot(case):
    unknown(case, "switch", 520, 0.1)
    case["control"][0] |= {"knots": [0, "switch", case["time"]["end"]], "start": "8e3 + 3 * t"}


@feature("schedule")
def controller(case):
    unknown(case, "kp", 200)
    case["controller"] = [
        {"drives": "heater", "probe": "a", "setpoint": "20 + t / 30", "gain": "kp", "integral_time": 900}
    ]
    case["control"][0].pop("cost")


@feature()
def rating(case):
    unknown(case, "rated", 7e3, cost=0)
    case["control"][0]["upper"] = "rated"
    case["objective"].append({"type": "value", "of": "sqrt(rated)", "weight": 0.1})


@feature()
def area(case):
    unknown(case, "width", 0.02)
    unknown(case, "depth", 0.03)
    case["constraint"].append({"type": "minimum", "of": "width * depth", "limit": 7e-4})


@feature()
def slew(case):
    case["control"][0] |= {"slew": 10}


@feature()
def smoothness(case):
    case["control"][0] |= {"smoothness": 1e-3}


@feature()
def sparsity(case):
    case["control"][0] |= {"sparsity": 1e-4}


@feature()
def energy(case):
    case["constraint"].append({"type": "energy", "controls": ["heater"], "limit": 1.1e7})


@feature()
def total(case):
    case["constraint"].append({"type": "total", "controls": ["heater"], "limit": 1.3e4})


@feature()
def source_in_space(case):
    keys = {"lower": 0, "upper": 1e5, "cost": 1e-8, "start": 2e4}
    case["control"].append({"name": "field", "type": "source", "on": "low", "varies": "space-time"} | keys)


@feature()
def initial_in_space(case):
    keys = {"lower": -10, "upper": 10, "cost": 300}
    case["control"].append({"name": "preheat", "type": "initial", "varies": "space"} | keys)


@feature("air")
def ambient_in_time(case):
    unknown(case, "room", 15, varies="time")
    case["boundary"][0]["ambient"] = "room"


@feature("air")
def transfer_in_space(case):
    unknown(case, "h", 30, varies="space", on="xmax")
    case["boundary"][0]["transfer"] = "h"


@feature()
def minimax(case):
    case["objective"].append({"type": "minimax", "on": "ymin", "target": "20 + t / 25", "weight": 10})


@feature()
def ceiling(case):
    case["constraint"].append({"type": "maximum", "limit": 75})


@feature()
def spread(case):
    case["constraint"].append({"type": "spread", "during": [300, 900], "limit": 45})


@feature()
def rate(case):
    case["constraint"].append({"type": "rate", "on": "a", "limit": 0.1})


@feature()
def integral(case):
    case["constraint"].append({"type": "integral", "on": "low", "of": "(T / 50)^2", "limit": 100})


@feature("fit")
def measurement(case):
    readings = [[130, 23], [410, 31], [700, 40], [890, 46]]
    case["measurement"] = [{"probe": "a", "sigma": 1, "points": readings}]


@feature()
def recorded_sets(case):
    case["output"] |= {"sets": ["high", "ymin"], "every": 3}


@feature("fit")
def uncertain(case):
    case["parameters"] |= {"wind": 1, "warm": 0}
    case["uncertain"] = {"wind": {"range": [0.5, 3]}, "warm": {"sigma": 1}}
    case["boundary"][0]["transfer"] = f"wind * {case['boundary'][0]['transfer']}"
    case["equation"]["initial"] = "20 + warm"


def combined(names):
    case = plain()
    for name, (change, _) in FEATURES.items():
        if name in names:
            change(case)
    return case


def are_alternatives(first, second):
    return bool(FEATURES[first][1] & FEATURES[second][1])
