"""Graded steps iterate with the factors of a few among them."""

from unittest.mock import patch

import numpy as np
import pytest
from pytest import approx
from support import box

from hpcocp.stepping.solvers.neighbours import anchors, solve_beside

PLATE = {
    "mesh": box(72, 72),
    "time": {"end": 1, "steps": 24, "scheme": "cn1", "grading": "s^2"},
    "boundary": [{"on": "xmax", "type": "robin", "transfer": "where(t < 0.25, 1, 3)", "ambient": 1}],
    "control": [{"name": "u", "type": "dirichlet", "on": "xmin", "varies": "time", "cost": 1e-3, "start": "t"}],
    "objective": [{"target": "sin(6*t) * x * y"}],
}


def test_steps_share_an_anchor_if_they_differ_little_and_only_in_length():
    signatures = np.array([[1.0, 0], [5, 0], [1.5, 0], [1.9, 0], [1.5, 7], [2.1, 0]])
    assert anchors(signatures).tolist() == [2, 1, 2, 2, 4, 5]


def test_few_factors_give_the_gradient_of_all_until_many_sweeps_pay_for_more(run):
    """A consistency check against a factor for each step, and a count."""

    def gradients(count):
        with run.reduced(PLATE) as reduced:
            found = [run.gathered(reduced.gradient(reduced.start + shift)) for shift in range(count)]
            return found[0], reduced._team.factorisations

    with patch("hpcocp.stepping.affine.anchors", lambda signatures: np.arange(len(signatures))):
        exact, all_factors = gradients(1)
    shared, few = gradients(1)
    assert shared == approx(exact, abs=1e-9 * abs(exact).max())
    assert all_factors == 24 and few <= 8 and gradients(5)[1] >= 20


@pytest.mark.parametrize(("lowest_rate", "is_solved"), [(0, True), (-0.9, False)])
def test_iterations_beside_a_factor_are_few_or_give_up(team, lowest_rate, is_solved):
    """Closed form, for diagonal matrices. A growing mode makes the longer step's matrix indefinite."""
    rates = np.append(lowest_rate, np.geomspace(1e-3, 1e6, 50))
    x, solves = solve_beside(team, lambda b: b / (1 + rates), np.copy, 1.4, np.ones(51), 1e-10)
    assert (x == approx(1 / (1 + 1.4 * rates), abs=1e-9) and solves <= 11) if is_solved else x is None
