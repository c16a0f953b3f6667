"""The place command: where sensors best determine the uncertain parameters, before the trial."""

import itertools
import math
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from hpcocp.case.case import Case
from hpcocp.case.load import load_case, scenario_of
from hpcocp.case.readout import Readout
from hpcocp.commands.simulate import simulate
from hpcocp.diagnostics import Code, Diagnostic
from hpcocp.discrete.discretisation import Discretisation
from hpcocp.discrete.problem import Body, Problem
from hpcocp.errors import InputError, Interrupted, RunError, TooCoarse, blame, counted, quoted
from hpcocp.expr.arrays import Array
from hpcocp.output.files.summary import plain
from hpcocp.runtime.team import Silence, Team
from hpcocp.store.ledger import Ledger
from hpcocp.store.restart import Restarts
from hpcocp.studies.accuracy.safeguarding import carried_safeguards
from hpcocp.studies.placement.design import Design, Trial, design_on
from hpcocp.studies.run import Options
from hpcocp.units.dimensions import DIFFERENCE, LENGTH, TIME, Dimension
from hpcocp.units.quantity import read_quantity

Amount = float | str  # a number in the case's units, or a text such as "5 mm"

_MOST_SENSORS = 1000
_FEWEST_NODES = {1: 200, 2: 1000, 3: 1000}  # of an open mesh, by dimension. Accuracy alone may need far fewer


def _in_case_units(case: Case, option: str, given: Amount, dimension: Dimension, may_be_zero: bool = False) -> float:
    try:
        value = float(given)
    except ValueError:
        try:
            if (written := read_quantity(str(given))) is None:
                raise InputError(f"{quoted(given)} is no number, with or without a unit.") from None
            value = case.units.to_case(written.args[0].value, written.value.unit, dimension)
        except InputError as error:
            raise InputError(f"{option}: {error}") from None
    if not (0 < value < math.inf or (may_be_zero and value == 0)):
        raise InputError(f"{option}: must be {'0 or more' if may_be_zero else 'above 0'}, and finite.")
    return value


def trial_of(
    case: Case, sensors: int, sigma: Amount, on: Sequence[str], apart: Amount | None, every: Amount | None
) -> Trial:
    """Checks the options, and converts their units."""
    if not case.uncertain:
        raise InputError(
            "uncertain: the case has no such table, so the sensors have nothing to determine. Name the parameters "
            "there, as in h = { range = [8, 12] }.",
            source=case.source,
        )
    if not isinstance(sensors, Integral) or not 1 <= sensors <= _MOST_SENSORS:
        raise InputError(f"--sensors: must be a whole number from 1 to {_MOST_SENSORS:,}.")
    if every is not None and not case.tables.time:
        raise InputError("--every: a stationary case has one reading of each sensor. Leave it out.")
    return Trial(
        int(sensors),
        _in_case_units(case, "--sigma", sigma, DIFFERENCE),
        on,
        None if apart is None else _in_case_units(case, "--apart", apart, LENGTH, may_be_zero=True),
        None if every is None else _in_case_units(case, "--every", every, TIME),
    )


class _ProgressAlone(Silence):
    """The listener of a simulation within the command. It shows the steps, and stops when the command is to."""

    def __init__(self, team: Team) -> None:
        self._team = team

    @property
    def stop_requested(self) -> bool:  # type: ignore[override]
        return self._team.is_asked_to_stop

    def step(self, *progress: Any, **keywords: Any) -> None:
        self._team.listener.step(*progress)


@contextmanager
def _temporary_folder(team: Team) -> Iterator[Path]:
    """All ranks must see it, and each host may have a temporary folder of its own."""
    parent = "." if team.several_hosts else None
    folder = Path(team.on_root(lambda: tempfile.mkdtemp(prefix=".hpcocp-", dir=parent)))
    try:
        with team.scope():
            yield folder
        team.agree()
    finally:
        if team.rank == 0:
            shutil.rmtree(folder)


def _refuse_unknown_sets(team: Team, case: Case, names: Sequence[str]) -> None:
    """A simulation may take long. A first mesh that is too coarse for its own sets cannot tell yet."""
    with suppress(TooCoarse), team.scope(), team.quietly():
        mesh = Body(team, case, Discretisation.of(team, case)).mesh
        for name in names:
            mesh.select("--on", [name])


def _probes(case: Case, points: Array) -> dict[str, list[float]]:
    """Names the points as no probe of the case is named."""
    names = (name for number in itertools.count(1) if (name := f"tc{number}") not in case.tables.output.probes)
    return dict(zip(names, points.tolist(), strict=False))


def _simulated(team: Team, case: Case, points: Array, folder: Path, scratch: Path) -> tuple[Problem, list[Diagnostic]]:
    """Gives the case on the grids of a simulation at the centre, which has probes at these points; and its warnings."""
    distribution = case.uncertain
    assert distribution
    keys: dict[str, Any] = {f"output.probes.{name}": point for name, point in _probes(case, points).items()}
    keys |= {"output.every": 0, "output.accuracy": False}
    centre = team.on_root(lambda: load_case(scenario_of(case, distribution.values(np.zeros(len(distribution)))), keys))
    inner = Team(team.comm, _ProgressAlone(team))
    with inner.scope():
        simulate(inner, centre, Options(folder, scratch=scratch))
    point = Restarts(team, Ledger(folder)).latest()
    assert point
    with team.quietly():
        problem = Problem(team, case, Discretisation.of_point(team, case, point.record, folder), lean=True)
        while case.tables.has_open_mesh and problem.space.total < _FEWEST_NODES[problem.mesh.dimension]:
            finer = problem.discretisation.refined()
            problem = problem.on(replace(finer, safeguards=carried_safeguards(problem, finer)))
    return problem, inner.diagnostics


def _on_fine_grids(team: Team, case: Case, trial: Trial, scratch: Path | None, most_rounds: int = 3) -> Design:
    """Open grids are accurate only at the probes. So they are chosen again for the sensors, until those stay put."""
    points = np.zeros((0, 0))
    for _ in range(most_rounds):
        with _temporary_folder(team) as folder:
            problem, warnings = _simulated(team, case, points, folder, scratch or folder)
            team.units = Readout(case.document, problem.mesh.dimension, problem.mesh.axisymmetric)
            design = design_on(problem, trial, scratch or folder)
        if not (case.tables.has_open_mesh or case.tables.has_open_steps):
            break
        if len(points) and np.linalg.norm(design.points[:, None] - points, axis=2).min(axis=1).max() <= design.apart:
            break
        points = design.points
    for warning in (*case.warnings, *warnings):
        team.warn(*warning)
    return design


def place(team: Team, case: Case, trial: Trial, scratch: Path | None = None) -> dict[str, Any]:
    """Gives what --json prints, in the case's own units."""
    distribution = case.uncertain
    assert distribution
    case = replace(case, simulated=True)
    team.units = Readout(case.document)
    try:
        with blame(case.source):
            if trial.on:
                _refuse_unknown_sets(team, case, trial.on)
            design = _on_fine_grids(team, case, trial, scratch)
    except Interrupted:
        raise RunError("stopped on request, before the sensors were placed.") from None
    if logs := len(case.tables.measurement):
        text = f"the design is for a new trial, and does not count the case's {counted(logs, 'measurement')}."
        team.warn(Code.NO_EFFECT, f"measurement: {text}")
    for name, reason in design.undetermined.items():
        team.warn(Code.POOR_FIT, f"uncertain.{name}: will not be determined, as {reason}.")
    names = distribution.names
    priors = zip(distribution.centres, distribution.widths, distribution.is_range, strict=True)
    findings = {
        "points": design.points,
        "names": list(_probes(case, design.points)),
        "sigma": dict(zip(names, design.sigmas, strict=True)),
        "correlations": {
            name: dict(zip(names, row, strict=True)) for name, row in zip(names, design.correlations, strict=True)
        },
        "undetermined": design.undetermined,
        "prior": {
            name: {"centre": centre} | ({"range": [centre - width, centre + width]} if is_range else {"sigma": width})
            for name, (centre, width, is_range) in zip(names, priors, strict=True)
        },
        "noise": trial.sigma,
        "every": design.every,
        "readings": design.readings,
        "apart": design.apart,
        "not_counted": list(case.tables.output.probes),
        "warnings": team.warnings,
    }
    return dict(plain(findings))
