"""The hpcocp command. Large libraries load only once they are needed, so that help and mistakes come at once."""

import contextlib
import gc
import io
import os
import sys
import time
import traceback
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from hpcocp.cli import launch, streams
from hpcocp.cli.arguments import UsageError, parse
from hpcocp.cli.console import Console
from hpcocp.diagnostics import Code
from hpcocp.errors import InputError, Interrupted, RunError, explained, printable

if TYPE_CHECKING:
    from mpi4py import MPI

    from hpcocp.case.case import Case

_PETSC_ERR_MEM = 55
_OUR_FAULT = "this is a fault in hpcocp itself. Please report it with the case.\n"


def main(words: Sequence[str] | None = None) -> int:
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):  # the ranks fill the cores
        os.environ.setdefault(variable, "1")
    streams.prepare()
    launch.leave_an_interactive_step()
    return _Invocation().run(sys.argv[1:] if words is None else words)


class _Invocation:
    """One call of the command, from its words to its exit status."""

    def __init__(self) -> None:
        self._started = time.monotonic()
        self._console = Console(sys.stdout)
        self._meeting: MPI.Intracomm | None = None  # for ranks that end with an error

    def run(self, words: Sequence[str]) -> int:
        try:
            arguments, petsc_options = self._parse(words)
            arguments.started = self._started
            status = 0
            if arguments.command not in ("job", "schema", "report"):
                status = self._with_petsc(arguments, petsc_options)
            elif not launch.launched_rank():
                self._console.write(_without_petsc(arguments, petsc_options))
            text_is_result = arguments.command in ("check", "place", "job", "schema")
            if self._console.failure and text_is_result:
                self._meeting = None  # the other ranks have ended well
                raise self._console.failure
            return status
        except (UsageError, InputError) as error:
            status, message = 2, str(error)
        except Interrupted:
            status, message = 75, "stopped on request, with the progress saved. Run again with --resume to go on."
        except RunError as error:
            status, message = 1, str(error)
        except (OSError, MemoryError) as error:
            status, message = 1, str(explained(error))
        except Exception:
            status, message = 1, _OUR_FAULT + traceback.format_exc()
        self._console.clear()
        return launch.fail(f"hpcocp: {message}", status, self._meeting)

    def _parse(self, words: Sequence[str]) -> tuple[Namespace, list[str]]:
        """The help is printed once, and by the console."""
        help_text = io.StringIO()
        try:
            with contextlib.redirect_stdout(help_text):
                return parse(words)
        finally:
            self._console.write("" if launch.launched_rank() else help_text.getvalue())

    def _with_petsc(self, arguments: Namespace, petsc_options: list[str]) -> int:
        ends_in_order = "resume" in arguments or arguments.command == "place"  # which removes its temporary folder
        catch_signals = self._console.catch_signals if ends_in_order else lambda: None
        catch_signals()
        self._console.shows_progress = not arguments.json  # it would spoil the JSON
        gc.disable()  # imports make many objects and no garbage
        case = _load(arguments) if launch.launched_size() == 1 else None
        comm = launch.start(petsc_options)
        self._meeting = comm.Dup()
        catch_signals()

        from petsc4py import PETSc

        from hpcocp.cli.commands import execute
        from hpcocp.runtime.options import unused
        from hpcocp.runtime.team import Team

        gc.freeze()
        gc.enable()
        team = Team(comm, self._console)
        case = team.on_root(lambda: case or _load(arguments))
        try:
            with team.scope():
                status = execute(team, case, arguments)
        except PETSc.Error as error:
            raise MemoryError() if error.ierr == _PETSC_ERR_MEM else _petsc_failure(str(error)) from None
        if ignored := unused(petsc_options):
            team.warn(Code.NO_EFFECT, f"PETSc did not use the options {' '.join(ignored)}. Are they spelt right?")
        return status


def _without_petsc(arguments: Namespace, petsc_options: list[str]) -> str:
    """Runs job, schema or report on one process, and gives what it prints."""
    if arguments.command == "job":
        from hpcocp.cli.job import job_script

        return job_script(_load(arguments), arguments, petsc_options)
    if arguments.command == "schema":
        from hpcocp.case.schema.reference import json_schema, reference

        return reference() if arguments.markdown else json_schema()
    from hpcocp.commands.report import write_report

    return f"Wrote {printable(str(write_report(Path(arguments.results))))}\n"


def _load(arguments: Namespace) -> "Case | None":
    """Loads the command's case, or gives None if it has none."""
    if arguments.command in ("init", "verify", "convert"):
        return None
    if arguments.command == "check" and Path(arguments.case).suffix.lower() not in (".toml", ".txt", ""):
        if arguments.set or arguments.derivatives:
            raise UsageError("--set and --derivatives need a case file (.toml), not a mesh.")
        return None

    from hpcocp.case.load import load_case
    from hpcocp.case.loading.overrides import split_override
    from hpcocp.mesh.sources.formats import READERS

    if Path(arguments.case).suffix.lower() in READERS:
        message = "is a mesh, not a case. `hpcocp init --mesh FILE` writes a case for it."
        raise InputError(message, source=arguments.case)
    return load_case(arguments.case, [split_override(text) for text in arguments.set])


def _petsc_failure(message: str) -> RunError:
    """Keeps PETSc's sentences, without its trace of calls."""
    lines = [line.split("] ", 1)[-1] for line in message.splitlines() if "() at " not in line]
    return RunError("PETSc failed: " + ". ".join(line.rstrip(".") for line in lines[1:] or lines) + ".")
