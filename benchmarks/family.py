"""Seeded cases that nobody has tuned for, each beside the expert's script. All stop at optimality 1e-6.

    ./run python benchmarks/family.py SEED... [--size 0.25] [--alone] [--write FOLDER] [--set KEY=VALUE]

A seed's last digit is its kind of control, and all else is drawn. The table has the seeds 100 to 139: tune on others.
"""

import argparse
import json
import math
import random
import statistics
import tempfile
import tomllib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from measure import ROOT, Run, ours, peer, table

PUBLISHED = range(100, 140)
STOPPED_AFTER = 60  # seconds, for a script that would need longer; its ratio then counts as it stands
STAGES = {"cn1": 1, "g1": 1, "cn2": 1, "euler": 1, "sdirk2": 2, "default": 4}
GRADINGS = ["s^2", "s^1.5", "s * (1.5 - 0.5 * s)"]

Table = dict[str, Any]


def _in_time(kind: str, places: Sequence[str], upper: float) -> list[Table]:
    return [{"name": f"u_{on}", "type": kind, "on": on, "varies": "time", "upper": upper} for on in places]


def _sources(draw: random.Random) -> list[Table]:
    return _in_time("source", ["west", "middle", "east"][: draw.randint(2, 3)], 30)


def _fluxes(draw: random.Random) -> list[Table]:
    return _in_time("flux", ["xmin", "ymin", "xmax"][: draw.randint(1, 3)], 4)


def _walls(draw: random.Random) -> list[Table]:
    return _in_time(draw.choice(["dirichlet", "parameter"]), ["xmin", "xmax"][: draw.randint(1, 2)], 2.5)


def _source(varies: str) -> Callable[[random.Random], list[Table]]:
    return lambda draw: [
        {"name": "source", "type": "source", "on": draw.choice(["domain", "base"]), "varies": varies, "upper": 12}
    ]


def _flux(varies: str) -> Callable[[random.Random], list[Table]]:
    return lambda draw: [
        {"name": f"u_{on}", "type": "flux", "on": on, "varies": varies, "upper": 4}
        for on in ["ymin", "xmin"][: draw.randint(1, 2)]
    ]


def _initial(draw: random.Random) -> list[Table]:
    return [{"name": "start", "type": "initial", "varies": "space", "upper": 1.6}]


def _stationary(draw: random.Random) -> list[Table]:
    return _source("space")(draw) + _flux("space")(draw)[: draw.randint(0, 1)]


class Kind(NamedTuple):
    name: str
    controls: Callable[[random.Random], list[Table]]
    decades: tuple[float, float]  # of the cost
    sweeps: float  # about what the script takes at the middle of those decades, which sizes the mesh


ROUGH_START = Kind("an initial state: `g1`, graded, bounded, two objectives", _initial, (-5, -2), 150)
STATIONARY = Kind("stationary, in space", _stationary, (-6, -3), 300)
KINDS = [
    Kind("sources in time", _sources, (-7, -4), 150),
    Kind("fluxes in time", _fluxes, (-5, -2), 100),
    Kind("Dirichlet or ambient values in time", _walls, (-5, -2), 70),
    Kind("a source in space", _source("space"), (-7, -4), 120),
    Kind("fluxes in space", _flux("space"), (-5, -2), 100),
    Kind("a source in space and time", _source("space-time"), (-6, -3), 250),
    Kind("fluxes in space and time", _flux("space-time"), (-5, -2), 200),
    Kind("an initial state", _initial, (-5, -2), 150),
    ROUGH_START,
    STATIONARY,
]


def _cells(lengths: Sequence[float], solves: float, size: float) -> list[int]:
    """Sizes the mesh so that the script takes some ten seconds for so many `solves`."""
    # A solve and its products take about 2.5e-8 n^1.05 seconds on n nodes in 2D, and 8e-9 n^1.35 in 3D.
    seconds, power, most = (2.5e-8, 1.05, 300_000) if len(lengths) == 2 else (8e-9, 1.35, 40_000)
    nodes = size * min((10 / solves / seconds) ** (1 / power), most)
    per_length = (nodes / math.prod(lengths)) ** (1 / len(lengths))
    return [max(round(per_length * length) - 1, 4) for length in lengths]


def case(seed: int, size: float = 1.0) -> Table:
    """Draws a case: a body of two layers that loses heat at its top, and a target that the controls cannot quite reach.

    `size` multiplies the number of nodes, and changes nothing else.
    """
    draw = random.Random(seed)
    kind = KINDS[seed % len(KINDS)]

    def between(low: float, high: float) -> float:
        return round(draw.uniform(low, high), 3)

    def decades(low: float, high: float) -> float:
        return float(f"{10 ** draw.uniform(low, high):.2g}")

    lengths = [between(1, 2), 1, between(0.4, 0.8)][: draw.choice([2, 2, 3])]
    controls = kind.controls(draw)
    cost = decades(*kind.decades)
    bounded = draw.random() < 0.65 or kind is ROUGH_START
    for control in controls:
        upper = round(control.pop("upper") * between(0.7, 1.3), 3)
        control |= {"cost": cost} | ({"lower": 0, "upper": upper} if bounded else {})

    scheme = "g1" if kind is ROUGH_START else draw.choice([*STAGES, "cn1", "default"])
    end = between(0.02, 0.2) if controls[0]["type"] == "initial" else between(0.5, 1.5)
    time: Table = {"end": end, "steps": draw.choice([32, 48, 64, 96])}
    time |= {"scheme": scheme} if scheme != "default" else {}
    time |= {"grading": draw.choice(GRADINGS)} if draw.random() < 0.4 or kind is ROUGH_START else {}

    in_depth = " * cos(2 * z)" * (len(lengths) == 3)
    parameters: Table = {
        "level": f"1 + {between(0.1, 0.5)} * sin({between(2, 5)} * x) * cos({between(2, 5)} * y){in_depth}",
        "bump": f"{between(0.1, 0.4)} * cos({between(1, 4)} * x + {between(0, 3)} * y)",
    }
    target = "level + bump"
    if kind is not STATIONARY:
        rise = f"1 - exp(-{between(2, 5)} * t / {end})"
        swing = f"sin({between(3, 10)} * t / {end})"
        parameters |= {"rise": 1 if controls[0]["type"] == "initial" else rise, "swing": swing}
        target = "rise * level + swing * bump"
    body, top, final = {}, {"on": "ymax"}, {"type": "terminal"}
    choices = [[body], [{"on": "cover"}], [body, top], [top]]
    if kind is not STATIONARY:
        choices += [[final], [body, final], [final, top]]
    if controls[0]["type"] == "initial":  # to track the state at t = 0 would be to prescribe the control
        choices = [[final, top]] if kind is ROUGH_START else [[final], [final], [final, top], [final | {"on": "cover"}]]
    objectives = [own | {"target": target} for own in draw.choice(choices)]
    for second in objectives[1:]:
        second["weight"] = decades(-1.5, 0)

    boundaries = [{"on": "ymax", "type": "robin", "transfer": between(0.5, 4), "ambient": 0}]
    for control in controls:
        if control["type"] == "parameter":
            parameters[control["name"]] = 0
            boundaries += [{"on": control.pop("on"), "type": "robin", "transfer": 8, "ambient": control["name"]}]

    joint = between(0.3, 0.6) + 1e-5  # no centroid lies on it
    regions = {"base": f"y < {joint}", "cover": f"y > {joint}"}
    for name, start in {"west": 0.0501, "middle": 0.4001, "east": 0.7501}.items():
        regions[name] = f"(y < {joint}) * (x > {start * lengths[0]:.6f}) * (x < {(start + 0.2) * lengths[0]:.6f})"
    sweeps = kind.sweeps * (10 ** statistics.mean(kind.decades) / cost) ** 0.3
    factorisations = time["steps"] if "grading" in time else 1  # each takes about 50 solves
    solves = sweeps if kind is STATIONARY else sweeps * time["steps"] * STAGES[scheme] + 50 * factorisations
    return {
        "parameters": parameters,
        "mesh": {"box": [[0] * len(lengths), lengths], "cells": _cells(lengths, solves, size), "regions": regions},
        **({} if kind is STATIONARY else {"time": time}),
        "equation": {"conductivity": {"base": 1, "cover": decades(-0.7, 0.3)}},
        "boundary": boundaries,
        "control": controls,
        "objective": objectives,
        "output": {"every": 0},
    }


def _toml(value: object) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_toml(own)}" for key, own in value.items()) + " }"
    return "[" + ", ".join(map(_toml, value)) + "]" if isinstance(value, list) else json.dumps(value)


def written(seed: int, size: float, folder: Path) -> Path:
    path = folder / f"seed-{seed}.toml"
    path.write_text("".join(f"{key} = {_toml(own)}\n" for key, own in case(seed, size).items()))
    return path


def described(drawn: Table) -> str:
    control = drawn["control"][0]
    words = [f"{len(drawn['control'])} {control['type']} in {control['varies']}", f"{len(drawn['mesh']['cells'])}D"]
    if time := drawn.get("time"):
        words += [time.get("scheme", "default"), "graded" if "grading" in time else "uniform"]
    words += ["bounded" if "upper" in control else "free", f"cost {control['cost']:.0e}"]
    goals = (own.get("type", own.get("on", "body")) for own in drawn["objective"])
    return ", ".join([*words, " + ".join(goals)])


class Row(NamedTuple):
    kind: Kind
    ratio: float
    over: bool  # whether the script stopped short of the optimality
    difference: float  # of the objectives


def _script(path: Path, results: Path) -> Run:
    """The script solves the discrete problem on which hpcocp has ended, and is told its safeguards for nothing."""
    safeguards = json.dumps(tomllib.loads((results / "best.toml").read_text()).get("safeguards", {}))
    return peer("scipy", path, "--seconds", STOPPED_AFTER, "--safeguards", safeguards, script="family.py")


def measured(seed: int, size: float = 1.0, alone: bool = False, overrides: Sequence[str] = ()) -> Row | None:
    """Runs a seed and prints its row. If hpcocp runs `alone`, there is nothing to compare."""
    with tempfile.TemporaryDirectory(dir=ROOT) as folder:
        path = written(seed, size, Path(folder))
        results = Path(folder, "results")
        own = ours(path, *overrides, results=results)
        other = None if alone else _script(path, results)
    ran = "+".join(strategy["name"] for strategy in own["strategies"] if strategy["iterations"])
    guards = [name for name, taken in own["safeguards"].items() if taken]
    cells = [seed, described(case(seed, size)), f"{own['unknowns']:,} x {max(own['steps'], 1)}"]
    cells += [f"{own.seconds:.1f} s, {own['sweeps']} sweeps, {', '.join([ran, *guards])}"]
    row = None
    if other:
        difference = abs(other["objective"] / own["objective"] - 1)
        row = Row(KINDS[seed % len(KINDS)], other.seconds / own.seconds, other["optimality"] > 1e-6, difference)
        cells += [f"{other.seconds:.1f} s, {other['sweeps']} sweeps", _ratio(row), f"{difference:.0e}"]
    print(*cells, sep=" | ", flush=True)
    return row


def _ratio(row: Row) -> str:
    return f"{'over ' * row.over}{row.ratio:.1f}"


def summary(rows: Sequence[Row]) -> str:
    def line(name: str, own: Sequence[Row]) -> list[object]:
        differences = [row.difference for row in own if not row.over]
        return [
            name,
            f"{len(own)} ({sum(row.over for row in own)})",
            f"{statistics.geometric_mean(row.ratio for row in own):.1f}",
            _ratio(min(own, key=lambda row: row.ratio)),
            f"{max(differences):.0e}" if differences else "",
        ]

    lines = [line(kind.name, own) for kind in KINDS if (own := [row for row in rows if row.kind is kind])]
    headings = ["Control", "Cases (script stopped)", "Times faster", "At least", "Objectives differ by at most"]
    return table(headings, [*lines, line("All", rows)])


def family() -> str:
    return summary([row for seed in PUBLISHED if (row := measured(seed))])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("seeds", type=int, nargs="+")
    parser.add_argument("--size", type=float, default=1.0, help="multiplies the number of nodes")
    parser.add_argument("--alone", action="store_true", help="run hpcocp without the script")
    parser.add_argument("--write", type=Path, metavar="FOLDER", help="only write the case files there")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="an override for hpcocp")
    given = parser.parse_args()
    if given.write:
        given.write.mkdir(parents=True, exist_ok=True)
        for seed in given.seeds:
            drawn = case(seed, given.size)
            print(written(seed, given.size, given.write), described(drawn), drawn["mesh"]["cells"], sep=" | ")
    elif rows := [row for seed in given.seeds if (row := measured(seed, given.size, given.alone, given.set))]:
        print(f"\n{summary(rows)}")


if __name__ == "__main__":
    main()
