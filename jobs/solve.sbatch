#!/bin/bash
# One run that goes back into the queue until it is done:
#     sbatch jobs/solve.sbatch jobs/mould.toml [more arguments of hpcocp solve]
# `hpcocp job` writes such a script for one case, and also notices a turn without progress.
#SBATCH --job-name=hpcocp
#SBATCH --ntasks=2
#SBATCH --time=01:00:00
#SBATCH --signal=USR1@120
#SBATCH --requeue
#SBATCH --output=%x-%j.log
#SBATCH --open-mode=append

# Site settings, which CMake fills in.
hpcocp=${HPCOCP:-hpcocp}
srun_flags=${HPCOCP_SRUN_FLAGS---mpi=pmi2}

srun $srun_flags "$hpcocp" solve --resume "$@"
status=$?
# 75: stopped by the signal, with its progress saved. 138: the signal came before hpcocp had started.
if [ "$status" -eq 75 ] || [ "$status" -eq 138 ]; then scontrol requeue "$SLURM_JOB_ID"; fi
exit "$status"
