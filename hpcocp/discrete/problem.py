"""A case made discrete: mesh, space, model, controls and objectives."""

import copy
import tempfile
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from hpcocp.case.case import Case, keyed
from hpcocp.case.rules.construction import looks_at_stress
from hpcocp.case.schema.controls import Control
from hpcocp.case.schema.goals import AS_LIMITS, ON_CONTROLS
from hpcocp.case.schema.safeguards import ANY_GRIDS, Safeguards
from hpcocp.control.block import ControlBlock, ranges_of
from hpcocp.control.exact_loads import ExactLoads
from hpcocp.control.space import Controls
from hpcocp.control.timing import CarriedTiming, Timing
from hpcocp.diagnostics import Code
from hpcocp.discrete.discretisation import Discretisation
from hpcocp.discrete.driven_limits import driven_limits, read_at_knots
from hpcocp.discrete.goals import goals_of
from hpcocp.discrete.heaters import clearances, strides
from hpcocp.discrete.knots import acts_nonlinearly, refuse_blurred_knots
from hpcocp.discrete.site import Where, where
from hpcocp.discrete.starts import start_of, starts_of
from hpcocp.discrete.time_axis import TimeAxis
from hpcocp.errors import InputError, Mistakes, counted
from hpcocp.expr.arrays import Array
from hpcocp.expr.formula import ZERO, symbols_of
from hpcocp.fem.assembly import AtNodes, assemble_values
from hpcocp.fem.separated import Course
from hpcocp.fem.space import Space
from hpcocp.fem.vertices import VertexSet
from hpcocp.functional.swept import SweptFunctional
from hpcocp.goals.control_constraints import ControlConstraints
from hpcocp.goals.number_limits import formula_limit, order_limit
from hpcocp.goals.tracking import Tracking
from hpcocp.mesh.build import build_mesh
from hpcocp.mesh.mesh import Patch
from hpcocp.mesh.phases import Phases
from hpcocp.mesh.sources.drawing import Drawing
from hpcocp.mesh.sources.made import MadeMesh
from hpcocp.output.recorders.probes import Probes
from hpcocp.output.recorders.recorder import Watched
from hpcocp.output.results import Results
from hpcocp.physics.activation.activation import Activation
from hpcocp.physics.checks import plausibility
from hpcocp.physics.checks.layers import refuse_lost_layers
from hpcocp.physics.checks.millimetres import refuse_millimetres
from hpcocp.physics.checks.sampled_data import refuse_missed_layers
from hpcocp.physics.checks.thick_sheets import refuse_thick_sheets, refuse_thickened_sheets
from hpcocp.physics.checks.uniqueness import refuse_floating_pieces
from hpcocp.physics.interfaces import Interfaces
from hpcocp.physics.model import IMPLICIT, Model
from hpcocp.physics.setting import OfMesh, Setting
from hpcocp.runtime.team import Team
from hpcocp.stepping.compose import recurrence_of
from hpcocp.stepping.loop import check_options
from hpcocp.stepping.recurrence import Recurrence
from hpcocp.stepping.scheme import Scheme, course
from hpcocp.stepping.solution import Solution
from hpcocp.stepping.stepper import Stepper
from hpcocp.stepping.sweeps import Sweeps
from hpcocp.stepping.wrappers.feedback import ControlLoop, ControlLoops
from hpcocp.store.folder import Folder
from hpcocp.store.trajectory import Scratch


class Body:
    """The mesh and its space, which serve every time grid of a case."""

    def __init__(
        self, team: Team, case: Case, discretisation: Discretisation, regions: dict[str, Array] | None = None
    ) -> None:
        """`regions` take the place of the mesh's own of these names."""
        for warning in case.warnings_of_run:
            team.warn(*warning)
        check_options(team)
        self.mesh = build_mesh(team, case, discretisation.source, discretisation.refinements, discretisation.degree)
        self.mesh.sets["region"] |= regions or {}
        self.phases = Phases(self.mesh, case)
        self.interfaces = Interfaces(self.mesh, case.tables.interface)
        self.mesh.view_from_options()
        self.space = Space(self.mesh, discretisation.degree)
        self.keeping: dict[Hashable, Any] = {}

    def for_scenario(self, case: Case) -> "Body":
        """Gives the same mesh and space for a case that has other data, without what was made of these."""
        body = copy.copy(self)
        body.interfaces = self.interfaces.with_data(case.tables.interface)
        body.keeping = {key: kept for key, kept in self.keeping.items() if isinstance(key, OfMesh)}
        return body

    @contextmanager
    def on_trial(self, anew: bool = False) -> Iterator[None]:
        """What the block's problems add to the body is destroyed with them, so the body must not keep that.

        Problems of another case start `anew`, without what it has kept.
        """
        kept = dict(self.keeping)
        if anew:
            self.keeping.clear()
        try:
            with self.space.team.scope():
                yield
        finally:
            self.keeping.clear()
            self.keeping.update(kept)


class Problem:
    """A case on a discretisation. Whatever is wrong with it shows here, before anything is solved or written.

    Its own `discretisation` has the nodes that it takes, and safeguards only if they were found for these grids.
    `blocks` are all controls, and `controls` those that no controller drives.
    If it may be `lean`, it leaves out a stress that depends on the past, unless a goal looks at that.
    A `body` and an `axis` that were built for the same grids are shared.
    A scenario that has more steps than the nominal problem keeps its controls on that one's `coarser` scheme.
    """

    def __init__(
        self,
        team: Team,
        case: Case,
        discretisation: Discretisation | None = None,
        body: Body | None = None,
        axis: TimeAxis | None = None,
        lean: bool = False,
        coarser: Scheme | None = None,
    ) -> None:
        self.team = team
        self.coarser = coarser
        self.case = case
        tables = case.tables
        grids = discretisation or Discretisation.of(team, case)
        self.body = body or Body(team, case, grids)
        self.mesh = self.body.mesh
        self.space = self.body.space
        self.axis = axis or TimeAxis(case, self.space, grids.nodes, grids.doublings)
        self.clock = self.axis.clock
        self.scheme = self.axis.scheme()
        self.safeguards = self._fitting(grids.safeguards)
        self.discretisation = replace(
            grids,
            nodes=None if self.scheme.stationary else self.scheme.nodes,
            safeguards=self.safeguards if self.safeguards.entries else None,
        )
        if self.safeguards.damped:
            self.scheme = self.axis.scheme(self.safeguards.damped)
        if tables.time and tables.time.given("scheme") and self.scheme.name != tables.time.scheme:
            team.warn(
                Code.NO_EFFECT, f"time.scheme: has no effect, as {tables.solver.method} has its own elements in time."
            )
        in_formulas = [self._block(c) for c in case.unknowns if c.type == "parameter" and not c.is_field]
        of_data = Controls(team, in_formulas, case.numbers, case.moving_times)
        parameters = of_data.inputs(of_data.pack(starts_of(case, in_formulas, case.starts)))
        times = course(self.scheme.coefficient_times, parameters)
        setting, places = self._lay_out(replace(case, tables=self.axis.tables), times)
        model = self._checked_model(setting, places)
        self.blocks = self._all_blocks(model, in_formulas)
        lean = lean and model.solid_grows and not looks_at_stress(setting.tables)
        self.stepper = Stepper(model, self.scheme, self._steps(), parameters, self._loops(setting), lean)
        mistakes = Mistakes()
        self.objectives, on_fields = goals_of(case, self.stepper, self.probes, places, mistakes)
        with mistakes.catch():
            self.state_constraints = [*driven_limits(self.stepper, self.blocks), *on_fields]
        for formula in filter(None, (setting.tables.exact.state, setting.tables.exact.adjoint)):
            with mistakes.catch():
                for t in self.scheme.nodes[[0, -1]]:
                    assemble_values(self.space, [AtNodes(formula, slice(None))], {"t": t})
        mistakes.raise_any()
        unknowns = [block for block in self.blocks if block.name not in case.driven]
        moving = case.moving_times | symbols_of(time for recipe in case.recipes for time in recipe.times)
        values = (goal.weight * goal.of for goal in tables.objective if goal.type == "value")
        value = sum((formula for formula in values if formula.symbols <= case.numbers.keys()), ZERO)
        self.controls = Controls(team, unknowns, case.numbers, moving, read_at_knots(self.stepper, unknowns), value)
        self.control_constraints = self._control_constraints()

    def _control_constraints(self) -> ControlConstraints:
        case = self.case
        limits = [entry for entry in keyed("constraint", case.tables.constraint) if case.is_on_controls(entry[1])]
        shared = [(key, table) for key, table in limits if table.type in ON_CONTROLS]
        on_numbers = [formula_limit(key, table, case.numbers) for key, table in limits if case.is_on_numbers(table)]
        on_numbers += clearances(self.stepper.model)
        on_numbers += [order_limit(recipe, self.clock.nominal_edges[-1]) for recipe in case.recipes]
        return ControlConstraints(self.controls, shared, on_numbers, self.clock, case.seconds_per_unit)

    @property
    def coarser_steps(self) -> Array | None:
        """Tells in which step of the `coarser` scheme each of its own lies."""
        return self.coarser.steps_of(self.scheme.nodes) if self.coarser else None

    def _fitting(self, safeguards: Safeguards | None) -> Safeguards:
        """Gives these if they were found for the problem's grids, and else ones that do nothing."""
        grids = f"{self.space.total} unknowns of degree {self.space.degree}, {self.scheme.name}"
        grids += f" in {self.scheme.intervals} steps" * (not self.scheme.stationary)
        grids += ", not lumped" * (self.case.tables.equation.lumped is False)
        if safeguards is None or safeguards.grids not in (grids, ANY_GRIDS):
            return Safeguards.of({"grids": grids})
        if safeguards.damped and self.scheme.name != "sdirk42":
            raise InputError(f"safeguards.damped: {self.scheme.name} has no damped steps. Remove [safeguards].")
        if safeguards.lumped and self.space.degree > 1:
            raise InputError("safeguards.lumped: needs mesh.degree = 1. Remove [safeguards].")
        return safeguards.changed(grids=grids)

    def on(self, grids: Discretisation, lean: bool = True) -> "Problem":
        """Makes the same case discrete on other grids. What has not changed is not built again."""
        body = self.body if grids.has_space_of(self.discretisation) else None
        axis = self.axis if body and grids.has_nodes_of(self.discretisation) else None
        return Problem(self.team, self.case, grids, body, axis, lean)

    def _block(self, control: Control, vertices: VertexSet | None = None) -> ControlBlock:
        if self.coarser and control in self.axis.tied_to_steps:
            timing: Timing = CarriedTiming(control, self.coarser, self.scheme, self.clock, self.case.numbers)
        else:
            timing = Timing(control, self.scheme, self.clock, self.case.numbers)
        linear = any(objective.type in AS_LIMITS for objective in self.case.tables.objective)
        ranges = ranges_of([c for c in self.case.unknowns if c.name in self.case.numbers]) if control.ratings else {}
        return ControlBlock(self.team, control, timing, vertices, linear, ranges)

    def _all_blocks(self, model: Model, known: Sequence[ControlBlock]) -> list[ControlBlock]:
        blocks = {block.name: block for block in known}
        mistakes = Mistakes()
        vertices = {actuator.control.name: actuator.vertices for actuator in model.actuators}
        for control in self.case.tables.control:
            with mistakes.catch():
                blocks[control.name] = blocks.get(control.name) or self._block(control, vertices.get(control.name))
        mistakes.raise_any()
        for name, stride in strides(model).items():
            if name in blocks:
                blocks[name].stride = stride
        return [blocks[control.name] for control in self.case.tables.control]

    def _loops(self, setting: Setting) -> ControlLoops | None:
        loops = []
        for table in setting.tables.controller:
            (block,) = (block for block in self.blocks if block.name == table.drives)
            ahead = start_of(self.case, block, self.case.starts.get(block.name), self.case.numbers)
            probe = self.probes.sample.matrix[[self.probes.names.index(table.probe)]]
            if setting.activation.of_rows(probe)[0]:
                raise InputError(f"controller of {block.name}: its probe must be there from the start, not in a stage.")
            loops.append(ControlLoop(table, block.table, probe, np.broadcast_to(ahead, block.shape)[:, 0], block.times))
        return ControlLoops(self.team, loops, self.scheme, self.clock.stretch) if loops else None

    def _lay_out(self, case: Case, times: Course) -> tuple[Setting, dict[str, Where]]:
        """Finds every set and point that the case names, and gives those of objectives and constraints by key."""
        tables = case.tables
        mistakes = Mistakes()
        places = {}
        body = self.body
        activation = Activation(self.space, body.phases, self.clock)
        setting = Setting(
            self.space,
            case,
            body.interfaces,
            mistakes,
            times,
            body.keeping,
            activation,
            self.axis.events,
            self.safeguards,
            self.scheme.nodes,
        )
        for key, goal in (*keyed("objective", tables.objective), *keyed("constraint", tables.constraint)):
            with mistakes.catch():
                places[key] = where(setting, list(tables.output.probes), key, goal)
        with mistakes.catch():
            self.probes = Probes(self.space, tables.output.probes)
        with mistakes.catch():
            self.sets = {name: self.mesh.select("output.sets", [name]) for name in tables.output.sets or ()}
        mistakes.raise_any()
        return setting, places

    def _checked_model(self, setting: Setting, places: dict[str, Where]) -> Model:
        tables = self.case.tables
        weights = [(objective.weight, places[key]) for key, objective in keyed("objective", tables.objective)]
        plausibility.check_signs(setting, [(weight, on) for weight, on in weights if isinstance(on, Patch)])
        refuse_lost_layers(setting)
        refuse_missed_layers(setting, places)
        refuse_millimetres(self.case, setting)
        refuse_thick_sheets(setting)
        model = Model(setting)
        if model.implicit and self.scheme.staggered:
            raise InputError(f"time.scheme: {self.scheme.name} cannot handle {IMPLICIT}. Leave the scheme out.")
        if self.scheme.stationary:
            refuse_floating_pieces(model)
        return model

    def _steps(self) -> int:
        """The last half step of pg serves a terminal objective alone."""
        if not self.scheme.staggered:
            return len(self.scheme.weights)
        if all(objective.type != "terminal" for objective in self.case.tables.objective):
            return self.scheme.intervals
        self.team.warn(
            Code.AGAINST_ADVICE,
            "time.scheme: pg reaches the end time by an explicit half step, which rough data blow up on a fine mesh. "
            "For a terminal objective, cn1 is safer.",
        )
        return self.scheme.intervals + 1

    def start(self, default: bool = False, given: Mapping[str, Array] | None = None) -> Array:
        """Gives the case's starts, or those by `default`. Values that are `given` by name replace them."""
        values = starts_of(self.case, self.controls.blocks, {} if default else self.case.starts)
        return self.controls.clip(self.controls.pack(values | dict(given or {})))

    @cached_property
    def applied_controls(self) -> Controls:
        """Gives the `controls` as the steps take them, which time.loads may ask to integrate exactly."""
        controls = self.controls
        if self.case.tables.time and self.case.tables.time.loads == "exact":
            return ExactLoads(self.team, controls.blocks, controls.defaults, controls.moving)
        return controls

    def recurrence(self, u: Array) -> Recurrence:
        """Gives the steps under the controls `u`."""
        return recurrence_of(self.stepper, self.applied_controls.inputs(u))

    def sweeps(self, scratch: Path | None = None) -> Sweeps:
        """Gives the sweeps over the steps, which keep their trajectories in this folder, or the temporary one."""
        return Sweeps(self.stepper, Scratch(self.team, scratch or Path(tempfile.gettempdir())))

    def reduced(self, scratch: Path | None = None, nodal: bool = False, constrained: bool = False) -> SweptFunctional:
        """`nodal` overrides exact loads. Unless `constrained`, it leaves out constraints, minimax and spread."""
        controls = self.controls if nodal else self.applied_controls
        constraints = (self.state_constraints, self.control_constraints) if constrained else ((), None)
        return SweptFunctional(controls, self.sweeps(scratch), self.objectives, *constraints)

    def results(
        self, solution: Solution, folder: Folder | None, offsets: Array | None = None, taking: Recurrence | None = None
    ) -> Results:
        """Gives the results of a solution, with no step recorded yet. Without a `folder` they write no files.

        The recurrence that is `taking` the steps as they are recorded spares the heat balance their inner stages.
        """
        u = self.controls.pack(solution.controls)
        numbers = self.controls.numbers(u)
        true_nodes = self.clock.true_times(self.scheme.nodes, numbers)
        for block in self.controls.blocks:
            if block.timing.has_knots and acts_nonlinearly(self.case.tables, block.table):
                refuse_blurred_knots(block, solution.controls[block.name][:, 0], numbers, true_nodes)
        if folder:
            refuse_thickened_sheets(self.stepper.model.setting, solution.controls)
        watched = Watched(
            self.space,
            taking or recurrence_of(self.stepper, self.controls.inputs(u)),
            self.probes,
            self.sets,
            [objective for objective in self.objectives if isinstance(objective, Tracking)],
            self.state_constraints,
            self.control_constraints.at(u) if self.control_constraints else None,
            true_nodes,
        )
        ratings = {name: float(solution.controls[name][0, 0]) for block in self.blocks for name in block.ratings}
        blocks = [block.smoothed(solution.smoothness.get(block.name), None).rated_at(ratings) for block in self.blocks]
        grids, table = self.discretisation, self.case.tables.mesh
        is_open_box = table.box and self.case.tables.has_open_mesh
        is_made = is_open_box or isinstance(grids.source, MadeMesh | Drawing) or grids.refinements != table.refine
        return Results(self.case, watched, blocks, solution, folder, offsets, grids.source if is_made else None)

    def summary(self) -> dict[str, Any]:
        """Gives what summary.json says of the grids."""
        return {
            "unknowns": self.space.total,
            "steps": self.scheme.intervals,
            "dimension": self.mesh.dimension,
            "axisymmetric": self.mesh.axisymmetric,
            "scale": self.mesh.scale,
            "scheme": self.scheme.name,
            "damped_steps": len(self.scheme.damped),
            "safeguards": self.safeguards.summary,
        }

    def describe(self) -> str:
        steps = "stationary" if self.scheme.stationary else f"{self.scheme.intervals:,} steps of {self.scheme.name}"
        damped = f" ({len(self.scheme.damped):,} damped)" if self.scheme.damped else ""
        return f"{self.space.total:,} unknowns, {steps}{damped}, {counted(self.team.size, 'rank')}"
