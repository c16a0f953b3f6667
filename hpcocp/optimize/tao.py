"""The TAO that drives every loop, and PETSc's options for it.

It is of Python type. It has the controls, their bounds, the true objective, and our optimality as its residual.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol

from petsc4py import PETSc

from hpcocp.case.schema.tables import Solver
from hpcocp.diagnostics import Code
from hpcocp.errors import InputError, Stalled
from hpcocp.functional.reduced import Iterate, ReducedFunctional
from hpcocp.optimize.probing import Probing
from hpcocp.optimize.progress import Infeasible, Progress
from hpcocp.runtime import options
from hpcocp.runtime.guard import Guard
from hpcocp.runtime.matrix import vector_of

Reason = PETSc.TAO.ConvergedReason
_OTHER_TESTS = ("tao_grtol", "tao_gttol", "tao_catol", "tao_crtol", "tao_steptol", "tao_fmin", "tao_max_funcs")


class Loop(Protocol):
    """An optimiser under way. It commits its iterates to a Progress."""

    def step(self) -> None:
        """Takes a step from the current iterate, or raises Stalled once steps have stopped helping."""


def refusal(message: str) -> InputError:
    return InputError(message, source="command line")


def stock_type() -> str | None:
    """Gives the type that the user has asked for in place of our loops."""
    name: str = PETSc.Options().getString("tao_type", PETSc.TAO.Type.PYTHON)
    return None if name == PETSc.TAO.Type.PYTHON else name


def with_options(settings: Solver) -> Solver:
    """Lets -tao_max_it and -tao_gatol replace the case's values, and refuses the tests that would have no effect."""
    for name in filter(options.user_gave, (*_OTHER_TESTS, "tao_python_type")):
        raise refusal(f"-{name}: TAO runs hpcocp's own steps and stopping test. Use -tao_gatol or -tao_max_it.")
    iterations = PETSc.Options().getInt("tao_max_it", settings.iterations)
    tolerance = PETSc.Options().getReal("tao_gatol", settings.tolerance)
    if iterations < 1 and options.user_gave("tao_max_it"):
        raise refusal("-tao_max_it: stands for solver.iterations, and must be at least 1.")
    if not tolerance > 0:
        raise refusal("-tao_gatol: stands for solver.tolerance, and must be above 0.")
    named = {"tolerance": tolerance} if options.user_gave("tao_gatol") else {}
    return settings.model_copy(update={"iterations": iterations, **named})


@dataclass(eq=False)
class Host:
    """The context of the TAO, for one TaoSolve."""

    reduced: ReducedFunctional
    progress: Progress
    begin: Callable[[], Loop]  # starts a loop at the current iterate
    objective: Callable[[Iterate], float]  # gives the value that monitors show
    probing: Probing | None = None  # if the loop's result is to be probed
    _guard: Guard = field(default_factory=Guard)
    _stalled: Stalled | None = None

    def run(self) -> Stalled:
        """Solves, and gives the reason that holds if the progress has not converged."""
        controls = self.reduced.controls
        settings = self.progress.settings
        tao = PETSc.TAO().createPython(self, comm=self.reduced.team.comm)
        bounds = (
            [vector_of(controls.team, side) for side in (controls.lower, controls.upper)] if controls.bounded else []
        )
        try:
            tao.setFromOptions()
            if stock_type():  # that method runs within a step, in the scaled variables that it needs
                tao.setType(PETSc.TAO.Type.PYTHON)
                tao.setPythonContext(self)
            if bounds:
                tao.setVariableBounds(bounds)
            tao.setTolerances(gatol=settings.tolerance, grtol=0, gttol=0)
            tao.setMaximumIterations(max(settings.iterations, 1))  # TAO refuses 0, which `_test` honours
            tao.setConvergenceTest(self._test)
            self._set_solution(tao)
            self.progress.monitor = lambda: self._monitor(tao)
            tao.solve()
        finally:
            self.progress.monitor = None
            for petsc_object in (tao, *bounds):
                petsc_object.destroy()
        self._guard.reraise()
        # This TAO reads the options of a line search, so PETSc does not report them as unused.
        searching = [word for word in options.given_options() if word.startswith("-tao_ls_")]
        if searching and self.progress.strategy not in ("tao", "quasi-newton"):
            self.reduced.team.warn(Code.NO_EFFECT, f"{searching[0]}: has no effect, as no stock method of TAO ran.")
        limit = "-tao_max_it" if options.user_gave("tao_max_it") else "solver.iterations ="
        too_few = f"{limit} {settings.iterations} was not enough. Raise it and run again with --resume."
        return self._stalled or Stalled(too_few)

    def solve(self, tao: Any) -> None:
        """TaoSolve calls this."""
        self._guard(lambda: self._iterate(tao))
        tao.checkConverged()

    def view(self, tao: Any, viewer: Any) -> None:
        """TaoView calls this."""
        viewer.printfASCII(f"strategy: {self.progress.strategy}\n")
        if name := stock_type():
            viewer.printfASCII(f"stock method: {name}, with the options prefix stock_\n")

    def _iterate(self, tao: Any) -> None:
        progress = self.progress

        def run_loop() -> None:
            loop = self.begin()
            while tao.checkConverged() == Reason.CONTINUE_ITERATING:
                loop.step()

        self._monitor(tao)
        try:
            if self.probing:
                self.probing.solve(run_loop, self.reduced, progress)
            else:
                run_loop()
        except Stalled as error:
            self._stalled = error
        if not (progress.converged or progress.paused):
            progress.reconsider()

    def _test(self, tao: Any) -> None:
        """Overrules TAO's default test, which petsc4py runs first, and which knows of neither gap nor constraints."""
        progress = self.progress
        if self._guard.error:
            reason = Reason.DIVERGED_USER
        elif progress.converged:
            reason = Reason.CONVERGED_GATOL
        elif progress.paused or isinstance(self._stalled, Infeasible):
            reason = Reason.DIVERGED_USER
        elif self._stalled:
            reason = Reason.DIVERGED_LS_FAILURE
        else:
            reason = Reason.CONTINUE_ITERATING if progress.budget > 0 else Reason.DIVERGED_MAXITS
        tao.setConvergedReason(reason)

    def _monitor(self, tao: Any) -> None:
        progress = self.progress
        iteration = progress.settings.iterations - progress.budget
        self._set_solution(tao)
        tao.setIterationNumber(iteration)
        violation = max(progress.current.state.violation, 0)
        tao.monitor(iteration, self.objective(progress.current), progress.optimality, violation)

    def _set_solution(self, tao: Any) -> None:
        solution = vector_of(self.reduced.team, self.progress.current.u)
        tao.setSolution(solution)
        solution.destroy()  # TAO has its own reference
