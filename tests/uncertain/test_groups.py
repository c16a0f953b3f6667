"""Scenarios on groups of ranks. These are consistency checks: one rank, left alone, gives what is expected."""

import errno
import itertools
import os
import resource
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from runner import loaded
from support import box

import hpcocp
from hpcocp.commands.simulate import simulate
from hpcocp.commands.solve import solve
from hpcocp.discrete import scenarios
from hpcocp.errors import Breakdown, Interrupted, RunError, StepFailure
from hpcocp.physics.radiation import view_factors
from hpcocp.runtime import machine
from hpcocp.runtime.groups import Groups
from hpcocp.runtime.team import Silence, Team
from hpcocp.store.survey_runs import SurveyRuns
from hpcocp.studies.run import Options
from hpcocp.studies.uncertain.responses import Model

ROD = {
    "parameters": {"h": 1.0, "k": 1.0},
    "uncertain": {"h": {"sigma": 0.1}, "k": {"sigma": 0.05}},
    "mesh": box(8),
    "time": {"end": 1, "steps": 5, "scheme": "euler"},
    "equation": {"conductivity": "k * (1 + T / 4)", "initial": 0},
    "boundary": [{"on": "xmax", "type": "robin", "transfer": "h", "ambient": 0}],
    "control": [{"name": "q", "type": "flux", "on": "xmin", "varies": "time", "lower": 0, "start": 1, "cost": 1e-2}],
    "objective": [{"on": "xmax", "target": 1}],
    "constraint": [{"type": "maximum", "limit": 1.3}],
    "output": {"every": 0, "probes": {"end": [1]}},
}
several_ranks = pytest.mark.skipif(MPI.COMM_WORLD.size == 1, reason="one rank is one group")


def figures(result):
    summary = result.summary
    limit, probe = summary["constraints"][0], summary["uncertain"]["probes"]["end"]
    return [summary["objective"], limit["chance"], *limit["worst"].values(), probe["mean"], probe["sigma"]]


def agree(first, second):
    """A response surface magnifies the error that Newton's method leaves, so the statistics agree less closely."""
    assert first[0] == pytest.approx(second[0], rel=1e-5)
    assert first == pytest.approx(second, rel=1e-3)


def split_into(count, monkeypatch):
    monkeypatch.setattr(scenarios, "count_of_groups", lambda problem: min(count, problem.team.size))


def alone(run, command, folder, case=ROD, **options):
    """Runs it on the first rank."""
    return run.on_root(lambda: figures(command(loaded(case), MPI.COMM_SELF, output=folder, **options)))


@several_ranks
@pytest.mark.parametrize("count", [1, 2, 3])
def test_the_result_does_not_depend_on_the_split(run, monkeypatch, count):
    """On three ranks, two groups are of two ranks and of one."""
    split_into(count, monkeypatch)
    result = run.solve(ROD)
    assert result.summary["uncertain"]["groups"] == min(count, run.comm.size)
    assert result.summary["constraints"][0]["price"] > 0
    agree(figures(result), alone(run, hpcocp.solve, "alone"))


class Stopper(Silence):
    """Asks the last rank to stop, as a signal would, once it has begun so many runs of surveys."""

    def __init__(self, monkeypatch, runs):
        self.runs, self._most = 0, runs
        original = Model._response

        def counted(model, point):
            self.runs += 1
            return original(model, point)

        monkeypatch.setattr(Model, "_response", counted)

    @property
    def stop_requested(self):
        return self.runs > self._most and MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1


def stopped(run, command, listener):
    team = Team(run.comm, listener)
    with pytest.raises(Interrupted), team.scope():
        command(team, loaded(ROD), Options("stopped"))
    assert not team.owned()
    return run.on_root(lambda: sorted(Path("stopped/restart").glob("*.npz")))


@pytest.mark.parametrize("command", [solve, simulate])
def test_a_stopped_survey_goes_on_from_its_finished_runs_on_one_rank(run, monkeypatch, command):
    """The solve stops in its last survey, and a run's file is cut off as by a kill."""
    api = getattr(hpcocp, command.__name__)
    counter = Stopper(monkeypatch, np.inf)
    whole = api(loaded(ROD), run.comm, output="whole")
    saved = stopped(run, command, Stopper(monkeypatch, run.comm.allgather(counter.runs)[-1] - 1))
    assert len(saved) > 4
    assert Path("stopped/best.toml").exists() == (command is solve)
    run.on_root(lambda: os.truncate(saved[0], 1000))
    counter.runs = 0
    agree(alone(run, api, "stopped", resume=True), figures(whole))
    assert run.comm.bcast(counter.runs) == whole.summary["uncertain"]["runs"] - len(saved) + 1
    assert not list(Path("stopped/restart").glob("*.npz"))
    counter.runs = 0
    api(loaded(ROD), run.comm, output="stopped", resume=True)
    assert counter.runs == 0


def test_a_round_of_scenarios_resumes_on_more_ranks(run):
    class InTheRound(Silence):
        rows = None

        def iteration(self, row):
            self.rows = [*self.rows, row] if self.rows is not None else None
            self.stop_requested = len(self.rows or ()) == 2

        def note(self, text):
            self.rows = [] if "scenarios, with" in text else self.rows

    def first_part():
        team = Team(MPI.COMM_SELF, InTheRound())
        with pytest.raises(Interrupted), team.scope():
            solve(team, loaded(ROD), Options("stopped"))

    run.on_root(first_part)
    resumed = run.solve(ROD, output="stopped", resume=True)
    agree(figures(resumed), alone(run, hpcocp.solve, "alone"))


def failing(groups, errors):
    with groups.apart():
        for _, error in groups.in_turn(dict(list(enumerate(errors))[groups.index :: groups.count])):
            if error:
                raise error


@pytest.mark.parametrize("count", [1, 2, 3])
def test_all_groups_raise_the_error_of_the_first_job_that_fails(team, count):
    groups = Groups(team, min(count, team.size))
    with pytest.raises(StepFailure) as caught:
        failing(groups, [None, StepFailure("no solution", 7), StepFailure("no solution", 3), None])
    assert caught.value.step == 7
    failing(groups, [None] * 4)


@several_ranks
def test_a_breakdown_does_not_hide_another_groups_full_disk(team):
    with pytest.raises(RunError, match="Make room"):
        failing(Groups(team, team.size), [Breakdown("no solution"), OSError(errno.ENOSPC, "No space left")])


def test_a_breakdown_in_one_scenario_names_its_values(run):
    """T' = k T^2 from T = 1 ends at t = 1 / k, so only the largest k of the mean's three has no solution."""
    case = ROD | {"uncertain": {"k": {"range": [-1, 1.6]}}, "boundary": [], "constraint": []}
    case |= {"parameters": {"k": 0.2}, "equation": {"conductivity": 1, "source": "k * T^2", "initial": 1}}
    with pytest.raises(StepFailure, match=r"uncertain: at k = 1\.3"):
        run.solve(case | {"control": [ROD["control"][0] | {"start": 0, "upper": 0.01}]})


def test_a_full_disk_in_one_group_ends_the_run_on_all(run, monkeypatch):
    def full(runs, point, arrays):
        raise OSError(errno.ENOSPC, "No space left")

    if run.comm.rank == run.comm.size - 1:
        monkeypatch.setattr(SurveyRuns, "save", full)
    with pytest.raises(RunError, match="Make room"):
        run.simulate(ROD)


@several_ranks
def test_a_new_communicator_does_not_get_the_groups_of_a_freed_one(run):
    for order in (1, -1):
        comm = run.comm.Split(0, order * run.comm.rank)
        groups = Groups(Team(comm), 2)
        members = groups.team.comm.allgather(groups.index)
        assert members == [index for index in comm.allgather(groups.index) if index == groups.index]
        comm.Free()


def test_scenarios_that_find_no_room_for_their_factorisations_give_the_same(run, monkeypatch):
    """The projected tangents serve a model of over 120 nodes and 32 control values."""
    case = ROD | {"mesh": box(130), "time": ROD["time"] | {"steps": 34}, "uncertain": {"h": {"sigma": 0.1}}}
    peaks = []
    own = Team.own

    def counted(team, thing, collective=True):
        peaks[-1] = max(peaks[-1], len(team.owned()))
        return own(team, thing, collective)

    monkeypatch.setattr(Team, "own", counted)
    peaks.append(0)
    roomy = run.solve(case)
    peaks.append(0)
    monkeypatch.setattr(machine, "free_memory", lambda team: 0.0 if team.size == 1 else 1e6 * team.size)
    agree(figures(run.solve(case)), figures(roomy))
    assert peaks[1] < peaks[0] or run.comm.size > 1


def test_many_scenarios_may_open_more_files_than_a_shell_allows_at_first(run):
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    before = len(os.listdir("/dev/fd"))
    resource.setrlimit(resource.RLIMIT_NOFILE, (before + 20, limits[1]))
    try:
        assert run.solve(ROD).summary["constraints"][0]["satisfied"]
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)


def test_scenarios_share_the_view_factors(run, monkeypatch):
    calls = itertools.count()
    exchange = view_factors.exchange
    monkeypatch.setattr(view_factors, "exchange", lambda *given: (next(calls), exchange(*given))[1])
    case = {
        "parameters": {"e": 0.5},
        "uncertain": {"e": {"range": [0.4, 0.8]}},
        "mesh": box(3, 3),
        "equation": {"conductivity": 1e7, "source": 1000},
        "enclosure": [{"on": ["xmax"], "emissivity": "e", "ambient": -273.15}],
        "output": {"probes": {"face": [1, 0.5]}},
    }
    face = run.simulate(case).summary["uncertain"]["probes"]["face"]
    # By Stefan and Boltzmann, 1000 = e sigma T^4.
    expected = [(1000 / (e * 5.670374e-8)) ** 0.25 - 273.15 for e in (0.8, 0.4)]
    assert [face["min"], face["max"]] == pytest.approx(expected, abs=0.1)
    assert next(calls) <= 1 + (run.comm.size > 1)  # once for the nominal values, and once for the group
