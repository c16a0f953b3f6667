"""The optimum of the full model under a lower rating, which SQP finds from the optimum under another."""

from collections.abc import Callable

from hpcocp.case.schema.tables import Solver
from hpcocp.errors import Stalled
from hpcocp.functional.reduced import Iterate, ReducedFunctional, size_of
from hpcocp.optimize.progress import Infeasible, Progress
from hpcocp.optimize.selector import strategies
from hpcocp.optimize.verdict import Judge


def searched(
    capped: ReducedFunctional, near: Iterate, error: float, before_step: Callable[[], None], most_steps: int = 30
) -> Progress | None:
    """Gives a search that has come within `error` of the least objective, or to the least violation; or None."""

    def has_settled(progress: Progress) -> bool:
        at = progress.current
        return at.state.feasible and not at.estimated and progress.gap * size_of(at) <= error

    state = capped.simulate(capped.controls.clip(near.u.copy()))
    start = capped.differentiate(state, near.multipliers, near.control_multipliers)
    judge = Judge(capped, 0.0, start.objective)
    settings = Solver.model_construct(iterations=most_steps)
    progress = Progress(capped, judge, start, settings, 0, lambda _: None, [])
    progress.has_settled = has_settled
    sqp = strategies()["sqp"]
    loop = sqp.loop(capped, progress, sqp.chosen(capped))
    try:
        while not (progress.model and progress.finished):
            before_step()
            loop.step()
    except Infeasible:
        return None if progress.best.state.feasible else progress
    except Stalled:
        progress.reconsider()
    return progress if progress.converged else None
