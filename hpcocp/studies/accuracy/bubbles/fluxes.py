"""F(x) - B u of a case in one step, at degree 1 and at degree 2. The latter has no matrix for its conduction."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from hpcocp.discrete.problem import Problem
from hpcocp.errors import Mistakes
from hpcocp.expr.arrays import Array, Operator
from hpcocp.expr.formula import ONE, Formula
from hpcocp.expr.windows import evaluate_in_step
from hpcocp.fem.assembly import Integrand
from hpcocp.fem.element import quadrature
from hpcocp.fem.space import Space
from hpcocp.mesh import geometry
from hpcocp.mesh.mesh import Patch
from hpcocp.physics.activation.activation import Activation
from hpcocp.physics.actuators import Actuator
from hpcocp.physics.heat.conduction import conduction
from hpcocp.physics.materials import Tensor, entries
from hpcocp.physics.model import FLUXES, sorted_fluxes
from hpcocp.physics.setting import Setting
from hpcocp.physics.term import Affine, Inflow, Inputs, Point, Term, row
from hpcocp.runtime.matrix import Matrix, apply
from hpcocp.studies.accuracy.bubbles.edges import Edges

_CHUNK = 2048  # cells, whose values at all points stay in the cache


class _Cells(NamedTuple):
    """Some cells of one material, with the cell as the last axis. They conduct while they are `there`."""

    patch: Patch
    conductivity: Tensor
    there: Formula
    nodes: Array  # (node, cell)
    metric: Array  # (coordinate, coordinate, point, cell): grad l_i . k grad l_j / trace of k. One point may serve all.
    weights: Array  # (point, cell): the quadrature's, times that trace


class Conduction:
    """Multiplies by the stiffness matrix cell by cell. Assembled, it would take more memory than the whole run."""

    def __init__(self, setting: Setting) -> None:
        self._setting = setting
        self._space = space = setting.space
        self._dimension = dimension = space.mesh.dimension
        self._points, self._shares = quadrature(dimension, 2)
        self._slopes = np.ascontiguousarray(space.element.derivatives(self._points).swapaxes(0, 1))
        self._chunks = [
            _Cells(patch, conductivity, there, space.nodes_of(patch).T.copy(), np.zeros(0), np.zeros(0))
            for conductivity, region in setting.materials.conductivity
            for part, there in setting.activation.parts(Integrand(ONE, region))
            for patch in part.patch.chunks(_CHUNK)
        ]
        tensors = [conductivity for conductivity, _ in setting.materials.conductivity]
        changes = any(k.changing_symbols for tensor in tensors for k in entries(tensor))
        self._is_fixed = not changes and setting.activation.count == 1
        self.diagonal: Array | None = None

    def freeze(self, at: Point) -> None:
        """Takes the conductivities at this point."""
        if self._is_fixed and self.diagonal is not None:
            return
        space, names = self._space, self._setting.fields
        fields = dict(zip(names, map(space.with_ghosts, np.split(at.x, len(names))), strict=True))
        squares = np.einsum("kqa,lqa->aqkl", self._slopes, self._slopes).reshape(self._slopes.shape[2], -1)
        diagonal = np.zeros(space.local_size)
        with space.team.together():
            for index, cells in enumerate(self._chunks):
                self._chunks[index] = cells = self._frozen(cells, fields, at)
                factors = (cells.weights[:, None, None] * np.moveaxis(cells.metric, 2, 0)).reshape(squares.shape[1], -1)
                np.add.at(diagonal, cells.nodes.ravel(), (squares @ factors).ravel())
        self.diagonal = space.accumulate(diagonal)

    def _frozen(self, cells: _Cells, fields: dict[str, Array], at: Point) -> _Cells:
        mesh, dimension = self._space.mesh, self._dimension
        corners = mesh.corners(cells.patch)
        weights = mesh.weights(cells.patch, self._points, self._shares, corners)
        basis = self._space.element.values(self._points)

        def at_points(formula: Formula) -> Array:
            variables = at.when | at.numbers(formula.symbols & {*at.u})
            variables |= mesh.variables(formula.space_symbols, cells.patch, self._points)
            variables |= {name: (basis @ fields[name][cells.nodes]).T for name in formula.symbols & {*fields}}
            return np.broadcast_to(evaluate_in_step(formula, variables, {}), weights.shape)

        gradients = geometry.gradients(corners)
        fluxes = gradients[:, None]
        trace, *_ = values = [at_points(k) for k in entries(cells.conductivity)]
        if len(values) > 1:
            trace = np.sum(values[:: dimension + 1], axis=0)
            shapes = np.moveaxis(values / trace, 0, 2).reshape(*weights.shape, dimension, dimension)
            # The mean of a matrix that turns within a cell would conduct across its layers.
            turns = any(k.space_symbols for k in entries(cells.conductivity))
            fluxes = fluxes @ (shapes if turns else shapes.mean(axis=1, keepdims=True))
        metric = np.einsum("cki,cqli->klqc", gradients, fluxes, order="C")
        return cells._replace(metric=metric, weights=(weights * trace * at_points(cells.there)).T.copy())

    def __matmul__(self, x: Array) -> Array:
        local = self._space.with_ghosts(x)
        total = np.zeros(len(local))
        slopes = self._slopes.reshape(-1, self._slopes.shape[2])
        for cells in self._chunks:
            along = (slopes @ local.take(cells.nodes)).reshape(self._dimension, *cells.weights.shape)
            fluxes = np.einsum("klqc,lqc->kqc", cells.metric, along)
            fluxes *= cells.weights
            np.add.at(total, cells.nodes.ravel(), (slopes.T @ fluxes.reshape(len(slopes), -1)).ravel())
        return self._space.accumulate(total)


class Fluxes:
    """F - B u with these terms. A step of one stage takes its mean, and any other its value at the end.

    A source that is a control in space is left out, at both degrees alike.
    """

    def __init__(
        self, problem: Problem, u: Inputs, affine: Sequence[Affine], terms: Sequence[Term], loads: Sequence[Actuator]
    ) -> None:
        self._scheme = scheme = problem.scheme
        self._u = u
        self._terms = terms
        steps = problem.stepper.steps
        parameters = {name: u[name] for name in problem.stepper.starts}
        self._evaluations = scheme.stages[0] if len(scheme.stages) == 1 else scheme.stages[-1][-1:]
        weights = np.array([np.sum(list(each.weights.values()), axis=0) for each in self._evaluations])
        self._shares = weights / weights.sum(axis=0)
        courses = [scheme.course_of(evaluation, steps, parameters) for evaluation in self._evaluations]
        self._timelines = [[term.along(course) for term in affine] for course in courses]
        self._loaders = [actuator.along(scheme.course_of_steps(steps, parameters)) for actuator in loads]

    def point(self, m: int, x: Array, evaluation: int = -1) -> Point:
        return self._scheme.point(x, self._u, m, self._evaluations[evaluation].data_times[m])

    def value(self, m: int, x: Array, size: int, controls: Inputs) -> Array:
        """The state is the first `size` of the unknowns x."""
        total = np.zeros(size)
        for index, (share, timelines) in enumerate(zip(self._shares[:, m], self._timelines, strict=True)):
            for timeline in timelines:
                total += apply(timeline.matrix(m, share), x[:size])
                for coefficient, piece in timeline.load(m, share):
                    total -= coefficient * piece
            for term in self._terms:
                total += share * term.value(self.point(m, x, index))
        for action in self._loaders:
            action.apply_B(total, m, controls[action.name], -1.0)
        return total

    def linearised(self, m: int, x: Array, size: int) -> tuple[Operator, Array]:
        """Gives the derivative by the state, and its diagonal as far as it is assembled."""
        matrices = [term for timeline in self._timelines[-1] for term in timeline.matrix(m, 1.0)]
        jacobians = [term.linearised(self.point(m, x)) for term in self._terms]
        weights = np.zeros((2, size))
        weights[0] = sum(scale * matrix.diagonal for scale, matrix in matrices if isinstance(matrix, Matrix))
        for jacobian in jacobians:
            jacobian.add_weights(np.pad(np.ones(size), (0, len(x) - size)), 1.0, weights)

        def product(change: Array) -> Array:
            changes = (jacobian.jvp(np.pad(change, (0, len(x) - size)), None) for jacobian in jacobians)
            return np.asarray(sum(changes, apply(matrices, change)))

        return product, np.abs(weights[0])


def _loading(actuators: Sequence[Actuator]) -> Iterator[Actuator]:
    return (each for each in actuators if each.control.type == "flux" or (each.is_load and not each.vertices))


class BothDegrees:
    """The fluxes of a problem of degree 1, and those of its case at degree 2, whose `setting` it has."""

    def __init__(self, problem: Problem, u: Inputs, edges: Edges) -> None:
        model, body, space = problem.stepper.model, problem.body, edges.quadratic
        self._u = u
        self._edges = edges
        self.setting = setting = _on(space, problem)
        given = [term for physics in FLUXES if physics is not conduction for term in physics(setting)]
        _, affine, terms = sorted_fluxes(setting, [term for term in given if not isinstance(term, Inflow)])
        linear = list(_loading(model.actuators))
        self._actuators = [(actuator, Actuator(setting, actuator.control)) for actuator in linear]
        self._linear = Fluxes(problem, u, model.affine.fluxes, model.nonlinear_fluxes, linear)
        self._quadratic = Fluxes(problem, u, affine, terms, [finer for _, finer in self._actuators])
        self._conduction = Conduction(setting)
        self._size = body.space.size

    def _unknowns(self, x: Array, bubbles: Array) -> Array:
        """The variables stay linear."""
        state, *others = map(self._edges.extended, np.split(x, len(self.setting.fields)))
        return np.concatenate([state + bubbles, *others])

    def _controls(self, m: int) -> dict[str, Array]:
        rows = {}
        for linear, finer in self._actuators:
            rows[finer.control.name] = values = row(self._u[finer.control.name], m)
            if linear.vertices and finer.vertices:
                rows[finer.control.name] = self._edges.extended(linear.vertices.extended(values))[finer.vertices.nodes]
        return rows

    def residual(self, m: int, x: Array, bubbles: Array) -> Array:
        """Gives F - B u at degree 2, for the unknowns x of degree 1 with these bubbles."""
        unknowns, size = self._unknowns(x, bubbles), len(bubbles)
        self._conduction.freeze(self._quadratic.point(m, unknowns))
        return self._conduction @ unknowns[:size] + self._quadratic.value(m, unknowns, size, self._controls(m))

    def defect(self, m: int, x: Array, bubbles: Array) -> Array:
        """Gives what the equation of degree 1 lacks of that."""
        own = self._linear.value(m, x, self._size, {name: row(values, m) for name, values in self._u.items()})
        return self._edges.restricted(self.residual(m, x, bubbles)) - own

    def linearised(self, m: int, x: Array, bubbles: Array) -> tuple[Operator, Array]:
        """Gives the derivative of the last `residual` at fixed conductivities, with its diagonal."""
        product, diagonal = self._quadratic.linearised(m, self._unknowns(x, bubbles), len(bubbles))
        conducted = self._conduction
        return lambda change: conducted @ change + product(change), diagonal + cast(Array, conducted.diagonal)


def _on(space: Space, problem: Problem) -> Setting:
    own, body = problem.stepper.model.setting, problem.body
    case = replace(problem.case, tables=own.tables)
    activation = Activation(space, body.phases, problem.clock)
    return Setting(
        space, case, body.interfaces, Mistakes(), own.course, {}, activation, own.events, own.safeguards, own.nodes
    )
