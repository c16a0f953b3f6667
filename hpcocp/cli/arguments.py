"""Reads the words of the command line."""

import argparse
import contextlib
import re
from collections.abc import Callable, Sequence
from typing import NoReturn

import hpcocp

TEMPLATES = ("heaters", "distributed", "concrete", "plate", "furnace", "calibration", "lifts")
_PETSC_OPTION = re.compile(r"-[a-zA-Z]\w+")
_PETSC_NOTE = "PETSc's own options pass through, as in: -ksp_type cg -pc_type hypre -tao_monitor -log_view"
_EXITS = "Exit status: 0 done, 1 failed, 2 bad input, 3 not converged or infeasible, 75 stopped with progress saved."


class UsageError(Exception):
    """The words of the command line are at fault."""


class _ArgumentParser(argparse.ArgumentParser):
    """Raises its errors, so that one rank can print them."""

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}. See `{self.prog} --help`.")


def _whole_number(least: int, most: int) -> Callable[[str], int]:
    def convert(text: str) -> int:
        if not re.fullmatch(r"[0-9]{1,12}", text) or not least <= int(text) <= most:
            raise argparse.ArgumentTypeError(f"must be a whole number from {least} to {most:,}")
        return int(text)

    return convert


def _share(text: str) -> float:
    with contextlib.suppress(ValueError):
        if 0 < float(text) < 1:
            return float(text)
    raise argparse.ArgumentTypeError("must be a number between 0 and 1")


def _add_case(parser: argparse.ArgumentParser, metavar: str = "CASE", about: str = "a case file") -> None:
    parser.add_argument("case", metavar=metavar, help=about)
    about = "overrides a key, as in time.steps=128; repeatable"
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help=about)


def _add_folders(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", metavar="FOLDER", help="where results go (default: results/<case name>)")
    parser.add_argument("--scratch", metavar="FOLDER", help="where trajectories go; may be local to each node")
    parser.epilog = _PETSC_NOTE


def _add_run(parser: argparse.ArgumentParser) -> None:
    _add_case(parser)
    _add_folders(parser)
    parser.add_argument("--overwrite", action="store_true", help="replaces the results in that folder")
    parser.add_argument("--resume", action="store_true", help="goes on from that folder's last restart point, if any")


def _add_refinements(parser: argparse.ArgumentParser, required: bool) -> None:
    grids = ("time", "space", "both")
    parser.add_argument("--in", dest="direction", choices=grids, required=required, help="what converge halves")
    parser.add_argument("--levels", type=_whole_number(2, 25), required=required, metavar="N", help="how many grids")


def _add_job(parser: argparse.ArgumentParser) -> None:
    _add_case(parser)
    verbs = ("solve", "simulate", "converge")
    parser.add_argument("verb", nargs="?", default="solve", choices=verbs, help="the command to run (default: solve)")
    parser.add_argument("--ranks", type=_whole_number(1, 10_000_000), required=True, metavar="N", help="MPI ranks")
    parser.add_argument("--time", required=True, metavar="HH:MM:SS", help="the time limit of one turn in the queue")
    parser.add_argument("--account", help="SLURM's account")
    parser.add_argument("--partition", help="SLURM's partition")
    _add_folders(parser)
    _add_refinements(parser, required=False)


def _add_place(parser: argparse.ArgumentParser) -> None:
    _add_case(parser)
    parser.add_argument("--sensors", type=int, required=True, metavar="N", help="how many to place")
    parser.add_argument("--sigma", required=True, metavar="S", help="the noise of one reading, as in 0.5K")
    about = "the time between two readings, as in 5s (default: a hundredth of the run)"
    parser.add_argument("--every", metavar="T", help=about)
    about = "a region or a boundary where they may go; repeatable (default: anywhere)"
    parser.add_argument("--on", action="append", default=[], metavar="SET", help=about)
    about = "the least distance between two, as in 10mm (default: about a twentieth of where they may go)"
    parser.add_argument("--apart", metavar="D", help=about)
    parser.add_argument("--json", action="store_true", help="prints one JSON object")
    parser.add_argument("--scratch", metavar="FOLDER", help="where trajectories go; may be local to each node")


def build_parser() -> argparse.ArgumentParser:
    about = "Finds the best way to heat or cool a body."
    parser = _ArgumentParser(prog="hpcocp", description=about, epilog=_EXITS, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"hpcocp {hpcocp.__version__}")
    parser.set_defaults(json=False)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, about: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=about, description=about[0].upper() + about[1:] + ".", allow_abbrev=False)

    init = command("init", "writes a commented case that runs as it is")
    about = f"one of {', '.join(TEMPLATES)} (default: %(default)s)"
    init.add_argument("template", nargs="?", default=TEMPLATES[0], choices=TEMPLATES, metavar="TEMPLATE", help=about)
    about = "where TEMPLATE.toml goes (default: here)"
    init.add_argument("folder", nargs="?", default=".", metavar="FOLDER", help=about)
    init.add_argument("--mesh", metavar="FILE", help="fits the case to this mesh, and lists its names")
    init.add_argument("--log", metavar="FILE", help="for calibration: takes the sensors from this log's headings")
    _add_run(command("solve", "finds the best controls"))
    _add_run(command("simulate", "runs the model once, with the controls at their start values"))
    converge = command("converge", "solves on ever finer grids, and reports errors and orders")
    _add_run(converge)
    _add_refinements(converge, required=True)
    check = command("check", "validates a case or a mesh, and lists its names and needs")
    _add_case(check, "CASE_OR_MESH", "a case file (.toml) or a mesh file")
    check.add_argument("--json", action="store_true", help="prints one JSON object")
    check.add_argument("--derivatives", action="store_true", help="runs Taylor tests for every control")
    _add_place(command("place", "says where sensors best determine the uncertain parameters, and how well"))
    convert = command("convert", "writes a mesh, with its groups, in the form that all ranks read in parallel")
    convert.add_argument("mesh", metavar="MESH", help="a mesh file of any format that hpcocp reads")
    convert.add_argument("-o", "--output", metavar="FILE", help="ends in .xdmf (default: the mesh's name, here)")
    convert.add_argument("--overwrite", action="store_true", help="replaces that file and its .h5")
    report = command("report", "writes report.html, one page that works offline, into a results folder")
    report.add_argument("results", metavar="RESULTS", help="the folder of a run")
    verify = command("verify", "replays a result on finer grids, and says how accurate it is")
    verify.add_argument("results", metavar="RESULTS", help="the folder of a run")
    verify.add_argument("--scratch", metavar="FOLDER", help="where trajectories go; may be local to each node")
    export = command("export", "writes a small state-space model, from the schedules and series to the probes")
    _add_case(export)
    export.add_argument("-o", "--output", metavar="FILE", required=True, help="ends in .npz, .mat or .fmu")
    export.add_argument("--tolerance", type=_share, default=1e-3, help="of its step responses (default: %(default)s)")
    export.add_argument("--overwrite", action="store_true", help="replaces that file")
    _add_job(command("job", "prints a SLURM script that resumes itself until the run is done"))
    schema = command("schema", "prints the JSON Schema of a case file, for editors")
    schema.add_argument("--markdown", action="store_true", help="prints the manual's page of keys instead")
    return parser


def parse(words: Sequence[str]) -> tuple[argparse.Namespace, list[str]]:
    """Parts our arguments from PETSc's: the words with one dash and more than one letter, with their values."""
    ours: list[str] = []
    petsc: list[str] = []
    wants_value = False
    for word in words:
        if _PETSC_OPTION.fullmatch(word) and word != "-help" and ours[-1:] not in (["-o"], ["--set"]):
            petsc.append(word)
            wants_value = True
            continue
        is_value = wants_value and not re.match(r"-[-a-zA-Z]", word) and not word.endswith(".toml")
        (petsc if is_value else ours).append("--help" if word == "-help" else word)
        wants_value = False
    arguments = build_parser().parse_args(ours)
    if petsc and arguments.command in ("init", "report", "schema"):
        raise UsageError(f"unrecognized arguments: {' '.join(petsc)}. See `hpcocp {arguments.command} --help`.")
    return arguments, petsc
