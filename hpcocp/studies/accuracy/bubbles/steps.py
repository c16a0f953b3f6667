"""Steps of degree 1 that come near to those of degree 2, by a correction of their defect.

With u = P v + w, the steps solve for v under the extra load -(P' F_2(u) - F_1(v)). After a step, the bubbles change by

    (sigma m / dt + T' F_2' T) dw = -T' F_2(u) - sigma m (w - w_old) / dt,        T = 1 - P Q.

Q dw is the linear function that holds the heat of dw, and v gives that much up. So T dw holds no heat, and the
equation needs neither the rate of v nor the heat of hydration. The share sigma of the bubbles' masses m is left.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hpcocp.discrete.problem import Problem
from hpcocp.expr.arrays import Array
from hpcocp.fem.assembly import AtNodes, Integrand, assemble_load, assemble_values
from hpcocp.fem.subdivision import jumps_in_space
from hpcocp.physics.dirichlet import Dirichlet
from hpcocp.physics.materials import entry
from hpcocp.physics.term import STATE
from hpcocp.runtime.shell_solver import conjugate_gradients
from hpcocp.stepping.recurrence import Balance, Recurrence, Wrapper
from hpcocp.studies.accuracy.bubbles.edges import Edges, quotient
from hpcocp.studies.accuracy.bubbles.fluxes import BothDegrees


@dataclass(frozen=True)
class Effort:
    """How closely the bubbles are followed. A change of theirs counts over their size."""

    inertia: float = 0.12  # sigma. It is 2 / 15 in 1D, and from 0.04 to 0.3 in 3D, by how smooth the bubbles are
    iterations: int = 5  # of conjugate gradients, which also stop at this share of the residual:
    solved: float = 0.2
    change: float = 0.25  # steps go on with the same bubbles for about such a change,
    most_steps: int = 8  # but for no more than these,
    turn: float = 0.5  # nor once the state's rate has changed by this share
    faded: float = 0.3  # of their greatest size so far: bubbles and rates count as no smaller
    again: tuple[float, int] = (0.5, 3)  # after such a change a step is taken again, up to so many times in all
    again_if_stationary: tuple[float, int] = (0.05, 8)


class Corrected(Wrapper):
    """Has the `bubbles` of the last level. It tells `updated` of each new ones, with that level's state."""

    def __init__(self, problem: Problem, inner: Recurrence, edges: Edges, effort: Effort | None = None) -> None:
        super().__init__(inner)
        self.updated: Callable[[Array, Array], None] = lambda state, bubbles: None
        self.bubbles = np.zeros(edges.quadratic.size)
        self._edges = edges
        self._effort = effort or Effort()
        self._team = problem.team
        self._scheme = problem.scheme
        self._fluxes = BothDegrees(problem, inner.core.u, edges)
        self._held = Dirichlet(self._fluxes.setting)
        self._affine = self.stepper.tabulated(inner.core.u)[0]
        self._held_values = self._held.values.along(self._affine.at_levels)
        self._is_free = edges.is_edge.copy()
        self._is_free[self._held.nodes] = False
        self._phase = -1
        self._last, self._next = -1, 0  # the steps of the updates
        self._jump = np.zeros(edges.linear.size)  # from the initial values to the Dirichlet values
        self._rate = np.zeros(edges.linear.size)  # of the state, at the last one
        self._greatest = np.zeros(2)  # size of the bubbles, and of the rate
        self._taken: tuple[Array, Array] | None = None  # the levels of the last step, without the heat of dw

    def _enter(self, phase: int) -> None:
        """Weighs the nodes of the cells that are there. In a stationary body the best conductors lead."""
        setting, edges = self._fluxes.setting, self._edges
        materials = setting.materials
        if self._scheme.stationary:
            weights = [(entry(tensor, 0, 0), patch) for tensor, patch in materials.conductivity]
        else:
            weights = [(capacity * setting.per_unit, patch) for capacity, patch in setting.capacities]
        integrands = [
            Integrand(setting.typical(weight), setting.activation.part(patch, earlier))
            for weight, patch in weights
            for earlier in range(phase + 1)
        ]
        self._phase = phase
        self._masses = assemble_load(edges.quadratic, integrands, setting.at_start)
        self._lumped = edges.restricted(self._masses)

    def _heat_of(self, bubbles: Array) -> Array:
        """Applies Q. A Dirichlet node keeps its value."""
        return self.stepper.solvers.free(quotient(self._edges.restricted(self._masses * bubbles), self._lumped))

    def _tested(self, residual: Array, at_held: Array | float = 0.0) -> Array:
        """Applies T'. At a Dirichlet node the residual is a flux through the wall, so its rate is `at_held` instead."""
        rates = quotient(self._edges.restricted(residual), self._lumped)
        rates[self.stepper.model.dirichlet.nodes] = at_held
        return np.asarray((residual - self._masses * self._edges.extended(rates)) * self._is_free)

    def start(self) -> Array:
        """The first bubbles are those of smooth initial values, and those of their jump to the Dirichlet values."""
        level = self.inner.start()
        edges, setting = self._edges, self._fluxes.setting
        if self._scheme.stationary:
            return level
        for formula, patch in setting.materials.initial:
            if formula.space_symbols and not jumps_in_space(formula):
                nodes = edges.quadratic.owned_nodes(patch)
                values = assemble_values(edges.quadratic, [AtNodes(formula, nodes)], setting.at_start)
                self.bubbles[nodes] = edges.surplus(values)[nodes]
        held = self.core.set_at_start
        self._jump[held] = (self._layout.state(level) - self._affine.initial[STATE].vector(0))[held]
        self.bubbles -= edges.extended(self._jump) * self._is_free
        self.updated(self._layout.state(level), self.bubbles)
        return level

    def _size(self, values: Array) -> float:
        return float(self._team.max(np.abs(values).max(initial=0)))

    def _rate_in(self, m: int, x: Array, x_next: Array) -> Array:
        state = self._layout.state
        return np.asarray((state(x_next) - state(x)) / self._scheme.weights[m] * (not self._scheme.stationary))

    def _is_due(self, m: int, rate: Array) -> bool:
        effort = self._effort
        if m >= min(self._next, self.stepper.steps - 1) or m in self.stepper.arrivals:
            return True
        size = max(self._size(rate), effort.faded * float(self._greatest[1]))
        return self._size(rate - self._rate) > effort.turn * size

    def _change(self, m: int, unknowns: Array, old: Array, rate: Array) -> Array:
        """Gives dw. The bubbles were `old` at the last update."""
        edges, effort, held = self._edges, self._effort, self._held.nodes
        span = self._scheme.weights[self._last + 1 : m + 1].sum()
        inertia = effort.inertia * self._masses / span * (not self._scheme.stationary) * self._is_free
        given = np.zeros(len(old))
        given[held] = (edges.surplus(self._held_values.vector(m + 1)) - self.bubbles)[held]
        residual = self._fluxes.residual(m, unknowns, self.bubbles + given)
        product, diagonal = self._fluxes.linearised(m, unknowns, self.bubbles)
        inverse = quotient(1.0 * self._is_free, diagonal + inertia)

        def operator(change: Array) -> Array:
            residual = product(change - edges.extended(self._heat_of(change)))
            return np.asarray(self._tested(residual) + inertia * change)

        right = -self._tested(residual, -rate[self.stepper.model.dirichlet.nodes]) - inertia * (self.bubbles - old)
        found = conjugate_gradients(
            self._team, operator, lambda r: inverse * r, right, effort.solved, effort.iterations
        )
        return np.asarray(found + given)

    def step(self, m: int, x: Array) -> Array:
        effort, layout, stationary = self._effort, self._layout, self._scheme.stationary
        x_next = self.inner.step(m, x)
        self._taken = x, x_next
        before = self.inner.activated(m, x)
        if not self._is_due(m, rate := self._rate_in(m, before, x_next)):
            return x_next
        if (phase := np.searchsorted(self.stepper.first_levels, m + 1, side="right") - 1) != self._phase:
            self._enter(int(phase))
        stages = self._affine.stages
        early = 1 - stages[0].implicit_dt[m] / self._scheme.weights[m] if len(stages) == 1 else 0.0
        old = self.bubbles
        enough, most = effort.again_if_stationary if stationary else effort.again
        for attempt in range(1, most + 1):
            unknowns = (1 - early) * layout.unknowns(x_next) + early * layout.unknowns(before)
            change = self._change(m, unknowns, old, rate)
            self.bubbles = self.bubbles + change
            x, x_next, before = x.copy(), x_next.copy(), before.copy()
            heat = self._heat_of(change)
            for level in (x, x_next, before, unknowns):
                layout.state(level)[:] -= heat
            self.core.defect = self._fluxes.defect(m, unknowns, self.bubbles)
            sizes = np.array([self._size(self.bubbles), self._size(rate)])
            size = max(sizes[0], effort.faded * self._greatest[0], np.finfo(float).tiny)
            if self._size(change) <= enough * size or attempt == most:
                break
            x = x_next if stationary else x
            x_next = self.inner.step(m, x)
            self._taken = x, x_next
        steps = (m - self._last) / max(self._size(self.bubbles - old) / (effort.change * size), 0.5)
        self._last, self._next = m, m + int(np.clip(steps, 1, effort.most_steps))
        self._rate, self._greatest = rate, np.maximum(self._greatest, sizes)
        self.updated(layout.state(x_next), self.bubbles)
        return x_next

    def balance(self, m: int, x: Array, x_next: Array) -> Balance:
        """Books the step as it was taken: what v gives up, the bubbles hold."""
        assert self._taken
        balance = self.inner.balance(m, *self._taken)
        if balance.initial is None:
            return balance
        # The first bubbles have taken back a part of the jump to the Dirichlet values. Only the free nodes' share of
        # that heat counts, as the rest leaves through the wall again without being booked.
        shares = self._edges.extended(self.stepper.solvers.free(np.ones(len(self._jump))))
        taken_back = self._edges.restricted(self._masses * self._is_free * shares) * self._jump
        return balance._replace(to_bubbles=-taken_back[self.stepper.model.dirichlet.nodes])
