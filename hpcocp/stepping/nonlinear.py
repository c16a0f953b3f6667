"""The equation of one stage of a model that is not affine, and its derivative.

The unknowns Z = (X, a) are the state and the variables. With J and b as in `steps.py`, stage i is

    J (X_i - X_0) + N = b,        N = E(Z_i) - E(Z_0) + sum over j <= i of w_ij F(Z_j),
    a_i - a_0 = sum over j <= i of w_ij r(Z_j).

The second equation makes a_i a function of X_i, so only the state is solved for. Without a flow it holds node by node.
"""

import copy
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.physics.model import Model
from hpcocp.physics.term import STORED, Inputs, Jacobian, Point, Term, row
from hpcocp.runtime.matrix import Matrix, apply
from hpcocp.stepping.affine import AffineStage
from hpcocp.stepping.scheme import Scheme

Matrices = list[tuple[float, Matrix]]
X = TypeVar("X")


class Use(NamedTuple):
    """A use is one summand of N: a term, at the state of one stage and the variables of perhaps another."""

    weight: float
    term: Term
    state: int
    variables: int
    t: float
    stores: bool = False  # it is a part of E


class Shared:
    """Keeps the terms' values and Jacobians at a step's solved stages, as each later stage needs them again."""

    def __init__(self) -> None:
        self._first: Array | None = None  # the step's X_0
        self._kept: dict[Hashable, tuple[Array, Any]] = {}

    def get(self, kind: str, use: Use, solved: Sequence[Array], make: Callable[[], X]) -> X:
        if use.state != use.variables or use.term.parameters:  # a controller may change those within the step
            return make()
        if solved[0] is not self._first:
            self._first = solved[0]
            self._kept.clear()
        key = (kind, use.term, use.state, use.t)
        if key not in self._kept or self._kept[key][0] is not solved[use.state]:
            self._kept[key] = (solved[use.state], make())
        return cast(X, self._kept[key][1])


class NonlinearStage:
    """Lists the summands of N in stage `affine.index` of step m."""

    def __init__(
        self, model: Model, scheme: Scheme, m: int, affine: AffineStage, u: Inputs, shared: Shared | None = None
    ) -> None:
        self.shared = shared or Shared()
        self.affine = affine
        self.index = affine.index
        self.m = m
        self.size = model.space.size
        self.kinetics = model.kinetics
        self._u = u
        self._scheme = scheme
        self.weights = [  # w_ij, j, and the time of the data
            (weights[m], j, evaluation.data_times[m])
            for evaluation in scheme.stages[self.index - 1]
            for j, weights in evaluation.weights.items()
            if weights[m]
        ]
        self.uses = [use for term in model.nonlinear_storage for use in self._stored(term, scheme.load_times[m])]
        self.uses += [Use(w, term, j, j, t) for w, j, t in self.weights for term in model.nonlinear_fluxes]

    def _stored(self, term: Term, t: float) -> Iterator[Use]:
        """A capacity is the enthalpy's slope at fixed variables, so both ends take the same: the mean of theirs."""
        for j, sign in ((self.index, 1.0), (0, -1.0)):
            if self.kinetics and term.account == STORED:
                yield from (Use(sign / 2, term, j, other, t, True) for other in (0, self.index))
            else:
                yield Use(sign, term, j, j, t, True)

    def mixed(self, use: Use, solved: Sequence[Array]) -> Array:
        if use.state == use.variables:
            return solved[use.state]
        return np.concatenate([solved[use.state][: self.size], solved[use.variables][self.size :]])

    def point(self, x: Array, t: float) -> Point:
        return self._scheme.point(x, self._u, self.m, t)

    def known(self, solved: Sequence[Array]) -> Array:
        """Gives the variables of X_0, with what the earlier stages add to them."""
        assert self.kinetics
        earlier = (w * self.kinetics.rates(self.point(solved[j], t)) for w, j, t in self.weights if j < self.index)
        return sum(earlier, solved[0][self.size :].reshape(self.kinetics.count, self.size))

    def is_implicit(self, use: Use) -> bool:
        return self.index in (use.state, use.variables)

    def _value(self, use: Use, solved: Sequence[Array]) -> Array:
        def value() -> Array:
            return use.term.value(self.point(self.mixed(use, solved), use.t))

        return value() if self.is_implicit(use) else self.shared.get("value", use, solved, value)

    def values(self, uses: Sequence[Use], solved: Sequence[Array]) -> Iterator[Array]:
        with np.errstate(all="ignore"):
            yield from [use.weight * self._value(use, solved) for use in uses]


class StageEquation:
    """Gives a stage's residual as a function of X_i, once the earlier stages are `solved`."""

    def __init__(self, stage: NonlinearStage, solved: Sequence[Array], b: Array, fixed: Array) -> None:
        self.stage = stage
        self.solved = solved
        self.fixed = fixed
        self._b = b
        self._jacobian = stage.affine.jacobian(stage.m)
        self._implicit = [use for use in stage.uses if stage.is_implicit(use)]
        self._constant = sum(stage.values([use for use in stage.uses if not stage.is_implicit(use)], solved), -b)
        self._variables = solved[-1][stage.size :]  # the last that were found, as the next first guess
        if stage.kinetics:
            self._known = stage.known(solved)

    def with_terms(self, replacements: Mapping[Term, Term]) -> "StageEquation":
        """Gives the same equation with other terms in the place of some."""
        stage = copy.copy(self.stage)
        stage.shared = Shared()
        stage.uses = [use._replace(term=replacements.get(use.term, use.term)) for use in stage.uses]
        return StageEquation(stage, self.solved, self._b, self.fixed)

    def completed(self, state: Array) -> Array:
        """Gives Z_i: the state with the variables that belong to it."""
        stage = self.stage
        if not stage.kinetics:
            return state
        w, _, t = max(stage.weights, key=lambda entry: entry[1])
        with np.errstate(all="ignore"):
            variables = stage.kinetics.solved(stage.point(np.append(state, self._variables), t), self._known, w).ravel()
        self._variables = np.where(np.isfinite(variables), variables, self._variables)
        return np.append(state, variables)

    def residual(self, state: Array) -> Array:
        total = apply(self._jacobian, state - self.solved[0][: self.stage.size])
        with np.errstate(all="ignore"):
            total += self._constant
            for value in self.stage.values(self._implicit, [*self.solved, self.completed(state)]):
                total += value
        total[self.fixed] = 0
        return total

    def linearised(self, state: Array) -> "LinearisedStage":
        return LinearisedStage(self.stage, [*self.solved, self.completed(state)])


class LinearisedStage:
    """Linearises a stage at Z_0 to Z_i. A change of X_i takes the variables `along`.

    `response` is dZ_i / dX_i node by node. That is all of it unless a flow carries the variables.
    """

    def __init__(self, stage: NonlinearStage, solved: Sequence[Array]) -> None:
        self.stage = stage
        self._solved = solved
        self._size = stage.size
        self._jacobian = stage.affine.jacobian(stage.m)
        self.response = np.ones((1, stage.size))
        self._local = True
        if stage.kinetics:
            points = [(w, j, stage.point(solved[j], t)) for w, j, t in stage.weights]
            self._rates = [(w, j, at, *stage.kinetics.slopes(at)) for w, j, at in points]
            w, _, at, slopes, _ = max(self._rates, key=lambda entry: entry[1])
            self._by_variables = stage.kinetics.jacobian(at, w, slopes[:, 1:], lambda: stage.known(solved))
            self._by_state = w * slopes[:, 0]
            self._local = self._by_variables.local
            self.response = np.vstack([np.ones(stage.size), self._by_variables.near(self._by_state)])

    @property
    def complete(self) -> bool:
        """Tells whether `assembled` can give all of the Jacobian."""
        return self._local and all(use.term.complete for use, _ in self.implicit)

    def along(self, change: Array) -> Array:
        """Gives dZ_i for a change of X_i."""
        if self._local:
            return np.asarray(self.response * change).ravel()
        return np.append(change, self._by_variables.solve(self._by_state * change))

    def along_transposed(self, bar: Array) -> Array:
        bar = bar.reshape(self.response.shape)
        if self._local:
            return np.asarray((self.response * bar).sum(axis=0))
        return np.asarray(bar[0] + (self._by_state * self._by_variables.solve(bar[1:], transposed=True)).sum(axis=0))

    def of(self, use: Use) -> Jacobian:
        def linearised() -> Jacobian:
            return use.term.linearised(self.stage.point(self.stage.mixed(use, self._solved), use.t))

        return self.stage.shared.get("Jacobian", use, self._solved, linearised)

    @cached_property
    def implicit(self) -> list[tuple[Use, Jacobian]]:
        return [(use, self.of(use)) for use in self.stage.uses if self.stage.is_implicit(use)]

    @cached_property
    def all(self) -> list[tuple[Use, Jacobian]]:
        return [(use, self.of(use)) for use in self.stage.uses]

    def response_of(self, use: Use) -> Array:
        return self._seen_by(use, self.response.ravel())

    def _seen_by(self, use: Use, change: Array) -> Array:
        """Gives what the use sees of a change of Z_i. This map is its own transpose."""
        if use.state == use.variables:
            return change
        return self.stage.mixed(use, [np.zeros(len(change))] * self.stage.index + [change])

    def product(self, v: Array, transposed: bool = False) -> Array:
        """Multiplies by the derivative of the state's equation by X_i."""
        total = apply(self._jacobian, v, transposed)
        if transposed:
            bars = np.zeros((len(self.implicit), self.response.size))
            for (use, jacobian), bar in zip(self.implicit, bars, strict=True):
                jacobian.vjp(use.weight * v, bar, None)
                bar[:] = self._seen_by(use, bar)
            return np.asarray(total + self.along_transposed(bars.sum(axis=0)))
        change = self.along(v)
        for use, jacobian in self.implicit:
            total += use.weight * jacobian.jvp(self._seen_by(use, change), None)
        return total

    def affine_parts(self) -> tuple[Matrices, Matrices]:
        """Gives the assembled matrices of the affine terms, of E and of F."""
        affine = self.stage.affine
        m = self.stage.m
        return cast(Matrices, affine.mass(m)), cast(Matrices, affine.assembled(m, affine.implicit_dt[m]))

    def assembled(self, symmetric: bool) -> tuple[Matrices, Matrices]:
        """Gives the matrices of all terms, of E and of F. Those of terms that are not affine are new."""
        parts = self.affine_parts()
        for use, jacobian in self.implicit:
            parts[not use.stores].append((use.weight, jacobian.assembled(self.response_of(use), symmetric)))
        return parts

    def held(self, changes: Sequence[Array], du: Inputs) -> Array:
        """Gives dZ_i if X_i changes as X_0 does, so that `product` accounts for the rest."""
        if not self.stage.kinetics:
            return changes[0]
        first = changes[0].reshape(self.response.shape)
        total = first[1:].copy()
        for w, j, at, slopes, by_parameter in self._rates:
            if j < self.stage.index:
                change = changes[j].reshape(first.shape)
                total += w * (np.einsum("vfn,fn->vn", slopes, change) - self.stage.kinetics.carried(at, change[1:]))
            else:
                total += w * slopes[:, 0] * first[0]
            total += sum(w * slope * row(du[name], self.stage.m)[0] for name, slope in by_parameter.items())
        return np.append(first[0], self._by_variables.solve(total))

    def held_transposed(self, bar: Array, bars: Sequence[Array], gradient: Inputs) -> None:
        bars[0][: self._size] += bar[: self._size]
        if not self.stage.kinetics:
            return
        seed = self._by_variables.solve(bar.reshape(self.response.shape)[1:], transposed=True)
        bars[0][self._size :] += seed.ravel()
        for w, j, at, slopes, by_parameter in self._rates:
            by_field = w * np.einsum("vfn,vn->fn", slopes, seed)
            if j < self.stage.index:
                by_field[1:] -= w * self.stage.kinetics.carried(at, seed, transposed=True)
                bars[j][:] += by_field.ravel()
            else:
                bars[0][: self._size] += by_field[0]
            for name, slope in by_parameter.items():
                row(gradient[name], self.stage.m)[0] += w * np.vdot(slope, seed)

    def jvp(self, changes: Sequence[Array], du: Inputs) -> Array:
        """Gives the change of N."""
        total = np.zeros(self._size)
        for use, jacobian in self.all:
            total += use.weight * jacobian.jvp(self.stage.mixed(use, changes), du)
        return total

    def vjp(self, seed: Array, bars: Sequence[Array], gradient: Inputs) -> None:
        for use, jacobian in self.all:
            if use.state == use.variables:
                jacobian.vjp(use.weight * seed, bars[use.state], gradient)
                continue
            bar = np.zeros(self.response.size)
            jacobian.vjp(use.weight * seed, bar, gradient)
            bars[use.state][: self._size] += bar[: self._size]
            bars[use.variables][self._size :] += bar[self._size :]
