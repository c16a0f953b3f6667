"""Features that meet. tests/pairs.py tries all pairs; these are consistency checks."""

import pairs
import pytest


@pytest.mark.parametrize(
    "names",
    [
        "axisymmetric enclosure conductivity_in_t segments",
        "pipe free_stage two_mixes ceiling",
        "controller variable interface",
        "automatic_steps spread slew",
        "free_end euler held",
        "initial_in_space graded measurement",
        "uncertain controller stage ceiling",
    ],
)
def test_they_work_together(run, names):
    pairs.works(names.split(), run.folder)


def test_a_pair_that_cannot_work_is_refused_by_name(run):
    assert "enclosure: cannot go with stages" in pairs.refusal(["enclosure", "stage"])
