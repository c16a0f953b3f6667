"""The scenarios at the edge of a case's uncertain data."""

from hpcocp.case.case import Case
from hpcocp.case.load import scenario_of
from hpcocp.case.uncertain import outer_values


def outer_cases(case: Case) -> list[Case]:
    """Gives them as far out as the model is run. A case that is certain has none."""
    if not case.uncertain:
        return []
    return [scenario_of(case, values) for values in outer_values(case.uncertain, case.uncertain.reach)]
