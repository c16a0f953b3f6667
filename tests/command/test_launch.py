"""Installations that cannot work get a message that says what to do."""

import sys

import pytest
from support import ENVIRONMENT, execute, hpcocp, job

NO_PETSC = "sys.modules['petsc4py'] = None"
COMPLEX = "import numpy; from petsc4py import PETSc; PETSc.ScalarType = numpy.complex128"


@pytest.mark.parametrize(("fault", "remedy"), [(NO_PETSC, "conda-forge"), (COMPLEX, "real numbers")])
def test_a_petsc_that_will_not_do(fault, remedy):
    program = f"import sys; {fault}; from hpcocp.cli.main import main; sys.exit(main())"
    message = execute([sys.executable, "-c", program, "solve", job("schemes")], status=1).stderr
    assert remedy in message and message.count("\n") == 1


def test_the_launcher_of_another_mpi():
    from mpi4py import MPI

    other = "PMI_SIZE" if MPI.get_vendor()[0] == "Open MPI" else "OMPI_COMM_WORLD_SIZE"
    message = hpcocp("solve", job("schemes"), status=1, env=ENVIRONMENT | {other: "2"}).stderr
    assert "each thinks it is alone" in message and "Use the mpirun beside" in message
