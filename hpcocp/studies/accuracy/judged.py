"""What the choice of grids asks of a round's work, and sees of its outcome."""

from collections.abc import Sequence
from enum import Enum, auto
from typing import Protocol

from hpcocp.studies.accuracy.quantities import Prices
from hpcocp.studies.accuracy.rounds import Outcome
from hpcocp.studies.accuracy.scenarios import Deciding
from hpcocp.studies.warm_start import WarmStart


class Care(Enum):
    """How much a round's work must do. Finer grids are likely to follow all but the last kind."""

    NOMINAL = auto()  # it is rough, and leaves uncertain data at their nominal values, as scenarios take far longer
    ROUGH = auto()
    FULL = auto()


class Judged(Outcome, Protocol):
    """An outcome, with what an optimisation tells of how far it has gone."""

    is_rough: bool  # it has stopped short of the case's tolerance on purpose
    has_iterations_left: bool
    found: WarmStart | None  # the optimum with its multipliers, which the next round may start from
    is_unsurveyed: bool  # its data are uncertain, and it has not looked at all that they may be
    error_of_rule: float  # by which its scenarios or runs may miss the objective's mean

    @property
    def worth(self) -> Prices:
        """The prices at which the limits' errors count in the objective's."""

    @property
    def scenarios(self) -> Sequence[Deciding]: ...
