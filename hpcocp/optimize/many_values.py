"""Newton's steps on the slow modes, for controls that vary in space, with Anderson's acceleration."""

import numpy as np

from hpcocp.case.formula import Array
from hpcocp.control.modes import Modes
from hpcocp.control.reduced import Iterate, Reduced
from hpcocp.optimize.modal_problem import ModalProblem

_FIRST_SIZE, MOST_MODES = 48, 720
_NEGLIGIBLE_GAIN = 0.15  # of a mode, against the cost
_DEPTH = 3
_EASY_GAIN, _COST_RATIO, _ROUGHLY = 30.0, 4.0, 0.03
_FIRST_ACCURACY, _ACCURACY = 3e-4, 0.05  # of the model's minimum, relative to the current optimality


class ManyValues:
    """The gradient is affine in the control, so a mix of iterates has a known gradient, and costs no sweep."""

    good_contraction = 0.9

    def __init__(self, reduced: Reduced, modes: Modes) -> None:
        self._reduced, self._modes, self._controls = reduced, modes, reduced.controls
        self._problem = ModalProblem(reduced, modes)
        self._history: list[tuple[Iterate, Array]] = []  # an iterate, and the step that led to it
        self._gain = 0.0  # of the slowest mode, until the first step
        self._step: Array | None = None

    @classmethod
    def of(cls, reduced: Reduced) -> "ManyValues | None":
        modes = Modes.of(reduced)
        if modes is None or not modes.grow(_FIRST_SIZE):
            return None
        model = cls(reduced, modes)
        # By Weyl's law the gain of mode j falls as j^(-4/d). About half of a Krylov space are good modes.
        model._gain = model._problem.largest_gain()
        wanted = 2 * (model._gain / _NEGLIGIBLE_GAIN) ** (modes.heat.body.space.mesh.dimension / 4)
        model._grow(int(wanted))
        return model

    def _grow(self, size: int) -> bool:
        if grown := self._modes.grow(min(size, MOST_MODES)):
            free, self._problem = self._problem.free, ModalProblem(self._reduced, self._modes)
            self._problem.free = free
        return grown

    def improve(self, before: Iterate, after: Iterate) -> bool:
        self._history, self._step = [], None
        return self._grow(2 * self._modes.size)

    def _mix(self) -> tuple[Array, Array]:
        steps = [step for _, step in self._history]
        gram = np.array([[self._controls.dot(a, b) for b in steps] for a in steps])
        shares = np.linalg.solve(gram + 1e-8 * np.diag(np.diag(gram)) + 1e-300 * np.eye(len(gram)), np.ones(len(gram)))
        u, gradient = np.zeros((2, self._controls.size))
        for share, (iterate, _) in zip(self._reduced.team.broadcast(shares / shares.sum()), self._history, strict=True):
            u += share * iterate.u
            gradient += share * iterate.gradient
        return u, gradient

    def propose(self, at: Iterate, accuracy: float) -> Array:
        if self._step is not None:
            self._history = [*self._history[1 - _DEPTH :], (at, self._step)]
        centre, gradient = self._mix() if len(self._history) > 1 else (at.u, at.gradient)
        self._history = self._history[1 - _DEPTH :]
        u, size = at.u, self._reduced.stationarity(at)
        # With a tiny cost Newton finds the active set far sooner along a path of falling costs.
        while self._gain > _EASY_GAIN * _COST_RATIO**0.5 and self._controls.bounded:
            u = self._problem.minimum(centre, gradient, u, _ROUGHLY * size, damping=self._gain / _EASY_GAIN)
            self._gain /= _COST_RATIO
        u = self._problem.minimum(centre, gradient, u, size * (_FIRST_ACCURACY if self._step is None else _ACCURACY))
        self._step = u - centre
        return u
