"""The table of Hessians. Each loop tries those that it can use in this order."""

from hpcocp.functional.reduced import ReducedFunctional
from hpcocp.hessians.condensed_newton import IMPULSES
from hpcocp.hessians.entry import Linearisations
from hpcocp.hessians.full_model import EXACT_TANGENTS, LIMITED_MEMORY, PRODUCTS, PROJECTED_TANGENTS
from hpcocp.hessians.krylov_newton import KRYLOV
from hpcocp.hessians.modal_newton import MODES
from hpcocp.hessians.scenarios import of_scenarios
from hpcocp.hessians.secants import SECANTS
from hpcocp.hessians.sensors import SENSORS

_OF_ONE_MODEL = [
    KRYLOV,
    MODES,
    IMPULSES,
    SECANTS,
    SENSORS,
    PROJECTED_TANGENTS,
    EXACT_TANGENTS,
    PRODUCTS,
    LIMITED_MEMORY,  # the last resort, which comes after SQP
]
HESSIANS = [of_scenarios(_OF_ONE_MODEL), *_OF_ONE_MODEL]


def linearisations(reduced: ReducedFunctional) -> Linearisations | None:
    """Builds the first Hessian that has explicit entries and pays, if there is one."""
    return next((h.for_sqp(reduced) for h in HESSIANS if h.for_sqp and not h.objection(reduced)), None)
