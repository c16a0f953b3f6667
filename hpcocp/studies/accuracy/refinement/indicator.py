"""Where the error in space comes from: residuals weighted with the adjoint.

A goal's error is the run's residual tested with the adjoint z. The residual is 0 for the run's own functions, so

    J(u) - J(u_h) = a(u - u_h, z - I z),

where I interpolates at the run's degree, and a is the equation's form over all steps. The companion gives u and z, and
u - I u stands for u - u_h. A cell's indicator is then the product of the two surpluses in its energy.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hpcocp.control.space import Derivative
from hpcocp.discrete.problem import Problem
from hpcocp.expr.arrays import Array
from hpcocp.physics.mechanics.equilibrium import adjoint_watchers
from hpcocp.physics.mechanics.spaces import spaces_of
from hpcocp.physics.variables import variables_of
from hpcocp.stepping.sweeps import Pair
from hpcocp.studies.accuracy.estimate import Estimate
from hpcocp.studies.accuracy.quantities import QuantityError
from hpcocp.studies.accuracy.refinement.cell_data import CellData, chord_shares
from hpcocp.studies.accuracy.refinement.missed import Missed
from hpcocp.studies.accuracy.refinement.surplus import Norms, Polynomials
from hpcocp.studies.accuracy.staircases import misplaced_shares


class Indicator(NamedTuple):
    """Each array has a value for each of this rank's cells."""

    errors: Array  # the cell's part of the error, up to a common factor
    orders: Array  # that part falls as size^order, where the solution is smooth
    roughness: Array  # at a singular vertex the order is lower by this factor, which is 1 or more
    gains: Array  # the share of the error that the next degree would leave
    ratios: Array  # a peak needs at most this size, over the present one


class _Tally:
    """Adds up parts of the cells' errors, and averages what is known of their convergence."""

    def __init__(self, cells: int) -> None:
        self._sums = np.zeros((4, cells))

    def add(self, errors: Array, order: float, roughness: Array | float = 1.0, gains: Array | float = 1.0) -> None:
        for total, factor in zip(self._sums, (1.0, order, roughness, gains), strict=True):
            total += factor * errors

    def add_product(self, errors: Array, degree: int, *decays: Array) -> None:
        """Adds a product of two surpluses. Each one's decay is its size over that of the degree before.

        A decay of 1/4 is that of r^(2/3) at a corner, which converges with the order 2/3 at any degree.
        """
        order = sum(np.interp(decay, (0.1, 0.25), (degree, 2 / 3)) for decay in decays)
        gains = np.prod([np.clip(decay * (1 if degree == 1 else 3), 0.1, 0.7) for decay in decays], axis=0)
        self.add(errors, 2 * degree, 2 * degree / order, gains)

    def indicator(self, ratios: Array) -> Indicator:
        errors, *sums = self._sums
        orders, roughness, gains = (np.divide(s, errors, out=np.ones(len(errors)), where=errors > 0) for s in sums)
        return Indicator(errors, orders, roughness, gains, ratios)


def _decay(cellwise: Polynomials, norms: Norms, values: Array, surplus_norm: Array) -> Array:
    before = norms.of_values(cellwise.surplus(values, cellwise.degree - 1))
    return np.asarray(np.divide(surplus_norm, before, out=np.zeros(len(before)), where=before > 0))


class _Heat:
    """Adds the errors of the heat equation's steps to a tally."""

    def __init__(self, run: Problem, fine: Problem, cellwise: Polynomials, tally: _Tally) -> None:
        mesh = run.mesh
        self._stepper = fine.stepper
        self._cellwise = cellwise
        self._tally = tally
        self._data = CellData(run.stepper.model.setting)
        self._norms = Norms(mesh, cellwise, self._data.conductivities)
        self._phases = run.body.phases.spans(mesh.everywhere)[0]
        self._fixed = fine.stepper.model.dirichlet.nodes
        is_fixed = np.zeros(fine.space.size)
        is_fixed[self._fixed] = 1
        self._is_fixed = cellwise(is_fixed) > 0.999
        self._chords = chord_shares(mesh)
        self._cut_cells = misplaced_shares(mesh, run.case, "region")
        self._cut_facets = misplaced_shares(mesh, run.case, "boundary")
        self._carried = [variable.name for variable in variables_of(fine.stepper.model.setting) if variable.carried]

    def add_step(self, m: int, levels: Pair, p: Array) -> None:
        """With the surpluses s of the state and w of the adjoint p, a cell has about

        capacity |change of s| |w| + dt (|grad s|_k |grad w|_k + reaction |s| |w|).
        """
        stepper, cellwise, norms, data = self._stepper, self._cellwise, self._norms, self._data
        dt = stepper.scheme.weights[m]
        p = p.copy()
        p[self._fixed] = 0
        is_there = self._phases <= np.searchsorted(stepper.first_levels, m + 1, side="right") - 1
        z = cellwise(p) * is_there[:, None]
        before, u = (cellwise(stepper.layout.state(level)) for level in levels)
        s, w = cellwise.surplus(u), cellwise.surplus(z)
        of_s, of_w = norms.of_values(s), norms.of_values(w)
        errors = dt * (norms.of_slopes(s) * norms.of_slopes(w) + data.reactions * of_s * of_w)
        errors += data.capacities * norms.of_values(cellwise.surplus(u - before)) * of_w
        decays = _decay(cellwise, norms, u, of_s), _decay(cellwise, norms, z, of_w)
        self._tally.add_product(errors, cellwise.degree, *decays)

        # Dirichlet and initial values are interpolated, so their errors meet the whole adjoint.
        given = dt * np.abs(norms.conduction(s * self._is_fixed, z)) if self._is_fixed.any() else np.zeros(len(z))
        if m == 0:
            given += data.capacities * norms.of_values(cellwise.surplus(before)) * norms.of_values(z)
        self._tally.add(given, cellwise.degree + 1, gains=np.clip(decays[0], 0.05, 0.7))
        if self._chords.any() or self._cut_cells.any() or self._cut_facets.any():
            self._add_misfits(dt, u, u - before, z)

    def _add_misfits(self, dt: float, u: Array, change: Array, z: Array) -> None:
        """Where a cell is not the body as drawn, that share of each of its terms is wrong, under the whole adjoint."""
        norms, data = self._norms, self._data
        of_z, slope = norms.of_values(z), norms.of_slopes(u)
        per_size = np.sqrt(np.trace(data.conductivities, axis1=1, axis2=2) / len(data.conductivities.T)) / data.sizes
        inside = dt * slope * norms.of_slopes(z) + data.capacities * norms.of_values(change) * of_z
        inside += dt * per_size * norms.of_slopes(self._cellwise.surplus(u, 1)) * of_z  # a source is -div(k grad u)
        self._tally.add(self._chords * inside, 2, gains=0.02)
        self._tally.add(self._cut_cells * inside + self._cut_facets * dt * per_size * slope * of_z, 1)

    def add_fields(self, m: int, level: Array, source: Array, bar: Array) -> None:
        """A variable is known at the nodes alone. Its surplus counts where a goal looks, and where a flow moves it."""
        stepper, cellwise = self._stepper, self._cellwise
        layout = stepper.layout
        of_stress = stepper.stress_history.names if stepper.stress_history else ()
        crossed = (
            self._data.speeds / self._data.sizes * stepper.scheme.weights[m] * stepper.model.setting.seconds_per_unit
        )
        for name, field, seed, adjoint in zip(layout.names, *map(layout.fields, (level, source, bar)), strict=True):
            is_seen = name not in (layout.names[0], *of_stress) and layout.space.team.any(seed)
            if is_seen or name in self._carried:
                weights = np.abs(cellwise.loads(seed))
                if name in self._carried:
                    weights += np.minimum(crossed, 1)[:, None] * np.abs(cellwise.loads(adjoint))
                errors = (weights * np.abs(cellwise.surplus(cellwise(field)))).sum(axis=1)
                self._tally.add(errors, cellwise.degree + 1, gains=0.3)


@contextmanager
def _watching_the_solid(run: Problem, fine: Problem, of_state: Polynomials, tally: _Tally) -> Iterator[None]:
    """Adds the same product for each adjoint solve of the equilibrium: shear modulus |grad s| |grad w|."""
    if not fine.case.tables.mechanics:
        yield
        return
    coarse, space = (spaces_of(problem.stepper.model.setting).displacement for problem in (run, fine))
    cellwise = Polynomials(run.mesh, coarse.degree, space)
    norms = Norms(run.mesh, cellwise)

    def surplus(displacement: Array) -> tuple[Array, Array]:
        """Gives the norm of its gradient, and its decay."""
        parts = [cellwise(component) for component in displacement]
        surpluses = [cellwise.surplus(part) for part in parts]
        lower = [cellwise.surplus(part, coarse.degree - 1) for part in parts]
        size, before = (np.linalg.norm([norms.of_values(part) for part in of], axis=0) for of in (surpluses, lower))
        slopes = np.linalg.norm([norms.of_slopes(part) for part in surpluses], axis=0)
        return slopes, np.divide(size, before, out=np.zeros(len(size)), where=before > 0)

    def watch(displacement: Array, adjoint: Array, shear_moduli: Array) -> None:
        (of_s, s_decay), (of_w, w_decay) = surplus(displacement), surplus(adjoint)
        mu = np.abs(np.median(of_state(shear_moduli), axis=1))
        tally.add_product(2 * mu * of_s * of_w, coarse.degree, s_decay, w_decay)

    watchers = adjoint_watchers(fine.stepper.model.setting)
    watchers.append(watch)
    try:
        yield
    finally:
        watchers.remove(watch)


def _priced(errors: Sequence[QuantityError]) -> list[QuantityError]:
    return [limit for error in errors for limit in error.limits]


def _ratios_for_unseen(estimate: Estimate, cellwise: Polynomials, aim: float) -> Array:
    """No adjoint finds what the companion misses too. That may take half of the `aim`."""
    assert estimate.unseen
    allowed: dict[str, float] = {}
    for errors, shown in ((estimate.errors, estimate.seen), (_priced(estimate.errors), _priced(estimate.seen))):
        seen = {error.quantity: error.in_space for error in shown}
        for error in errors:
            name, half = error.quantity.name, aim * error.tolerance / 2
            if error.excess_in_space > aim and np.abs(error.in_space - seen.get(error.quantity, 0)).max() > half > 0:
                allowed[name] = min(half, allowed.get(name, half))
    halvings = cellwise(estimate.unseen.halvings(allowed)).max(axis=1)
    return np.asarray(2.0 ** -np.where(halvings > 0.1, halvings, 0))


def indicator(run: Problem, estimate: Estimate, aim: float) -> Indicator:
    """Takes one adjoint sweep of the companion, for all errors that are over the share `aim` of their tolerances."""
    companion = estimate.companion
    assert companion and companion.levels
    fine, recurrence, states = companion.problem, companion.recurrence, companion.levels
    cellwise = Polynomials(run.mesh, run.space.degree, fine.space)
    missed = Missed(run, replace(estimate, errors=list(estimate.seen)), cellwise, aim)
    tally = _Tally(len(run.mesh.part.cells))
    heat = _Heat(run, fine, cellwise, tally)
    unused = Derivative(fine.applied_controls, companion.u).by_input

    def retreat(m: int, bar_next: Array) -> Array:
        if m > missed.last_step:
            return bar_next
        levels = states.pair(m)
        sources = (np.zeros_like(bar_next), np.zeros_like(bar_next))
        missed.add_sources(m, levels, sources, unused)
        bar_next += sources[1]
        heat.add_fields(m, levels[1], sources[0] + sources[1], bar_next)
        bar, p = recurrence.adjoint(m, *levels, bar_next, unused)
        heat.add_step(m, levels, p)
        return np.asarray(bar + sources[0])

    with _watching_the_solid(run, fine, cellwise, tally):
        companion.sweeps.run("adjoint", np.zeros(fine.stepper.layout.size), retreat, backward=True)
    return tally.indicator(np.minimum(missed.ratios, _ratios_for_unseen(estimate, cellwise, aim)))
