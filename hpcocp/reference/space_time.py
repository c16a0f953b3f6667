"""The optimality system as one equation for the state, of second order in time and fourth in space (Flaig, 5.23).

The state equation gives the control from the state, so the objective becomes a least-squares problem in the state
alone. Its normal equations are that equation's Galerkin form. The boundary conditions are imposed on the basis.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hpcocp.case.case import Case, formulas, keyed
from hpcocp.errors import InputError
from hpcocp.expr.arrays import Array
from hpcocp.expr.calculus import derivative
from hpcocp.expr.formula import COMPARISONS, COORDINATES, FIELD, WRAPS, Formula
from hpcocp.fem.hermite import HermiteSpace, Rule
from hpcocp.fem.space import Space
from hpcocp.functional.reduced import ReducedFunctional
from hpcocp.functional.structure import structure_of
from hpcocp.goals.places import Nodes
from hpcocp.mesh.mesh import Patch
from hpcocp.physics.materials import ByCell
from hpcocp.physics.setting import Setting
from hpcocp.runtime.matrix import Matrix, from_entries
from hpcocp.runtime.policy import Workload
from hpcocp.runtime.solver import LinearSolver
from hpcocp.stepping.scheme import Scheme
from hpcocp.stepping.solution import Path, Solution

_PASSES = 3  # of iterative refinement, since the matrix's condition number grows as h^-4


@dataclass(frozen=True)
class Outcome:
    """The result of a method that solves at once."""

    solution: Solution
    terms: dict[str, float]
    optimality: float  # the residual of the normal equations, relative to their right-hand side
    gain: float  # what one more refinement would take off the objective
    unknowns: int


@dataclass(frozen=True)
class _Quadratic:
    """Sums weights * (price * v + curvature/2 * (v - target)^2) over a rule's points, for v = basis . y + shift."""

    name: str
    basis: Array
    weights: Array
    target: Array
    curvature: Array
    price: Array | float = 0.0
    shift: Array | float = 0.0

    def of(self, local: Array) -> Array:
        return np.asarray(np.einsum("cmpqa,cma->cmpq", self.basis, local) + self.shift)


def _smooth(layout: ByCell[Formula], x: str) -> Formula:
    """Hermite elements have a continuous slope, so the data that they differentiate must be smooth."""
    (formula, _), *others = layout
    formula = formula if isinstance(formula, Formula) else formula[0][0]
    if others or any(node.operation in (*COMPARISONS, *WRAPS) and x in node.symbols for node in formula.nodes()):
        raise InputError(
            f"{formula.key}: space-time needs this to be one smooth formula. Use space-time-mixed or newton."
        )
    return formula


class _LeastSquares:
    """The objective as a function of the state's coefficients."""

    def __init__(self, case: Case, setting: Setting, scheme: Scheme, reduced: ReducedFunctional) -> None:
        assert case.tables.time
        self._case = case
        self._reduced = reduced
        self._setting = setting
        self._scheme = scheme
        mesh = setting.space.mesh
        has_fields = any(name.startswith(FIELD) for formula in formulas(case.tables) for name in formula.symbols)
        if mesh.dimension != 1 or has_fields:
            raise InputError(
                "solver.method: space-time needs a 1D mesh and no distances or fields from files. Use space-time-mixed."
            )
        self.space = HermiteSpace(Space(mesh), scheme.nodes, case.tables.time.degree)
        self._x = COORDINATES[self.space.axis]
        self._control = case.tables.control[0]
        self._conductivity = _smooth(self._setting.materials.conductivity, self._x)  # type: ignore[arg-type]
        self.terms = [self.control_term(self.space.rule()), *self._objective_terms()]

    def _by_region(self, rule: Rule, layout: ByCell[Formula]) -> Array:
        values = np.zeros(rule.weights.shape)
        for formula, patch in layout:
            values[patch.members] = rule.of(formula)[patch.members]
        return values

    def control_term(self, rule: Rule) -> _Quadratic:
        materials = self._setting.materials
        control = self._control
        capacity = self._by_region(rule, materials.capacity)
        shape = rule.of(control.shape)
        if self.space.team.any(shape == 0):
            raise InputError(f"{control.shape.key}: space-time needs a shape that is nowhere 0. Use newton.")
        drift = -rule.of(derivative(self._conductivity, self._x))
        if materials.velocity:
            drift += capacity * self._by_region(rule, materials.velocity.mapped(lambda velocity: velocity[0]))
        factors = {
            (0, 1): capacity / self._case.seconds_per_unit,
            (1, 0): drift,
            (2, 0): -rule.of(self._conductivity),
            (0, 0): self._by_region(rule, materials.reaction),
        }
        basis = np.asarray(sum((factor / shape)[..., None] * rule.basis(*orders) for orders, factor in factors.items()))
        reference, cost, price = map(rule.of, (control.reference, control.cost, control.price))
        shift = -self._by_region(rule, materials.source) / shape
        return _Quadratic(f"control.{control.name}", basis, rule.weights, reference, cost, price, shift)

    def _objective_terms(self) -> Iterator[_Quadratic]:
        tables = keyed("objective", self._case.tables.objective)
        for (key, table), functional in zip(tables, structure_of(self._reduced).trackings, strict=True):
            assert isinstance(functional.place, Nodes)
            at_ends = functional.place.patch.kind == "boundary"
            terminal = table.type == "terminal"
            # Facet f of a cell is the end that lies opposite corner f.
            rule = self.space.rule(np.array([1.0, 0.0]) if at_ends else None, np.ones(1) if terminal else None)
            inside = np.zeros((len(rule.weights), 1, 2 if at_ends else 1, 1))
            inside.reshape(-1)[functional.place.patch.members] = 1
            weights = rule.weights * inside
            weights[:, : -1 if terminal else 0] = 0
            yield _Quadratic(key, rule.basis(), weights, rule.of(table.target), rule.of(table.weight))

    def _at_vertices(self, formula: Formula, vertices: Array | slice, times: Array) -> Array:
        place = {name: values[vertices, None] for name, values in self.space.vertices.at_nodes.items()}
        with self.space.team.together():
            return np.broadcast_to(formula.finite(place | {"t": times}), (len(place["x"]), len(times)))

    def admissible(self) -> tuple[Array, Matrix]:
        """The states that meet the initial and boundary conditions are given + matrix z."""
        space = self.space
        mesh = self._setting.space.mesh
        times = self.space.times
        given = np.zeros(space.shape)
        unknown = np.ones(space.shape)
        slope_per_value = np.zeros(space.shape[::2])
        exterior = Patch("boundary", mesh.part.exterior)
        ends = mesh.corners(exterior)[:, 0, 0]
        outward = np.zeros(space.vertices.local_size)
        centres = mesh.corners(Patch("region", exterior.members // 2)).mean(axis=1)[:, 0]
        outward[space.vertices.nodes_of(exterior)[:, 0]] = np.sign(ends - centres)
        outward = space.vertices.accumulate(outward)
        unknown[outward != 0, 1] = 0
        for condition in sorted(self._setting.conditions, key=lambda c: c.table.type == "dirichlet"):
            table = condition.table
            nodes = space.vertices.owned_nodes(condition.patch)
            if table.type == "dirichlet":
                given[nodes, 0] = self._at_vertices(table.value, nodes, times)
                given[nodes, 1] = 0
                unknown[nodes, 0] = 0
                unknown[nodes, 1] = 1
                slope_per_value[nodes] = 0
                continue
            if space.team.any(outward[nodes] == 0):
                raise InputError(f"{condition.key}.on: space-time takes a flux only at an end of the rod. Use newton.")
            per_flux = outward[nodes, None] / self._at_vertices(self._conductivity, nodes, times)
            given[nodes, 1] += per_flux * self._at_vertices(table.value + table.transfer * table.ambient, nodes, times)
            slope_per_value[nodes] -= per_flux * self._at_vertices(table.transfer, nodes, times)
        initial = _smooth(self._setting.materials.initial, self._x)
        for index, formula in enumerate((initial, derivative(initial, self._x))):
            given[:, index, :1] = self._at_vertices(formula, slice(None), times[:1])
        unknown[:, :, 0] = slope_per_value[:, 0] = 0
        rows = (space.vertices.start * 2 * len(times) + np.arange(given.size)).reshape(space.shape)
        entries = (np.append(rows, rows[:, 1]), np.append(rows, rows[:, 0]), np.append(unknown, slope_per_value))
        return given.ravel(), Matrix(space.team, from_entries(space.team, (given.size,) * 2, *entries), symmetric=False)

    def hessian(self) -> Matrix:
        unknowns = self.space.unknowns(self.space.vertices.global_index)
        size = int(np.prod(self.space.shape))
        local = sum(
            np.einsum("cmpq,cmpqa,cmpqb->cmab", t.weights * t.curvature, t.basis, t.basis, optimize=True)
            for t in self.terms
        )
        rows, columns = np.broadcast_arrays(unknowns[..., :, None], unknowns[..., None, :])
        mat = from_entries(self.space.team, (size, size), rows.ravel(), columns.ravel(), np.ravel(local))
        return Matrix(self.space.team, mat, symmetric=True)

    def gradient(self, y: Array) -> Array:
        space = self.space
        local = self.space.local(y)
        parts = sum(
            np.einsum("cmpq,cmpqa->cma", t.weights * (t.curvature * (t.of(local) - t.target) + t.price), t.basis)
            for t in self.terms
        )
        shape = (space.vertices.local_size, 2 * len(space.times))
        unknowns = space.unknowns(np.arange(shape[0]))
        by_vertex = np.bincount(unknowns.ravel(), np.ravel(parts), shape[0] * shape[1]).reshape(shape)
        return np.column_stack([space.vertices.accumulate(np.array(column, float)) for column in by_vertex.T]).ravel()

    def values(self, y: Array) -> dict[str, float]:
        local = self.space.local(y)
        terms = {}
        for term in (*self.terms[1:], self.terms[0]):
            value = term.of(local)
            density = term.curvature * (value - term.target) ** 2 / 2 + term.price * value
            terms[term.name] = self.space.team.sum(np.sum(term.weights * density))
        return terms

    def solution(self, y: Array) -> Solution:
        """Moves to cubic Lagrange elements, which hold the state exactly. Control and adjoint are averaged."""
        cubic = self._setting.space
        space = self.space
        local = self.space.local(y)
        scheme = self._scheme
        fractions = cubic.element.lattice[:, 1] / 3
        degree = (len(space.times) - 1) // scheme.intervals

        def at_nodes(values: Array) -> Array:
            """Averages from (cell, node of the cell, time) to (time, node)."""
            nodes = cubic.cell_nodes.ravel()
            rows = [np.ones(len(nodes)), *values.reshape(len(nodes), values.shape[2]).T]
            count, *sums = (cubic.accumulate(np.bincount(nodes, row, cubic.local_size).astype(float)) for row in rows)
            return np.array(sums) / count

        state = np.einsum("cmpqa,cma->cpmq", space.rule(fractions, np.arange(degree + 1) / degree).basis(), local)
        before_end = state[..., :-1].reshape(len(state), 4, len(space.times) - 1)
        levels = at_nodes(np.concatenate([before_end, state[:, :, -1:, -1]], axis=2))
        term = self.control_term(rule := space.rule(fractions, np.array([0.5])))
        u = term.of(local)
        p = -(term.curvature * (u - term.target) + term.price) / rule.of(self._control.shape)
        (block,) = self._reduced.controls.blocks
        assert block.vertices
        controls = {block.name: at_nodes(u[..., 0].swapaxes(1, 2))[:, block.vertices.nodes]}
        adjoint = Path(scheme.load_times, at_nodes(p[..., 0].swapaxes(1, 2)).__getitem__, scheme.nodes[-1])
        path = Path(space.times, levels.__getitem__, scheme.nodes[-1], degree)
        return Solution(path, None, adjoint, controls, controls, self._seminorms(local))

    def _seminorms(self, local: Array) -> dict[str, float]:
        if not (exact := self._case.tables.exact.state):
            return {}
        rule = self.space.rule()

        def error(formula: Formula, *orders: int) -> float:
            gap = np.einsum("cmpqa,cma->cmpq", rule.basis(*orders), local) - rule.of(formula)
            return float(self.space.team.sum(np.sum(rule.weights * gap**2)) ** 0.5)

        curvature = derivative(derivative(exact, self._x), self._x)
        return {"state_dt": error(derivative(exact, "t"), 0, 1), "state_dxx": error(curvature, 2, 0)}


def solve(case: Case, setting: Setting, scheme: Scheme, reduced: ReducedFunctional) -> Outcome:
    problem = _LeastSquares(case, setting, scheme, reduced)
    team = reduced.team
    y, basis = problem.admissible()
    matrix = Matrix(team, problem.hessian().mat.ptap(basis.mat), symmetric=True)
    diagonal = team.own(matrix.mat.getDiagonal())
    diagonal.array[diagonal.array == 0] = 1
    matrix.mat.setDiagonal(diagonal)
    scale = diagonal.array**-0.5
    # A fourth-order matrix defeats the iterative solvers, so it is treated as small enough to factor.
    solver = LinearSolver(matrix, Workload(min(team.sum(len(y)), 100_000 // team.size), 2, team.size, steps=1))
    residual = basis.transposed(problem.gradient(y))
    first = optimality = team.dot(scale * residual, scale * residual) ** 0.5
    for _ in range(_PASSES if first else 0):
        y -= basis @ solver.solve(residual)
        residual = basis.transposed(problem.gradient(y))
        optimality = team.dot(scale * residual, scale * residual) ** 0.5 / first
    gain = abs(team.dot(residual, solver.solve(residual.copy()))) / 2
    return Outcome(problem.solution(y), problem.values(y), optimality, gain, 2 * problem.space.vertices.total)
