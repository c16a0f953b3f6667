"""Prints the seconds of a forward run and of a gradient and the peak memory: STEPS time|platen|pier."""

import resource
import sys
import time
from collections.abc import Callable

from measure import ROOT
from mpi4py import MPI

from hpcocp import ReducedObjective, load_case

steps, kind = int(sys.argv[1]), sys.argv[2]
concrete = {
    "mesh": {"box": [[-0.6, 0, 0], [0.6, 6, 3]], "cells": [12, 24, 18], "regions": {"wall": 1}},
    "equation.initial": 26,
    "boundary": [{"on": "boundary", "type": "robin", "transfer": 5, "ambient": "air"}],
    "parameters.inlet": 12,
    "pipe.loop.inlet": "inlet",
    "control": [
        {"name": "precooling", "type": "initial", "varies": "none", "cost": 1},
        *({"name": name, "type": "parameter", "varies": "time", "cost": 1} for name in ("litres", "inlet")),
    ],
    "objective": [{"target": 30}, {"of": "hydration", "target": 0.5}],
}

case, changes = {
    "time": ("wall", concrete),
    "platen": (
        "platen",
        {f"control.{name}.start": watts for name, watts in zip("abcd", (1500, 2400, 2400, 900), strict=True)},
    ),
    "pier": (
        "pier",
        {"constraint": [], "objective": [{"of": "stress_ratio", "on": "face", "target": 0}]},
    ),
}[kind]


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


with ReducedObjective(load_case(ROOT / f"jobs/{case}.toml", changes | {"time.steps": steps}), MPI.COMM_SELF) as f:
    ramp = 1 - 0.03 * f.weights.cumsum() / f.weights.sum()  # so that a schedule differs from step to step
    f.value(f.start)  # factors the matrix
    forward, gradient = seconds(lambda: f.value(f.start * ramp)), seconds(lambda: f.gradient(f.start * ramp**2))
print(forward, gradient, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
