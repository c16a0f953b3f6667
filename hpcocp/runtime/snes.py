"""Anderson's and Newton's method on numpy arrays, by PETSc's SNES. Both judge by the size of their steps."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc

from hpcocp.expr.arrays import Array, Operator
from hpcocp.runtime import options
from hpcocp.runtime.guard import Guard, Shell
from hpcocp.runtime.matrix import vector_of
from hpcocp.runtime.team import Team

_ROUND_OFF = 1e-7  # a step of this size that no longer shrinks is as good as it gets
_GOES_ON = 0
_DONE = PETSc.SNES.ConvergedReason.CONVERGED_SNORM_RELATIVE
_FAILED = PETSc.SNES.ConvergedReason.DIVERGED_MAX_IT


class _Snes:
    """This SNES stops at a step below `tolerance` times the solution, or after the `most` steps.

    Gradients are exact for the exact solution, so a stage is solved as closely as an iterative linear solve would.
    """

    def __init__(self, team: Team, size: int, most: int, tolerance: float = 1e-10) -> None:
        self._most = most
        self._tolerance = tolerance
        self._guard = Guard()
        self._x = team.own(vector_of(team, np.zeros(size)))
        self._snes = team.own(PETSc.SNES().create(team.comm))
        function = Shell(lambda x: self._function(x), self._guard)
        self._snes.setFunction(function.mult, team.own(self._x.duplicate()))
        self._steps: list[float] = []

    def _set_up(self, prefix: str, defaults: Mapping[str, object]) -> None:
        self._snes.setOptionsPrefix(prefix or None)
        with options.defaults(defaults, prefix):
            self._snes.setFromOptions()
        self._snes.setConvergenceTest(self._test)

    def _run(self, function: Operator, guess: Array) -> Array | None:
        self._function: Operator = function
        self._steps = []
        self._x.array[:] = guess
        self._snes.solve(None, self._x)
        del self._function
        self._guard.reraise()
        return np.array(self._x.array) if self._snes.getConvergedReason() > 0 else None

    def _verdict(self, step: float, left: float = 1.0) -> int:
        self._steps.append(step)
        size = self._snes.getSolution().norm()
        stalled = len(self._steps) > 2 and step > self._steps[-3] / 2
        if step <= (_ROUND_OFF if stalled else self._tolerance / left) * size < math.inf:
            return int(_DONE)
        return _GOES_ON if math.isfinite(step) and len(self._steps) < self._most else int(_FAILED)

    def _test(self, snes: Any, iteration: int, norms: tuple[float, float, float]) -> int:
        raise NotImplementedError


class Anderson(_Snes):
    """Finds the x whose `correction`, an estimate of its error, is 0. Its options have the prefix anderson_."""

    def __init__(self, team: Team, size: int, most: int = 25) -> None:
        super().__init__(team, size, most)
        self._set_up("anderson_", {"snes_type": "anderson", "snes_anderson_m": 8})

    def solve(self, correction: Operator, guess: Array) -> tuple[Array | None, int]:
        """Gives the solution, or None; and the corrections that it took."""
        solution = self._run(correction, guess)
        return None if solution is None else solution - self.last_correction, len(self._steps)

    @property
    def last_correction(self) -> Array:
        return np.array(self._snes.getFunction()[0].array_r)

    def _test(self, snes: Any, iteration: int, norms: tuple[float, float, float]) -> int:
        lost = len(self._steps) > 4 and norms[2] > max(self._steps[0], _ROUND_OFF * snes.getSolution().norm())
        # The solution has had its last correction, which leaves about as much of the error as the one before it did.
        left = np.clip(10 * norms[2] / self._steps[-1], 0.01, 1) if self._steps else 1.0
        return int(_FAILED) if lost else self._verdict(norms[2], left)


class Newton(_Snes):
    """The user's -snes options reach it. Its linear solves are the caller's. It `searches` along its steps, or not."""

    def __init__(self, team: Team, size: int, searches: bool, most: int = 100) -> None:
        super().__init__(team, size, most)  # a melting front takes one or two for each cell that it crosses
        self.searches = searches
        shell = Shell(lambda x: self._product(x), self._guard)
        jacobian = team.own(PETSc.Mat().createPython([(size, None)] * 2, shell, team.comm))
        self._snes.setJacobian(self._linearise, jacobian)
        search = "bt" if searches else "basic"
        self._set_up("", {"snes_type": "newtonls", "snes_linesearch_type": search, "snes_max_it": most})
        ksp = self._snes.getKSP()  # set after the options: the user's -ksp ones are for the solves inside `apply`
        ksp.setType(PETSc.KSP.Type.PREONLY)
        ksp.getPC().setType(PETSc.PC.Type.PYTHON)
        ksp.getPC().setPythonContext(self)

    def solve(
        self, residual: Operator, product: Operator, step: Callable[[Array, Array], Array], guess: Array
    ) -> Array | None:
        """`step` solves with the Jacobian at a point, and `product` multiplies by that. None if the method fails."""
        self._product: Operator = product
        self._step = step
        self._last_step = math.inf
        solution = self._run(residual, guess)
        del self._product, self._step
        # A line search fails on a residual that is round-off.
        close = self._last_step <= _ROUND_OFF * self._x.norm() < math.inf
        return np.array(self._x.array) if solution is None and close else solution

    def _test(self, snes: Any, iteration: int, norms: tuple[float, float, float]) -> int:
        if norms[2] == 0:
            return int(_DONE)
        return self._verdict(self._last_step) if iteration else _GOES_ON

    # PETSc calls the rest.

    def _linearise(self, snes: Any, x: Any, jacobian: Any, preconditioner: Any) -> None:
        self._point = x.array_r.copy()

    def apply(self, pc: Any, x: Any, y: Any) -> None:
        y.array[:] = self._guard(lambda: self._step(self._point, x.array_r.copy()), 0.0)
        self._last_step = y.norm()
