#!/bin/bash
# A parameter study as a job array. Task i sets KEY to the i-th VALUE, and writes to results/study/i:
#     sbatch --array=0-2 jobs/array.sbatch jobs/heaters.toml parameters.alpha 1e-4 1e-6 1e-8
#SBATCH --job-name=hpcocp-study
#SBATCH --ntasks=1
#SBATCH --time=01:00:00
#SBATCH --signal=USR1@120
#SBATCH --requeue
#SBATCH --output=%x-%A_%a.log
#SBATCH --open-mode=append

# Site settings, which CMake fills in.
hpcocp=${HPCOCP:-hpcocp}
srun_flags=${HPCOCP_SRUN_FLAGS---mpi=pmi2}

task=${SLURM_ARRAY_TASK_ID:?submit this with --array}
values=("${@:3}")
value=${values[task]:?there are more tasks than values}

srun $srun_flags "$hpcocp" solve "$1" --set "$2=$value" -o "results/study/$task" --resume
status=$?
# A task is named in full: the last one's own job id stands for the whole array.
case $status in 75 | 138) scontrol requeue "${SLURM_ARRAY_JOB_ID}_$task" ;; esac
exit "$status"
