"""Calibration: how often the intervals hold the truth, the time beside finite differences, and that of long logs."""

import json
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import tomli_w
from measure import ROOT, Run, ours, paired, table, timed
from scipy import sparse
from scipy.integrate import solve_ivp

# jobs/spray.toml: the truth behind its synthetic log.
TRUTH = {"film": 600.0, "peak": 6000.0, "wetted": 1500.0}
DEPTHS = {"tc1": 0.002, "tc2": 0.008, "tc3": 0.018}
TIMES = np.arange(1, 121) * 1.0
SIGMA = 0.5


def spray_readings() -> np.ndarray:
    """By finite volumes about 401 nodes, and SciPy's BDF. As (time, sensor)."""
    x = np.linspace(0, 0.02, 401)
    capacities = 7900 * 520 * np.diff(np.concatenate([x[:1], (x[:-1] + x[1:]) / 2, x[-1:]]))
    curve = ([20, 100, 300, 550, 900], [TRUTH["wetted"], TRUTH["wetted"], TRUTH["peak"], TRUTH["film"], TRUTH["film"]])

    def rates(t: float, y: np.ndarray) -> np.ndarray:
        fluxes = np.concatenate([[np.interp(y[0], *curve) * (20 - y[0])], -20 * np.diff(y) / x[1], [0]])
        return -np.diff(fluxes) / capacities

    pattern = sparse.diags([1.0, 1.0, 1.0], [-1, 0, 1], (401, 401))
    found = solve_ivp(rates, (0, 120), np.full(401, 850.0), "BDF", TIMES, jac_sparsity=pattern, rtol=1e-9, atol=1e-7)
    return np.array([np.interp(list(DEPTHS.values()), x, level) for level in found.y.T])


def write_log(path: Path, exact: np.ndarray, seed: int, times: np.ndarray = TIMES, form: str = "%.2f") -> None:
    noisy = exact + np.random.default_rng(seed).normal(0, SIGMA, exact.shape)
    heading = "# Synthetic: made by benchmarks/calibration_tables.py\ntime," + ",".join(DEPTHS)
    np.savetxt(path, np.column_stack([times, noisy]), form, ",", header=heading, comments="")


def _slab_readings(k: float, h: float, times: np.ndarray = TIMES) -> np.ndarray:
    """The same slab under a constant transfer, by its Fourier series."""
    from scipy.optimize import brentq

    roots = np.array(
        [brentq(lambda z: z * np.sin(z) - h * 0.02 / k * np.cos(z), n * np.pi, (n + 0.5) * np.pi) for n in range(60)]
    )
    shares = 4 * np.sin(roots) / (2 * roots + np.sin(2 * roots))
    shapes = np.cos(np.outer(roots, 1 - np.array(list(DEPTHS.values())) / 0.02))
    return 20 + 830 * (shares * np.exp(-np.outer(times, roots**2) * k / (7900 * 520 * 0.02**2))) @ shapes


def coverage(logs: int = 200) -> str:
    from mpi4py import MPI

    import hpcocp

    warnings.simplefilter("ignore")
    truth = {"k": 20.0, "h": 1500.0}
    exact, held = _slab_readings(**truth), []
    controls = [{"name": name, "type": "parameter", "varies": "none", "lower": 1} for name in truth]
    changes = {"parameters": {"k": 25, "h": 1000}, "equation.conductivity": "k", "control": controls, "output.every": 0}
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "log.csv")
        for seed in range(logs):
            write_log(log, exact, seed)
            case = hpcocp.load_case(
                ROOT / "jobs/spray.toml", changes | {f"measurement.{i}.file": log for i in range(3)}
            )
            case = hpcocp.load_case(case, {"output.accuracy": False})
            found = hpcocp.solve(case, MPI.COMM_SELF, output=Path(folder, "out"), overwrite=True).summary["controls"]
            held.append(
                [abs(found[name]["value"] - value) < 1.96 * found[name]["sigma"] for name, value in truth.items()]
            )
    rows = [
        [name, f"{truth[name]:g}", f"{share:.1%}"] for name, share in zip(truth, np.mean(held, axis=0), strict=True)
    ]
    return table(["Unknown", "Truth", f"Within its 95 % interval, of {logs} logs"], rows)


def long_log() -> str:
    """Two numbers of that slab from one sensor, with results and report."""
    case = {
        "parameters": {"k": 25, "h": 1000},
        "mesh": {"box": [[0], [0.02]], "cells": [20]},
        "time": {"end": 120, "steps": 100},
        "equation": {"density": 7900, "specific_heat": 520, "conductivity": "k", "initial": 850},
        "boundary": [{"on": "xmin", "type": "robin", "transfer": "h", "ambient": 20}],
        "control": [{"name": name, "type": "parameter", "varies": "none", "lower": 1} for name in "kh"],
        "measurement": [{"probe": "tc3", "file": "log.csv", "sigma": SIGMA}],
        "output": {"probes": {"tc3": [DEPTHS["tc3"]]}},
    }

    def fitted(rows: int) -> Run:
        with tempfile.TemporaryDirectory(dir=ROOT) as folder:
            times = np.arange(1, rows + 1) * 120 / rows
            write_log(Path(folder, "log.csv"), _slab_readings(20, 1500, times), 0, times, "%.4f")
            (path := Path(folder, "rod.toml")).write_text(tomli_w.dumps(case))
            run = ours(path, results=Path(folder, "out"))
            seconds, _ = timed([sys.executable, "-m", "hpcocp", "report", Path(folder, "out")])
        return Run(run.seconds + seconds, run.report | {"solve": run.seconds})

    sizes = (500, 50_000)
    runs = paired(*(partial(fitted, rows) for rows in sizes))
    lines = [
        [
            f"{rows:,}",
            run["sweeps"],
            f"{run['solve']:.1f} s",
            f"{run.seconds:.1f} s",
            f"{run.seconds / runs[0].seconds:.2f}",
        ]
        for rows, run in zip(sizes, runs, strict=True)
    ]
    return table(["Rows", "Sweeps", "`solve`", "With `report`", "Ratio"], lines)


def _block(values: dict[str, float]) -> dict:
    regions = {f"q{n}": f"(x {'<>'[n % 2]} 0.05) * (y {'<>'[n // 2]} 0.05)" for n in range(4)}
    faces = ("xmin", "xmax", "ymin", "ymax", "zmax")
    corners = [[x, y, z] for x in (0.01, 0.09) for y in (0.02, 0.085) for z in (0.01, 0.095)]
    return {
        "parameters": values,
        "mesh": {"box": [[0, 0, 0], [0.1, 0.1, 0.1]], "cells": [36, 36, 36], "regions": regions},
        "time": {"end": 600, "steps": 40},
        "equation": {"capacity": 3.8e6, "conductivity": {name: f"k{name}" for name in regions}, "initial": 300},
        "boundary": [{"on": face, "type": "robin", "transfer": f"h{face}", "ambient": 20} for face in faces]
        + [{"on": "zmin", "type": "neumann", "value": "flux"}],
        "output": {"every": 0, "probes": {f"s{n}": point for n, point in enumerate(corners)}},
    }


_TRUE = {
    "kq0": 20.0,
    "kq1": 35,
    "kq2": 50,
    "kq3": 28,
    "hxmin": 300,
    "hxmax": 900,
    "hymin": 150,
    "hymax": 500,
    "hzmax": 700,
    "flux": 8e4,
}
_GUESS = {name: {"k": 30.0, "h": 400.0, "f": 5e4}[name[0]] for name in _TRUE}


def _simulated(values: dict[str, float]) -> np.ndarray:
    from mpi4py import MPI

    import hpcocp

    with tempfile.TemporaryDirectory() as folder:
        columns = hpcocp.simulate(_block(values), MPI.COMM_SELF, output=folder).table("probes")
    return np.column_stack(list(columns.values()))[1:]


def _by_finite_differences(log: str) -> None:
    """In logarithms, which suit it best, and to the same relative gain of 1e-5."""
    from scipy.optimize import least_squares

    readings = np.loadtxt(log, delimiter=",", skiprows=1)[:, 1:]
    runs = []

    def residuals(logarithms: np.ndarray) -> np.ndarray:
        runs.append(1)
        return ((_simulated(dict(zip(_GUESS, np.exp(logarithms), strict=True)))[:, 1:] - readings) / SIGMA).ravel()

    found = least_squares(residuals, np.log(list(_GUESS.values())), diff_step=1e-6, ftol=1e-5)
    sigmas = np.sqrt(np.diag(np.linalg.inv(found.jac.T @ found.jac))) * np.exp(found.x)
    print(json.dumps({"objective": found.cost, "sweeps": len(runs), "sigmas": sigmas.tolist()}))


def calibration() -> str:
    with tempfile.TemporaryDirectory(dir=ROOT) as folder:
        log, path = Path(folder, "log.csv"), Path(folder, "block.toml")
        timed([sys.executable, __file__, "log", log])
        case = _block(_GUESS)
        case["control"] = [{"name": name, "type": "parameter", "varies": "none", "lower": 1} for name in _GUESS]
        case["measurement"] = [{"probe": name, "file": log.name, "sigma": SIGMA} for name in case["output"]["probes"]]
        path.write_text(tomli_w.dumps(case))

        def other() -> Run:
            seconds, output = timed([sys.executable, __file__, "fit", log])
            return Run(seconds, json.loads(output.splitlines()[-1]))

        own, peer = paired(partial(ours, path), other, budget=100)
    differ = max(
        abs(found["sigma"] / sigma - 1) for found, sigma in zip(own["controls"].values(), peer["sigmas"], strict=True)
    )
    row = [
        f"{own.seconds:.0f} s, {own['sweeps']} sweeps",
        f"{peer.seconds:.0f} s, {peer['sweeps']} runs",
        f"{peer.seconds / own.seconds:.1f}",
    ]
    return table(
        ["hpcocp", "`least_squares`", "Times faster", "Objectives differ by", "Sigmas differ by"],
        [[*row, f"{abs(own['objective'] / peer['objective'] - 1):.0e}", f"{differ:.1%}"]],
    )


if __name__ == "__main__":
    verb, name = sys.argv[1:]
    if verb == "spray":
        write_log(Path(name), spray_readings(), seed=1)
    elif verb == "log":
        rows = _simulated(_TRUE)
        rows[:, 1:] += np.random.default_rng(0).normal(0, SIGMA, rows[:, 1:].shape)
        np.savetxt(name, rows, "%.3f", ",", header="t," + ",".join(f"s{n}" for n in range(8)), comments="")
    else:
        _by_finite_differences(name)
