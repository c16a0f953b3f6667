/* Preloaded into each rank, it counts the MPI calls of hpcocp, PETSc and hypre alike, and prints them at the end. */
#include <mpi.h>
#include <stdio.h>

static long reductions, messages;

int MPI_Allreduce(const void *in, void *out, int n, MPI_Datatype type, MPI_Op op, MPI_Comm comm) {
    reductions++;
    return PMPI_Allreduce(in, out, n, type, op, comm);
}

int MPI_Allreduce_c(const void *in, void *out, MPI_Count n, MPI_Datatype type, MPI_Op op, MPI_Comm comm) {
    reductions++;
    return PMPI_Allreduce_c(in, out, n, type, op, comm);
}

/* Receives are counted, as each message has one however it was sent. */
int MPI_Irecv(void *data, int n, MPI_Datatype type, int from, int tag, MPI_Comm comm, MPI_Request *request) {
    messages++;
    return PMPI_Irecv(data, n, type, from, tag, comm, request);
}

/* PETSc starts a persistent receive and a persistent send for each neighbour. */
static long started;

int MPI_Startall(int n, MPI_Request requests[]) {
    started += n;
    return PMPI_Startall(n, requests);
}

int MPI_Finalize(void) {
    printf("counted %ld %ld\n", reductions, messages + started / 2);
    fflush(stdout);
    return PMPI_Finalize();
}
