"""A model under a scheme: all that stays the same from one value of the controls to the next."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.fem.separated import Course
from hpcocp.physics.activation.arrivals import first_arrival
from hpcocp.physics.actuators import Action
from hpcocp.physics.model import AffinePart, Model
from hpcocp.physics.term import Inputs
from hpcocp.stepping.affine import AffineSteps
from hpcocp.stepping.nodal import NodalSteps
from hpcocp.stepping.observables import observed
from hpcocp.stepping.scheme import Scheme, course, midpoints
from hpcocp.stepping.solvers.implicit import StageSolvers
from hpcocp.stepping.solvers.stage_solver import StageSolver
from hpcocp.stepping.wrappers.feedback import ControlLoops
from hpcocp.store.table import DiskArray

if TYPE_CHECKING:
    from hpcocp.stepping.wrappers.sensors import Sensor


@dataclass(eq=False)
class Stepper:
    """Lays a model along a scheme, for a `Recurrence` to step. `starts` are those of the parameter controls.

    `outputs` are the fields that results show, and `observables` all that objectives and limits may look at. One that
    is `lean` leaves out a stress that depends on the past.
    """

    model: Model
    scheme: Scheme
    steps: int
    starts: Inputs
    loops: ControlLoops | None = None
    lean: bool = False

    def __post_init__(self) -> None:
        model, scheme, steps = self.model, self.scheme, self.steps
        self.space = model.space
        self._lifetime = self.space.team.lifetime
        self.nonlinearity = model.nonlinearity(self.starts)
        self.linear = self.nonlinearity is None  # the trajectory is an affine function of the controls
        self.implicit = model.implicit
        self.nodal = NodalSteps(model, scheme, self.starts, self.lean)
        self.stress_history = self.nodal.stress_history
        self.layout = self.nodal.layout
        first_steps = np.searchsorted(midpoints(scheme.nodes), model.setting.activation.starts)
        self.first_levels = np.append(0, first_steps[1:] + 1)  # that hold each phase's cells
        self.arrivals = {int(first_steps[arrival.phase]): arrival for arrival in model.arrivals}
        self.first_arrival = first_arrival(model.setting)

        slopes = {name: model.affine.derivative(name) for name in self.starts}
        self._slopes = {name: slope for name, slope in slopes.items() if slope.matrix_formulas or slope.data_formulas}
        self.at_start = self._tabulate(self.starts)
        self.loaders = self._actions(("source", "flux"), scheme.course_of_steps(steps, self.starts))
        self.setters = self._actions(("dirichlet",), course(scheme.boundary_times[: steps + 1], {}))
        self.starters = self._actions(("initial",), course(np.zeros(1), {}))
        self.coefficients = self._actions(("parameter",), course(np.zeros(1), {}))
        self.steers_boundary = bool(self.setters) or any(slope.boundary_values for slope in self._slopes.values())
        distinct = self._distinct_matrices(self.starts)
        self.solvers = StageSolvers(self.space, model.dirichlet, steps, distinct, scheme.stationary)

        self.earlier: dict[int, Array] = {}  # levels of the last sweep, about the step that this one is taking
        self.plain = self.nodal.idle and not (self.implicit or self.loops or self.arrivals)  # a step takes the state
        self.sensors: list[Sensor] = []  # that lag. They read observables, so they come with the goals
        # Whether a step's derivatives depend on its stages. An affine model's levels do not hold those.
        in_matrices = any(slope.matrix_formulas for slope in self._slopes.values())
        self.needs_stages = not self.linear and bool(self.implicit or self.loops or in_matrices)
        self.stage_values = (self.needs_stages and not self.implicit and len(scheme.stages) > 1) * len(scheme.stages)
        self.kept_stages: DiskArray | None = None  # X_1 to X_s as each step was last taken, once there is a disk
        self.outputs, self.observables = observed(model, self.layout, self.stress_history or model.elastic_solid)

    @cached_property
    def stage_solver(self) -> StageSolver:
        melts = bool(self.model.setting.materials.melting and not self.scheme.stationary)
        with self.space.team.lasting(self._lifetime):
            return StageSolver(self.solvers, melts)

    def tabulated(self, u: Inputs) -> tuple[AffineSteps, Mapping[str, AffineSteps]]:
        """Gives the affine terms along the steps, and their derivatives by each parameter that acts on them."""
        return self._tabulate({name: u[name] for name in self.starts}) if self._slopes else self.at_start

    def loaders_at(self, u: Inputs) -> list[Action]:
        """Gives the sources and fluxes, where these values of the parameter controls put them."""
        moved = {actuator.control.name: actuator for actuator in self.model.actuators if actuator.slopes}
        if not moved:
            return self.loaders
        moments = self.scheme.course_of_steps(self.steps, {name: u[name] for name in self.starts})
        return [moved[action.name].along(moments) if action.slopes else action for action in self.loaders]

    def _tabulate(self, parameters: Inputs) -> tuple[AffineSteps, Mapping[str, AffineSteps]]:
        def along(part: AffinePart) -> AffineSteps:
            return AffineSteps(part, self.scheme, self.steps, self.nodal.responses, parameters)

        return along(self.model.affine), {name: along(slope) for name, slope in self._slopes.items()}

    def _actions(self, types: tuple[str, ...], moments: Course) -> list[Action]:
        return [actuator.along(moments) for actuator in self.model.actuators if actuator.control.type in types]

    def _distinct_matrices(self, parameters: Inputs, nonlinear: int = 3) -> int:
        """Counts the matrices that a sweep has to factor. About `nonlinear` of them serve a nonlinear model."""
        affine = self.model.affine
        formulas = [formula for term in affine.storage for formula in term.matrix.formulas]
        formulas += [formula for term in affine.fluxes if term.assembled for formula in term.matrix_formulas]
        schedules = {name for name, values in parameters.items() if len(values) > 1}  # flat ones will not stay so
        if (self.model.nonlinear_storage or self.model.nonlinear_fluxes) and not self.model.setting.materials.melting:
            return nonlinear
        if self.model.setting.materials.melting or any(formula.symbols & schedules for formula in formulas):
            return self.steps * len(self.scheme.stages)
        signatures = [stage.signatures[stage.fractions > 0] for stage in self.at_start[0].stages]
        return len(np.unique(np.vstack(signatures), axis=0))
