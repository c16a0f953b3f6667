"""The optimisers minimise a functional that is written in numpy, and has no mesh and no time steps."""

from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from hpcocp.case.schema.controls import Control
from hpcocp.case.schema.tables import Solver
from hpcocp.case.schema.values import Scope
from hpcocp.control.block import ControlBlock
from hpcocp.control.space import Controls
from hpcocp.control.timing import Timing
from hpcocp.expr.formula import number
from hpcocp.functional.reduced import Iterate, State, iterate_at
from hpcocp.optimize.progress import Progress
from hpcocp.optimize.selector import Selector
from hpcocp.optimize.tao import Host
from hpcocp.optimize.verdict import Judge, reference_of
from hpcocp.physics.activation.clock import Clock
from hpcocp.stepping.schemes.theta import euler

COST = 0.1
NODES = np.linspace(0, 1, 13) ** 2


def schedule(team):
    """One control on uneven steps, between -0.5 and 0.8. Rank 0 holds it."""
    table = {"name": "u", "type": "source", "varies": "time", "cost": COST, "lower": -0.5, "upper": 0.8}
    control = Control.model_validate(table, context=Scope(Path()))
    timing = Timing(control, euler(NODES, np.diff(NODES)), Clock([number(0), number(1)], {}), {})
    return Controls(team, [ControlBlock(team, control, timing)], {})


class Pointwise:
    """J = the integral of (f(u) - z)^2 / 2 + COST/2 u^2, with the z for which J'(`stationary`) = 0."""

    state_constraints = ()
    control_constraints = None
    structure = None
    noise = 1e-14

    def __init__(self, controls, f, slope, nonlinearity, stationary):
        self.team, self.controls, self.nonlinearity = controls.team, controls, nonlinearity
        self._f, self._slope = f, slope
        self._target = f(stationary) + COST * stationary / slope(stationary)

    def _terms(self, u):
        misfit = self._f(u) - self._target
        return {"misfit": self.controls.dot(misfit, misfit) / 2, "control.u": COST / 2 * self.controls.dot(u, u)}

    def simulate(self, u):
        return State(u, (), None)

    def measure(self, u):
        return self.simulate(u), sum(self._terms(u).values())

    def round_off(self, state):
        return 0.0

    def bias(self, state):
        return self.controls.dot(self._f(state.u) - self._target, 1 + 0 * state.u)

    def differentiate(self, state, multipliers=(), control_multipliers=None):
        u = state.u
        return Iterate(state, (), None, self._terms(u), (self._f(u) - self._target) * self._slope(u) + COST * u, 0.0)

    def misfit_hessian(self, state, multipliers=()):
        return lambda v: self._slope(state.u) ** 2 * v

    def request_accuracy(self, tolerance):
        """It is exact."""


LINEAR = (lambda u: 3 * u, lambda u: 3 + 0 * u, None)
EXPONENTIAL = (np.exp, np.exp, "f is exp")


@pytest.mark.parametrize(
    ("model", "strategy"),
    [(LINEAR, "auto"), (LINEAR, "lanczos"), (LINEAR, "tao"), (LINEAR, "quasi-newton"), (EXPONENTIAL, "auto")],
)
def test_the_protocol_is_all_that_an_optimiser_needs(team, model, strategy):
    """Each value has a problem of its own with one stationary point, so the optimum is that point, clipped."""
    controls = schedule(team)
    stationary = controls.flat(lambda block: np.sin(6 * block.times[:, None]))
    reduced = Pointwise(controls, *model, stationary)
    start = iterate_at(reduced, np.zeros(controls.size))
    settings = Solver.model_validate({"strategy": strategy, "tolerance": 1e-8}, context=Scope(Path()))
    judge = Judge(reduced, reference_of(reduced, start), start.objective)
    progress = Progress(reduced, judge, start, settings, 0, lambda _: None, [])
    Host(reduced, progress, lambda: Selector(reduced, progress), lambda at: at.objective, None).run()
    assert progress.converged
    assert progress.current.u == approx(np.clip(stationary, -0.5, 0.8), abs=1e-5)


def test_derived_controls_leave_the_first_as_they_are(team):
    """For u = t, the smoothness s adds s/2 times the time between the first and the last value."""
    controls = schedule(team)
    u = controls.flat(lambda block: block.times[:, None])
    cost = COST / 2 * np.diff(NODES) @ NODES[1:] ** 2
    assert controls.smoothed({"u": 2.0}, {}).regularisation.values(u) == approx([cost + 1 - NODES[1]])
    assert controls.unregularised().regularisation.values(u) == [0]
    assert controls.regularisation.values(u) == approx([cost])
