"""A few of the problems of tests/unsure.py, against fresh samples on its independent solver."""

import pytest
from unsure import trial


@pytest.mark.parametrize("seed", [3, 7, 15, 31, 5027, 5069])
def test_a_drawn_problem_has_no_miss(seed):
    finding, _, _ = trial(seed)
    assert finding.errors and not finding.all_misses
