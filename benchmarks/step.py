"""Prints the unknowns, and seconds: of a bare solve and product; of a forward, adjoint, wave and quadratic step."""

import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from measure import ROOT
from mpi4py import MPI

from hpcocp import load_case
from hpcocp.driver.problem import Problem
from hpcocp.runtime.team import Team

STEPS, FEWEST_ROUNDS, SECONDS = 100, 5, 20
cells = [int(word) for word in sys.argv[1:]]


def reduced(folder: str, changes: dict[str, Any]) -> Any:
    case = {
        "mesh": {"box": [[0] * len(cells), [1] * len(cells)], "cells": cells},
        "time": {"end": 1, "steps": STEPS},
        "equation": {"source": "sin(t) * x"},
        "boundary": [{"on": "xmin", "type": "dirichlet", "value": 0}],
        "control": [{"name": "u", "type": "source", "varies": "time", "cost": 1, "reference": 1}],
        "objective": [{"target": "t * y"}],
    }
    problem = Problem(Team(MPI.COMM_SELF), load_case(case, changes))
    result = problem.reduced(Path(folder))
    result.evaluate(problem.start())
    return result


def per_step(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return (time.perf_counter() - start) / STEPS


with tempfile.TemporaryDirectory(dir=ROOT) as name:
    heat, wave = reduced(name, {}), reduced(name, {"equation.type": "wave"})
    quadratic = reduced(name, {"mesh.degree": 2, "mesh.cells": [count // 2 for count in cells]})
    (solver,), (operator,) = heat.model.solvers._recent._kept.values(), heat.model.body.operator.pieces
    x, b = operator.mat.createVecs()
    start = x.duplicate()
    start.array[:] = heat.sweeps.states.read(STEPS // 2)

    def bare() -> None:
        for _ in range(STEPS):
            operator.mat.mult(start, b)
            solver._ksp.solve(b, x)

    def adjoint() -> None:
        heat.sweeps.backward(heat.functionals, heat.controls.accumulator()[1])

    contenders = [bare, heat.sweeps.forward, adjoint, wave.sweeps.forward, quadratic.sweeps.forward]
    rounds, end = [], time.perf_counter() + SECONDS
    while len(rounds) < FEWEST_ROUNDS or time.perf_counter() < end:
        rounds.append([per_step(work) for work in contenders])
    print(x.getSize(), *(min(own) for own in zip(*rounds, strict=True)))
