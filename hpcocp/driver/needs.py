"""The memory and disk that a run will need."""

from dataclasses import dataclass

from hpcocp.driver.problem import Problem


@dataclass(frozen=True)
class Needs:
    """In bytes, on this rank."""

    memory: float
    scratch: float
    results: float


def estimate(problem: Problem, optimising: bool) -> Needs:
    return Needs(0, 0, 0)
