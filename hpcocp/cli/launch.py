"""Starts MPI and PETSc, and ends all ranks together."""

import os
import sys
import time
from collections.abc import Sequence
from typing import TYPE_CHECKING

from hpcocp.case.errors import RunError

if TYPE_CHECKING:
    from mpi4py import MPI

_SIZE_VARIABLES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_RANK_VARIABLES = ("PMI_RANK", "OMPI_COMM_WORLD_RANK", "PMIX_RANK", "SLURM_PROCID")
_SECONDS_TO_MEET = 10


def _from_environment(names: Sequence[str], default: int) -> int:
    return next((int(os.environ[name]) for name in names if os.environ.get(name, "").isdigit()), default)


def launched_size() -> int:
    """How many processes the launcher says that it started."""
    return _from_environment(_SIZE_VARIABLES, 1)


def launched_rank() -> int:
    return _from_environment(_RANK_VARIABLES, 0) if launched_size() > 1 else 0


def start(petsc_options: Sequence[str]) -> "MPI.Intracomm":
    try:
        import petsc4py
        from mpi4py import MPI

        petsc4py.init(["hpcocp", *petsc_options])
        from petsc4py import PETSc
    except (ImportError, RuntimeError) as error:
        raise RunError(
            f"petsc4py or mpi4py does not load ({str(error).splitlines()[0]}). Load your site's PETSc module, "
            "install both from conda-forge, or work through ./run in a clone of hpcocp."
        ) from None
    if PETSc.ScalarType.__name__ != "float64":
        raise RunError(
            f"this PETSc is built for {PETSc.ScalarType.__name__}, and hpcocp needs real numbers in double precision. "
            "Load such a build; on conda-forge it is 'petsc=*=*real*'."
        )
    if launched_size() > 1 and MPI.COMM_WORLD.size == 1:
        raise RunError(
            f"{launched_size()} processes were started, but each thinks it is alone: the launcher belongs to another "
            f"MPI than mpi4py's ({MPI.get_vendor()[0]}). Use the mpirun beside {sys.executable}, or give srun the "
            "right --mpi (see `srun --mpi=list`)."
        )
    return MPI.COMM_WORLD


def fail(message: str, status: int, meeting: "MPI.Intracomm | None") -> int:
    """Prints the message once. If the other ranks do not arrive with an error too, they are ended."""
    alone = False
    if meeting is not None and meeting.size > 1:
        everyone, deadline = meeting.Ibarrier(), time.monotonic() + _SECONDS_TO_MEET + meeting.rank / meeting.size
        while not everyone.Test() and not (alone := time.monotonic() > deadline):
            time.sleep(0.001)
    if alone or (launched_rank() if meeting is None else meeting.rank) == 0:
        print(message, file=sys.stderr, flush=True)
    elif meeting is None:
        time.sleep(2)  # a launcher may end rank 0 as soon as another rank fails
    if meeting is not None and alone:
        meeting.Abort(status)
    if meeting is not None:
        meeting.Barrier()
    return status
