"""The commands that need PETSc."""

import shlex
import sys
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from mpi4py import MPI

from hpcocp.case.case import Case
from hpcocp.case.readout import Readout
from hpcocp.cli import overview, streams
from hpcocp.commands.simulate import simulate
from hpcocp.commands.solve import solve
from hpcocp.errors import printable
from hpcocp.output.files.summary import as_json
from hpcocp.runtime.team import Team
from hpcocp.studies.run import Options

T = TypeVar("T")


def _run(team: Team, case: Case, arguments: Namespace) -> int:
    """Runs solve, simulate or converge, and gives the exit status."""
    options = Options(arguments.output, arguments.overwrite, arguments.resume, arguments.scratch, arguments.started)
    if arguments.command == "converge":
        from hpcocp.commands.converge import converge

        result, rows = converge(team, case, options, arguments.direction, arguments.levels)
        team.listener.note(overview.convergence_table(result, rows, team.units))
    else:
        result = (solve if arguments.command == "solve" else simulate)(team, case, options)
        units = Readout(case.document, result.summary["dimension"], result.summary["axisymmetric"])
        team.listener.note(overview.result_table(result, units))
    if result.summary["status"] in ("converged", "simulated"):
        return 0
    if team.rank == 0:
        streams.write(sys.stderr, f"hpcocp: {result.summary['status']}: {result.summary['reason']}\n")
    return 3


def _alone(team: Team, work: Callable[[Team], T]) -> T:
    """Does the work on rank 0, as a team of its own."""

    def in_its_scope() -> T:
        alone = Team(MPI.COMM_SELF, team.listener)
        with alone.scope():
            return work(alone)

    return team.on_root(in_its_scope)


def _text_of(team: Team, case: Case | None, arguments: Namespace) -> str:
    """Runs any other command, and gives what it prints."""
    if arguments.command == "init":
        from hpcocp.commands.init import write_case

        mesh, log = (name and Path(name) for name in (arguments.mesh, arguments.log))
        written = _alone(team, lambda alone: write_case(alone, arguments.template, Path(arguments.folder), mesh, log))
        path = printable(shlex.quote(str(written)))
        return f"Wrote {path}. Edit it, or run it as it is:\n    hpcocp solve {path}"
    if arguments.command == "convert":
        from hpcocp.commands.convert import convert

        source = Path(arguments.mesh)
        target = Path(arguments.output or f"{source.stem}.xdmf")
        return _alone(team, lambda alone: convert(alone, source, target, arguments.overwrite))
    if arguments.command == "verify":
        from hpcocp.commands.verify import verify

        accuracy = verify(team, Path(arguments.results), arguments.scratch and Path(arguments.scratch))
        return overview.accuracy_table(accuracy, team.units)
    if case and arguments.command == "export":
        from hpcocp.commands.export import export

        return export(team, case, Path(arguments.output), arguments.tolerance, arguments.overwrite)
    if case and arguments.command == "place":
        from hpcocp.cli.placement import placement_table
        from hpcocp.commands.place import place, trial_of

        trial = trial_of(case, arguments.sensors, arguments.sigma, arguments.on, arguments.apart, arguments.every)
        found = place(team, case, trial, arguments.scratch and Path(arguments.scratch))
        return as_json(found) if arguments.json else placement_table(found, team.units, case.units.time)
    from hpcocp.commands.check import check_case, check_mesh

    facts = check_case(team, case, arguments.derivatives) if case else check_mesh(team, Path(arguments.case))
    return as_json(facts) if arguments.json else overview.check_table(facts, team.units)


def execute(team: Team, case: Case | None, arguments: Namespace) -> int:
    """Gives the exit status. Only `init`, `convert`, `verify`, and `check` of a mesh, have no case."""
    team.units = Readout(case.document if case else {})
    if case and case.tables.title and not arguments.json:
        team.listener.note(printable(case.tables.title))
    if case and arguments.command in ("solve", "simulate", "converge"):
        return _run(team, case, arguments)
    team.listener.note("\n".join(map(printable, _text_of(team, case, arguments).splitlines())))
    return 0
