"""Starts MPI and PETSc, and ends all ranks together."""

import os
import signal
import sys
import time
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

from hpcocp.cli.streams import write
from hpcocp.errors import RunError

if TYPE_CHECKING:
    from mpi4py import MPI

_SIZE_VARIABLES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_RANK_VARIABLES = ("PMI_RANK", "OMPI_COMM_WORLD_RANK", "PMIX_RANK", "SLURM_PROCID")
_NODE_SIZE_VARIABLES = ("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE")
_SECONDS_TO_MEET = 10
_OLDEST_PETSC = (3, 21)
_OF_A_STEP = ("PMI_", "PMIX_", "SLURM_STEP_", "SLURM_STEPID", "SLURM_PROCID")


def _from_environment(names: Sequence[str], default: int) -> int:
    return next((int(os.environ[name]) for name in names if os.environ.get(name, "").isdigit()), default)


def leave_an_interactive_step() -> None:
    """The shell of `srun -n 4 --pty` is one task of four, but what is typed there runs alone.

    A launcher that is typed there passes the shell's variables on. Its ranks have their own, or no terminal.
    """
    if "SLURM_PTY_PORT" not in os.environ or any(name in os.environ for name in _NODE_SIZE_VARIABLES):
        return
    with suppress(OSError):
        os.close(os.open("/dev/tty", os.O_RDONLY))
        for name in [name for name in os.environ if name.startswith(_OF_A_STEP)]:
            del os.environ[name]


def launched_size() -> int:
    """Tells how many processes the launcher says that it started."""
    return _from_environment(_SIZE_VARIABLES, 1)


def launched_rank() -> int:
    return _from_environment(_RANK_VARIABLES, 0) if launched_size() > 1 else 0


def _is_launched() -> bool:
    return any(name in os.environ for name in _RANK_VARIABLES)


def _on_one_node() -> bool:
    """Tells whether all ranks share a node. It is False where the launcher does not say."""
    return not _is_launched() or _from_environment(_NODE_SIZE_VARIABLES, 0) == launched_size()


def _wrong_launcher(vendor: str) -> RunError:
    return RunError(
        f"the launcher belongs to another MPI than mpi4py's ({vendor}), so each process would think it is alone. "
        f"Use the mpirun beside {sys.executable}, or give srun the right --mpi (see `srun --mpi=list`)."
    )


def _start_mpi() -> None:
    import mpi4py

    mpi4py.rc(initialize=False, finalize=True)
    from mpi4py import MPI

    vendor = MPI.get_vendor()[0]
    # This pair would abort within MPI_Init.
    if "OMPI_COMM_WORLD_SIZE" in os.environ and vendor == "MPICH" and "pmix" not in MPI.Get_library_version():
        raise _wrong_launcher(vendor)
    if vendor == "MPICH" and not _is_launched():  # a process that is alone needs no survey of the machine's cores
        os.environ.setdefault("HWLOC_COMPONENTS", "no_os,stop")
    if not MPI.Is_initialized():
        with warnings.catch_warnings(action="ignore"):  # of what is checked below
            MPI.Init_thread()
        for comm in (MPI.COMM_WORLD, MPI.COMM_SELF):
            comm.Set_errhandler(MPI.ERRORS_RETURN)
    if launched_size() > 1 and MPI.COMM_WORLD.size == 1:
        raise _wrong_launcher(vendor)


def start(petsc_options: Sequence[str]) -> "MPI.Intracomm":
    if _on_one_node():  # UCX takes 0.4 s to hook the memory calls, which only a network card gains from
        os.environ.setdefault("UCX_MEM_EVENTS", "n")
    try:
        import petsc4py

        _start_mpi()
        petsc4py.init(["hpcocp", *petsc_options])
        from mpi4py import MPI
        from petsc4py import PETSc
    except (ImportError, RuntimeError) as error:
        raise RunError(
            f"petsc4py or mpi4py does not load ({str(error).splitlines()[0]}). Load your site's PETSc module, "
            "install both from conda-forge, or work through ./run in a clone of hpcocp."
        ) from None
    signal.signal(signal.SIGPIPE, signal.SIG_IGN)  # PETSc would take a closed pipe for a crash
    if (version := PETSc.Sys.getVersion()) < _OLDEST_PETSC:
        raise RunError(
            f"this is PETSc {'.'.join(map(str, version))}, and hpcocp needs 3.21 or later. Load a newer module, or "
            "work through ./run in a clone of hpcocp."
        )
    if PETSc.ScalarType.__name__ != "float64":
        raise RunError(
            f"this PETSc is built for {PETSc.ScalarType.__name__}, and hpcocp needs real numbers in double precision. "
            "Load such a build; on conda-forge it is 'petsc=*=*real*'."
        )
    return MPI.COMM_WORLD


def fail(message: str, status: int, meeting: "MPI.Intracomm | None") -> int:
    """Prints the message once. If the other ranks do not arrive with an error too, they are ended."""
    alone = False
    if meeting is not None and meeting.size > 1:
        everyone = meeting.Ibarrier()
        deadline = time.monotonic() + _SECONDS_TO_MEET + meeting.rank / meeting.size
        while not everyone.Test() and not (alone := time.monotonic() > deadline):
            time.sleep(0.001)
    if alone or (launched_rank() if meeting is None else meeting.rank) == 0:
        write(sys.stderr, message + "\n")
    elif meeting is None:
        time.sleep(2)  # a launcher may end rank 0 as soon as another rank fails
    if meeting is not None and alone:
        meeting.Abort(status)
    if meeting is not None:
        meeting.Barrier()
    return status
