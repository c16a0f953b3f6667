"""How the fields beside the state advance over a step: those that a `predictor` gives before the solve, and a
`corrector` after it. Both are pointwise programs, so their tangents and adjoints need no code.

A field with a rate g takes the midpoint rule, at a state extrapolated from the last two levels:

    field[m+1] = field[m] + dt g(y[m] + dt / (2 dt[m-1]) (y[m] - y[m-1]))

That is explicit and of second order, never runs against the sign of g, and leaves the step's matrix as it is.

A wave's rate v = dy/dt takes the trapezoid rule, which with Crank-Nicolson's step is Newmark's average acceleration:

    v[m+1] - v[m] = 2/dt (y[m+1] - y[m]) - 2 v[m]
"""

from collections.abc import Callable, Collection, Mapping

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.expr.pointwise import Assignment, Define, Program, Values, field, following, given
from hpcocp.physics.mechanics.solid import GrowingSolid
from hpcocp.physics.model import Model
from hpcocp.physics.term import DT, MIDDLE, RATE, STATE, Inputs, NodalFields, Point
from hpcocp.stepping.levels import LevelLayout
from hpcocp.stepping.meters import meters_of
from hpcocp.stepping.scheme import Scheme
from hpcocp.stepping.wrappers.pid import STATES

_PREVIOUS = "previous"  # the state one level earlier
_MIDWAY = field("midway state")
_LEAD = given("lead")  # dt / (2 dt[m-1])


def _gain(name: str) -> str:
    """Gives the part of a field's change over the step that is known before the solve."""
    return f"gain of {name}"


def _midpoint_rule(fields: NodalFields) -> list[Assignment]:
    state = field(STATE)
    midway = {state.value: _MIDWAY}
    program: list[Assignment] = [
        Define(following(_PREVIOUS), state),
        Define(midway[state.value], state + _LEAD * (state - field(_PREVIOUS))),
    ]
    for name, rate in fields.rates.items():
        if any(field(name).value in other.symbols for other in fields.rates.values()):
            midway[field(name).value] = field(f"midway {name}")
            program.append(Define(field(f"midway {name}"), field(name) + DT * rate * 0.5))
    program += [Define(following(name), field(name) + DT * g.substitute(midway)) for name, g in fields.rates.items()]
    at_end = {field(name).value: following(name) for name in fields.rates}
    return program + [Define(following(name), f.substitute(at_end)) for name, f in fields.functions.items()]


class NodalSteps:
    """Advances the nodal fields. The `gaining` ones enter E explicitly; `responses` is d(field) / d(state)."""

    def __init__(self, model: Model, scheme: Scheme, parameters: Collection[str], lean: bool) -> None:
        fields = model.nodal_fields or NodalFields(slice(None))
        self._team = model.space.team
        self._dt = dt = scheme.weights
        self._middles = scheme.coefficient_times
        self._leads = np.append(0, dt[1:] / dt[:-1] / 2)
        self.responses = {STATE: np.ones(len(dt))}
        self.gaining = [term.field for term in model.affine.storage if term.field != STATE]
        self._histories = fields.histories
        self._functions = list(fields.functions)
        self.extrapolates = bool(fields.rates)
        names = [name[:-1] for name in model.setting.fields]
        unknowns = len(names)
        if model.implicit:
            names += [name + " before" * (back + 1) for back in range(scheme.kept_stages) for name in names]
        predictor: list[Assignment] = []
        corrector = list(fields.updates)
        if model.second_order:
            names.append(RATE)
            self.responses[RATE] = 2 / dt
            predictor.append(Define(field(_gain(RATE)), field(RATE) * -2))
            corrector.append(Define(following(RATE), (following(STATE) - field(STATE)) * (DT**-1 * 2) - field(RATE)))
        if fields.rates:
            names += [_PREVIOUS, *fields.rates, *fields.functions]
            predictor += _midpoint_rule(fields)
            predictor += [Define(field(_gain(n)), following(n) - field(n)) for n in self.gaining if n != RATE]
        self._predictor = Program(predictor)
        self._corrector = Program(corrector)
        scalars = len(model.setting.tables.lagging) + len(STATES) * len(model.setting.tables.controller)
        scalars += sum(len(meter.places) for meter in meters_of(model.setting.tables))
        names += fields.histories
        self.stress_history = GrowingSolid(model.setting, len(names)) if model.solid_grows else None
        if lean:  # it was built only for its refusals
            self.stress_history = None
        names += self.stress_history.names if self.stress_history else []
        self.idle = not (model.nodal_fields or model.second_order or self.stress_history)
        others = self.stress_history.vector_size if self.stress_history else 0
        self.layout = LevelLayout(model.space, names, fields.nodes, parameters, unknowns, scalars, others)

    def _given(self, m: int, x: Array, u: Inputs) -> Values:
        times = {MIDDLE.value: self._middles[m], DT.value: self._dt[m], _LEAD.value: self._leads[m]}
        return self.layout.values(Point(x, u, m)) | times

    def predict(self, m: int, x: Array, u: Inputs, x_next: Array | None = None) -> Values:
        """Gives the values of the step's programs so far. What `x_next` holds is not worked out again."""
        values = self._given(m, x, u)
        if x_next is not None:
            values |= self.layout.named(x_next, at_end=True)
        return self._predictor.run(values)

    def with_past(self, x: Array, stretch: float) -> Array:
        """Gives the level as if the step before it had been `stretch` times as long, at the same rate."""
        x = x.copy()
        state = self.layout.state(x)
        for name, earlier in zip(self.layout.names, self.layout.fields(x), strict=True):
            if name in (_PREVIOUS, f"{STATE} before"):
                earlier[:] = state + stretch * (earlier - state)
        return x

    def lag(self, m: int, x: Array, x_next: Array, u: Inputs) -> float:
        """Tells by how much this rank's functions of the fields are off, as the step extrapolated the state."""
        layout = self.layout
        midway = (layout.state(x) + layout.state(x_next))[layout.nodes] / 2
        corrected = self._predictor.run(self._given(m, x, u) | {_MIDWAY.value: midway})
        taken = layout.named(x_next, at_end=True)
        names = [following(name).value for name in self._functions]
        return float(max((np.abs(corrected[name] - taken[name]).max(initial=0) for name in names), default=0))

    def gains(self, values: Values) -> Mapping[str, Array]:
        """Gives the explicit gains from the values of `predict`, or from their changes."""
        return {name: self.layout.extended(values[field(_gain(name)).value]) for name in self.gaining}

    def correct(self, values: Values, y_next: Array) -> Array:
        """Gives the next level."""
        values[following(STATE).value] = self.layout.state(y_next)[self.layout.nodes]
        return self.layout.level(y_next, self._corrector.run(values))

    def tangent(
        self, m: int, values: Values, solve: Callable[[Array, Inputs, Mapping[str, Array]], Array]
    ) -> Callable[[Array, Inputs], Array]:
        """Gives the step's tangent from the state's, which is a function of its change, du and the gains' changes."""
        layout = self.layout
        predict = self._predictor.tangent(values)
        correct = self._corrector.tangent(self._corrector.run(values))

        def apply(dx: Array, du: Inputs) -> Array:
            changes = predict(layout.changes(Point(dx, du, m)))
            dy_next = solve(layout.unknowns(dx), du, self.gains(changes))
            changes[following(STATE).value] = layout.state(dy_next)[layout.nodes]
            return layout.level(dy_next, correct(changes))

        return apply

    def correct_adjoint(self, values: Values, bar_next: Array) -> Values:
        """Gives the adjoints of the programs' values so far, and leaves that of the next state in `bar_next`."""
        layout = self.layout
        bars = layout.named(bar_next, at_end=True)
        # Mostly nothing looks at the histories, and theirs is the longest program.
        unseen = self._histories and not self._team.any([bars[following(name).value].any() for name in self._histories])
        if not unseen:
            self._corrector.adjoint(self._corrector.run(values), bars)
        layout.state(bar_next)[layout.nodes] = bars[following(STATE).value]
        return bars

    def predict_adjoint(
        self, m: int, values: Values, bars: Values, of_gains: Mapping[str, Array], bar_state: Array, gradient: Inputs
    ) -> Array:
        """Gives the adjoint of level m, from what the solve has passed back to the gains and to the state."""
        bars |= {field(_gain(name)).value: bar[self.layout.nodes] for name, bar in of_gains.items()}
        bar = np.zeros(self.layout.size)
        self.layout.unknowns(bar)[:] = bar_state
        self.layout.add_bars(self._predictor.adjoint(values, bars), Point(bar, gradient, m))
        return bar
