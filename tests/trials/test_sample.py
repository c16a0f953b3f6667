"""A sample of the trials, whose expected values come from the independent solver."""

from dataclasses import replace

import pytest
from mpi4py import MPI
from reference.problem import Face, Layer, Material, Problem
from reference.signals import Between, Pulse

from trials import judge as judging
from trials.cases import Writer
from trials.draw import draw
from trials.judge import judge
from trials.trial import Trial

ON_ANY_RANKS = [211, 226, 253, 272, 282]
ON_ONE_RANK = [204, 210, 214, 259, 270, 285]
WITH_A_FILM = 225
WALL = Layer(0.02, Material(capacity=4e6, conductivity=20), initial=20, source=Between(0, 2e7, Pulse(10, 20)))
COOLED_WALL = Trial(0, Problem((WALL,), 60, right=Face(transfer=2000, ambient=20)), 20, 30, probes=(0.0, 0.02))


@pytest.mark.parametrize("seed", ON_ANY_RANKS)
def test_it_is_right_on_any_ranks(run, seed):
    verdict = judge(draw(seed), run.folder, run.comm)
    assert verdict.status == "right", verdict


@pytest.mark.parametrize("seed", ON_ONE_RANK)
def test_it_is_right(tmp_path, seed):
    verdict = judge(draw(seed), tmp_path, MPI.COMM_SELF)
    assert verdict.status == "right", verdict


def test_a_film_within_a_cell_is_refused_by_name(tmp_path):
    verdict = judge(draw(WITH_A_FILM), tmp_path, MPI.COMM_SELF)
    assert verdict.status == "refused" and "equation.conductivity" in verdict.reasons[0]


def test_the_sample_holds_every_feature():
    def features(seeds):
        return {feature for seed in seeds for feature in draw(seed).features}

    assert features([*ON_ANY_RANKS, *ON_ONE_RANK, WITH_A_FILM]) == features(range(300))


@pytest.mark.parametrize(
    ("wall", "reason"),
    [
        (WALL, None),
        (replace(WALL, material=Material(capacity=4.2e6, conductivity=20)), "mean error"),
        (replace(WALL, source=replace(WALL.source, on=2.01e7)), "energy.sources"),
        (replace(WALL, initial=19.5), "the state goes from"),
    ],
)
def test_the_judge_notices_a_slightly_different_problem(tmp_path, monkeypatch, wall, reason):
    def mistaken(trial, folder):
        writer = Writer(trial, folder)
        writer.case = Writer(replace(trial, problem=replace(trial.problem, layers=(wall,))), folder).case
        return writer

    monkeypatch.setattr(judging, "Writer", mistaken)
    verdict = judge(COOLED_WALL, tmp_path, MPI.COMM_SELF)
    assert verdict.status == ("wrong" if reason else "right")
    assert not reason or reason in " ".join(verdict.reasons)
