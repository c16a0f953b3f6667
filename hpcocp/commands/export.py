"""The export command: a reduced-order model of the open loop, from the schedules and series to the probes."""

import shutil
import tempfile
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from hpcocp.case.case import Case
from hpcocp.case.inputs import files_read, refuse_replacing
from hpcocp.case.load import scenario_of
from hpcocp.case.loading.parameters import key_dimensions
from hpcocp.commands.simulate import simulate
from hpcocp.commands.solve import solve
from hpcocp.control.block import ControlBlock
from hpcocp.diagnostics import Code
from hpcocp.discrete.discretisation import Discretisation
from hpcocp.discrete.problem import Problem
from hpcocp.discrete.starts import start_of
from hpcocp.errors import InputError, blame
from hpcocp.expr.arrays import Array
from hpcocp.expr.pointwise import field
from hpcocp.fem.assembly import Integrand, assemble_matrix
from hpcocp.physics.activation.clock import Numbers
from hpcocp.physics.term import Inputs, NodalFields, Point
from hpcocp.runtime.team import Team
from hpcocp.stepping.compose import recurrence_of
from hpcocp.stepping.observables import of_level
from hpcocp.stepping.stepper import Stepper
from hpcocp.store.ledger import Ledger
from hpcocp.store.restart import Restarts
from hpcocp.studies.accuracy.time_grid import first_steps
from hpcocp.studies.export import model_files
from hpcocp.studies.export.open_loop import has_linear_data, open_loop
from hpcocp.studies.export.state_space import LargeModel, reduce
from hpcocp.studies.replay import first_controls
from hpcocp.studies.run import Options
from hpcocp.units.dimensions import NUMBER, Dimension

_JUST_BEFORE = 1 - 1e-9  # of the end: a series that jumps there has not acted on the run

# A level of the open loop and its controls there. The model is linearised about it, and starts at it.
OperatingPoint = tuple[Array, Inputs]


def _first_value(case: Case, block: ControlBlock, values: Array) -> Array:
    """Gives a control at t = 0. The first of its `values` may be a mean over a step, which a ramp has left by then."""
    start = case.starts.get(block.name) or (case.parameters[block.name] if block.table.type == "parameter" else None)
    if start is None or not block.timing.stepwise:
        return values[:1]
    at_zero = np.clip(start.evaluate({"t": np.zeros((1, 1))}), block.lower[:1], block.upper[:1])
    return np.where(np.isfinite(at_zero), at_zero, values[:1])


def _series_at(case: Case, plain: Problem, numbers: Numbers, t: float) -> dict[str, Array]:
    """Gives the inputs that are no controls of the case."""
    controls = {control.name for control in case.tables.control}
    names = (block.name for block in plain.blocks if block.name not in controls)
    return {name: np.full((1, 1), case.parameters[name].finite({**numbers, "t": t})) for name in names}


def _at_the_start(problem: Problem, plain: Problem, values: Inputs, numbers: Numbers) -> OperatingPoint:
    """Gives the point at t = 0. A control that a controller drives is at its feedforward."""
    case = problem.case
    u = _series_at(case, plain, numbers, 0.0)
    for block in (block.rated_at(numbers) for block in problem.blocks):
        is_driven = block.name in case.driven
        start = start_of(case, block, case.starts.get(block.name), numbers) if is_driven else values[block.name]
        u[block.name] = _first_value(case, block, start)
    u = {block.name: u[block.name] for block in plain.blocks}
    return recurrence_of(plain.stepper, u).start(), u


def _at_the_end(problem: Problem, plain: Problem, numbers: Numbers) -> OperatingPoint:
    """Gives the point where the case's run ends, with its controllers at work."""
    case = problem.case
    if case.tables.time and case.tables.time.steps == "auto":
        problem = problem.on(first_steps(problem, first_controls, are_final=True))
    recurrence = problem.recurrence(first_controls(problem))
    last = problem.sweeps().run("state", recurrence.start(), recurrence.step)
    u = {name.removesuffix(":"): values[-1:] for name, values in recurrence.u.items()}
    u |= _series_at(case, plain, numbers, _JUST_BEFORE * plain.scheme.nodes[-1])
    fields = problem.stepper.layout.named(last, whole=True)
    layout = plain.stepper.layout
    level = np.zeros(layout.size)
    for name, values in zip(layout.names, layout.named(level, whole=True).values(), strict=True):
        # The model is at rest there, so an earlier stage of a field is that field itself.
        values[:] = fields[field(name.split()[0] if name.endswith(" before") else name).value]
    return level, {block.name: u[block.name] for block in plain.blocks}


def _entries(stepper: Stepper, names: Iterable[str]) -> Array:
    """Gives where a level has these fields, as (field, node)."""
    fields = stepper.layout.named(np.arange(stepper.layout.size), whole=True)
    return np.array([fields[field(name).value] for name in names], int)


def _large_model(plain: Problem, inputs: list[str], point: OperatingPoint, shortest: float) -> LargeModel:
    """Gives the tangent of a step at the point. Its last input is 1, and gives the step that the point itself takes.

    Its state is the temperature, the variables and the maturity. The hydration is a function of the maturity.
    """
    stepper = plain.stepper
    layout = stepper.layout
    level, u = point
    nodal = stepper.model.nodal_fields or NodalFields(slice(None))
    unknowns = [name for name in layout.unknown_names if name not in stepper.model.setting.coefficients]
    moving = _entries(stepper, [*unknowns, *nodal.rates])
    functions = [(_entries(stepper, [name])[0], of_level(layout, law)) for name, law in nodal.functions.items()]
    recurrence = recurrence_of(stepper, u)
    stepped = recurrence.step(0, level)
    # The heat of hydration is a difference over the step, so its slope needs the maturity at both ends.
    matured = level.copy()
    of_concrete = _entries(stepper, [*nodal.rates, *nodal.functions])
    matured[of_concrete] = stepped[of_concrete]
    tangent = recurrence.tangent(0, level, matured)
    unchanged = {name: np.zeros_like(values) for name, values in u.items()}

    def propagate(x: Array) -> Array:
        change = np.zeros_like(level)
        change[moving] = x
        for entries, function in functions:
            change[entries] = function.jvp(Point(level, u), Point(change, unchanged))
        return np.asarray(tangent(change, unchanged)[moving])

    gains = [tangent(np.zeros_like(level), unchanged | {name: np.ones((1, 1))}) for name in inputs]
    drift = stepped - level
    setting = stepper.model.setting
    capacities = [
        Integrand(setting.typical(capacity), patch, setting.storage_form) for capacity, patch in setting.capacities
    ]
    at_start = {name: values[0, 0] for name, values in u.items() if name in stepper.starts}
    return LargeModel(
        plain.team,
        plain.scheme.weights[0],
        plain.scheme.intervals,
        shortest,
        propagate,
        np.array([gain[moving] for gain in (*gains, drift)]),
        stepper.model.dirichlet.nodes,
        assemble_matrix(plain.space, capacities, {**setting.at_start, **at_start}),
        plain.probes.sample.matrix,
        np.array([u[name][0, 0] for name in inputs]),
        plain.probes.sample(layout.state(level)),
    )


def _dimensions(case: Case, mesh_dimension: int, inputs: list[str]) -> list[Dimension | None]:
    """Gives the inputs' dimensions. The mesh matters too: a heater's power is in W/m on a flat one."""
    keys = key_dimensions(case.document, mesh_dimension)
    controls = {entry["name"]: keys.control(entry) for entry in case.document.get("control", [])}
    return [controls.get(name) or case.dimensions.get(name) for name in inputs]


def _refuse_what_has_no_model(case: Case) -> None:
    if case.tables.time is None or case.tables.equation.type == "wave":
        raise InputError("export needs the heat equation in time, not a stationary problem or a wave.")
    if case.tables.stage:
        raise InputError("stage: a body that changes has no one model to export.")
    if not case.tables.output.probes:
        raise InputError("output.probes: they are the model's outputs, and there are none. Add some.")


def _on_chosen_mesh(team: Team, case: Case, beside: Path) -> Problem:
    """Only a run can tell which mesh is fine enough. It is made in a folder that all ranks see, and then removed."""
    tables = case.tables
    command = solve if case.unknowns and (tables.objective or tables.constraint or tables.measurement) else simulate
    team.listener.note("The mesh is open, so a run chooses it first.")
    folder = Path(team.on_root(lambda: tempfile.mkdtemp(prefix=".hpcocp-", dir=beside)))
    try:
        with team.scope():
            command(team, case, Options(folder))
            point = Restarts(team, Ledger(folder)).latest()
        assert point
        grids = Discretisation.of_point(team, case, point.record, folder)
        return Problem(team, case, replace(grids, nodes=None, safeguards=None), lean=True)
    finally:
        if team.rank == 0:
            shutil.rmtree(folder)


def export(team: Team, case: Case, path: Path, tolerance: float, overwrite: bool) -> str:
    """Writes the model, and tells what it wrote."""
    team.on_root(lambda: refuse_replacing([path], files_read(case), "Choose another name with -o."))
    team.on_root(lambda: model_files.check_path(path, overwrite))
    with blame(case.source):
        _refuse_what_has_no_model(case)
        if case.uncertain:
            team.warn(Code.NO_EFFECT, "uncertain: has no effect, as the model is that of the nominal values.")
            case = replace(scenario_of(case, case.uncertain.nominal), warnings=case.warnings, is_scenario=False)
        is_open = case.tables.has_open_mesh
        problem = _on_chosen_mesh(team, case, path.parent) if is_open else Problem(team, case, lean=True)
        values = problem.controls.unpack(first_controls(problem))
        numbers = {name: float(values[name][0, 0]) for name in case.numbers}
        with team.quietly():
            plain = Problem(team, team.on_root(lambda: open_loop(case, numbers)), body=problem.body)
        if is_linear := plain.stepper.linear or has_linear_data(plain.case):
            point = _at_the_start(problem, plain, values, numbers)
        else:
            point = _at_the_end(problem, plain, numbers)
            team.warn(
                Code.LIMITED_EXPORT,
                f"the model is linearised about its end state, and starts there, as {plain.stepper.nonlinearity}.",
            )
        inputs = [block.name for block in plain.blocks if block.table.in_time]
        large = _large_model(plain, inputs, point, problem.scheme.weights.min())
        model, error = reduce(large, tolerance)
    if error > tolerance:
        team.warn(Code.TOLERANCE_MISSED, f"--tolerance {tolerance:g} is not reached: the error is {error:.1e}.")
    end = float(plain.scheme.nodes[-1])
    starts = np.append(large.inputs, 1)
    dimensions = [*_dimensions(case, problem.mesh.dimension, inputs), NUMBER]
    named = model_files.NamedModel(model, [*inputs, "1"], starts, plain.probes.names, case, end, error, dimensions)
    if warning := team.on_root(lambda: model_files.write(named, path)):
        team.warn(Code.LIMITED_EXPORT, warning)
    full = "full" if is_linear else "full, linearised"
    return (
        f"Wrote {path}: {len(model.A)} states, from {', '.join(named.inputs)} to {', '.join(named.outputs)}.\n"
        f"Its step responses from t = 0 to {end:g} differ from the {full} model's by at most {error:.1e} "
        "of their size."
    )
