"""The energy balance: each step's equation, summed over the nodes, and booked by where its heat comes from."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.fem.assembly import Integrand
from hpcocp.fem.forms import Advection, Mass
from hpcocp.fem.separated import Separated, loads, matrices
from hpcocp.physics.pipes.kirchhoff import NonlinearPipes
from hpcocp.physics.pipes.term import Pipes
from hpcocp.physics.term import SOURCES, STATE, STORED, Account, WeakForm, row
from hpcocp.runtime.matrix import apply
from hpcocp.runtime.recent import Recent
from hpcocp.stepping.nonlinear import NonlinearStage
from hpcocp.stepping.recurrence import Balance, Recurrence
from hpcocp.stepping.scheme import Evaluation

Entries = Iterator[tuple[Account, float]]  # this rank's part of the heat that goes into the body, or is stored
_KINDS = ("controls", "boundaries", "pipes")


class _Summed:
    """The weak forms of one account, tested with 1. Conduction and contact only move heat, and drop out."""

    def __init__(self, recurrence: Recurrence, account: Account, forms: Sequence[WeakForm]) -> None:
        space = recurrence.stepper.space
        integrands = [integrand for form in forms for integrand in form.matrix]

        def of_form(kind: type) -> list[Integrand]:
            return [integrand for integrand in integrands if type(integrand.form) is kind]

        self.account = account
        self.losses = loads(space, of_form(Mass))  # for each degree at each node
        self.flows = matrices(space, of_form(Advection))
        self.load = loads(space, [] if account == SOURCES else [load for form in forms for load in form.load])


class _BookedFluxes:
    """One evaluation of F in a step's last stage, by account."""

    def __init__(self, recurrence: Recurrence, evaluation: Evaluation, summed: Sequence[_Summed]) -> None:
        stepper = recurrence.stepper
        self._recurrence = recurrence
        self._model = model = stepper.model
        self._scheme = stepper.scheme
        self._evaluation = evaluation
        parameters = {name: recurrence.u[name] for name in stepper.starts}
        data = stepper.scheme.course_of(evaluation, len(evaluation.data_times), parameters)
        coefficients = {**data, "t": evaluation.coefficient_times}
        self._parts = [
            (sums.account, sums.losses.along(coefficients), sums.flows.along(coefficients), sums.load.along(data))
            for sums in summed
        ]
        # The sources are what the other accounts leave of the whole load, so that they are not assembled again.
        sources = (load.formula for form in model.weak_forms if form.account == SOURCES for load in form.load)
        has_source = any(formula.symbols or formula.value for formula in sources)
        whole: Separated[Array] = model.assembled.load if has_source else loads(model.space, [])
        self._whole_load = whole.along(data)
        self._pipes = model.pipes.along(data) if isinstance(model.pipes, Pipes) else None

    def entries(self, m: int, levels: Sequence[Array]) -> Entries:
        weights = {level: by_step[m] for level, by_step in self._evaluation.weights.items() if by_step[m]}
        if not weights:
            return
        dt = sum(weights.values())
        y = np.sum([weight / dt * levels[level][: self._model.space.size] for level, weight in weights.items()], axis=0)
        yield SOURCES, sum(c * piece.sum() for c, piece in self._whole_load.terms(m, dt))
        for account, losses, flows, load in self._parts:
            given = sum(c * piece.sum() for c, piece in load.terms(m, dt))
            yield SOURCES, -given * bool(self._whole_load)
            yield account, given - dt * losses.dot(m, y) - (apply(flows.terms(m, dt), y).sum() if flows else 0.0)
        for name, loss in self._pipes.losses(m, y).items() if self._pipes else ():
            yield ("pipes", name), -dt * loss / self._model.space.team.size
        for level, weight in weights.items():
            at = self._scheme.point(levels[level], self._recurrence.u, m, self._evaluation.data_times[m])
            for term in self._model.nonlinear_fluxes:
                if term.account:
                    yield term.account, -weight * term.value(at).sum()
                elif isinstance(term, NonlinearPipes):
                    for name, loss in term.losses(at).items():
                        yield ("pipes", name), -weight * loss / self._model.space.team.size


class Energy:
    """Books each step's heat. `table` is (step, account), and NaN for a step that has not been recorded."""

    def __init__(self, recurrence: Recurrence, steps: int, true_nodes: Array) -> None:
        self._recurrence = recurrence
        self._stepper = stepper = recurrence.stepper
        self._model = model = stepper.model
        self._seconds = np.full(steps, model.setting.seconds_per_unit)  # in a unit of each step's own time
        if not stepper.scheme.stationary:
            self._seconds *= np.diff(true_nodes) / np.diff(stepper.scheme.nodes)
        forms = defaultdict(list)
        for form in model.weak_forms:
            forms[form.account].append(form)
        summed = [_Summed(recurrence, account, booked) for account, booked in forms.items()]
        self._fluxes = [_BookedFluxes(recurrence, evaluation, summed) for evaluation in stepper.scheme.stages[-1]]
        self._storage = stepper.tabulated(recurrence.u)[0].storage
        self._signatures = [matrix.signature() for _, matrix in self._storage]
        self._capacities: Recent[Array] = Recent(model.space.team, len(self._storage) + 1)
        accounts = [STORED, SOURCES, *(("controls", action.name) for action in stepper.loaders)]
        accounts += [*model.dirichlet.accounts, *forms]
        accounts += [term.account for term in model.nonlinear_fluxes if term.account]
        accounts += [("pipes", pipe.name) for pipe in model.setting.tables.pipe]
        self._columns = {account: column for column, account in enumerate(dict.fromkeys(accounts))}
        self.table = np.full((steps, len(self._columns)), np.nan)

    def _stored(self, m: int, balance: Balance) -> Entries:
        first, last = (balance.stages[end][: self._model.space.size] for end in (0, -1))
        for index, (field, matrix) in enumerate(self._storage):
            key = (index, self._signatures[index][m].tobytes())
            capacities = self._capacities.get(key, lambda: apply(matrix.terms(m), np.ones_like(first)))  # noqa: B023
            if field == STATE:
                yield STORED, capacities @ (last - first)
            else:
                yield SOURCES, -float(capacities @ balance.gains[field])
        if self._model.nonlinear_storage:
            last_stage = self._stepper.at_start[0].stages[-1]
            stage = NonlinearStage(self._model, self._stepper.scheme, m, last_stage, self._recurrence.u)
            uses = [use for use in stage.uses if use.stores]
            for use, value in zip(uses, stage.values(uses, balance.stages), strict=True):
                yield (STORED, value.sum()) if use.term.account == STORED else (SOURCES, -value.sum())

    def _first_jump(self, balance: Balance, initial: Array) -> Entries:
        """Books E(X_0) - E(initial), which the Dirichlet values bring at t = 0, one condition after the other."""
        dirichlet = self._model.dirichlet
        first = balance.stages[0]
        jumps = np.isin(dirichlet.nodes, self._recurrence.core.set_at_start)
        jumps &= first[dirichlet.nodes] != initial[dirichlet.nodes]

        def without(jumped: Array) -> Array:
            state = first.copy()
            state[dirichlet.nodes[jumped]] = initial[dirichlet.nodes[jumped]]
            return state

        for index, holder in enumerate(dirichlet.accounts):
            is_own = dirichlet.holders == index
            if not self._model.space.team.any(jumps & is_own):
                continue
            stages = [without(jumps)] + [without(jumps & ~is_own)] * (len(balance.stages) - 1)
            jumps &= ~is_own
            heat = sum(part for account, part in self._stored(0, balance._replace(stages=stages)) if account == STORED)
            if balance.to_bubbles is not None:
                heat += balance.to_bubbles[is_own].sum()
            yield from ((STORED, heat), (holder, heat))

    def _entries(self, m: int, balance: Balance) -> Entries:
        if balance.initial is not None and not self._stepper.scheme.stationary:
            yield from self._first_jump(balance, balance.initial)
        yield from self._stored(m, balance)
        for fluxes in self._fluxes:
            yield from fluxes.entries(m, balance.stages)
        for action in self._recurrence.core.loaders:
            load = np.zeros(self._model.space.size)
            action.apply_B(load, m, row(self._recurrence.u[action.name], m), self._stepper.scheme.weights[m])
            yield ("controls", action.name), load.sum()
        dirichlet = self._model.dirichlet
        supplied = np.bincount(dirichlet.holders, balance.supplied, len(dirichlet.accounts))
        yield from zip(dirichlet.accounts, supplied, strict=True)

    def record(self, m: int, x: Array, x_next: Array) -> None:
        heat = np.zeros(len(self._columns))
        balance = self._recurrence.balance(m, x, x_next)
        for account, amount in self._entries(m, balance):
            heat[self._columns[account]] += amount
        heat[self._columns[STORED]] += balance.at_joints / self._seconds[m]  # no account pays for it
        self.table[m] = self._model.space.team.sum(heat) * self._seconds[m]

    def summary(self) -> dict[str, Any]:
        totals = dict(zip(self._columns, self.table.sum(axis=0), strict=True))
        stored = totals.pop(STORED)
        by_kind = {kind: {name: total for (of, name), total in totals.items() if of == kind} for kind in _KINDS}
        return {"stored": stored, "sources": totals[SOURCES], **by_kind, "error": stored - sum(totals.values())}
