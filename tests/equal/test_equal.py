"""Equal cases give equal results, for a few groups of features. The expected values are those of the twin."""

import pytest
from equalities import outcomes
from runner import Runner

ON_ANY_RANKS = ["interface pulse"]
ON_ONE_RANK = [
    "conductivity_in_t variable",
    "axisymmetric held stress ceiling",
    "controller two_mixes stage",
]


def assert_all_equal(run, names):
    tried = list(outcomes(run, names.split(), seed=0))
    assert len(tried) >= 7
    assert [outcome for outcome in tried if outcome[1] != "equal"] == []


@pytest.mark.parametrize("names", ON_ANY_RANKS)
def test_on_any_ranks(run, names):
    assert_all_equal(run, names)


@pytest.mark.parametrize("names", ON_ONE_RANK)
def test_on_one_rank(tmp_path, names):
    assert_all_equal(Runner(tmp_path), names)
