#!/usr/bin/env bash
# Tries the job scripts on a real one-node SLURM, which it starts on loopback and stops again.
# Needs root and Debian's slurm-wlm and munge, and takes about five minutes:  ./run bash tests/slurm_trial.sh
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
chmod 755 "$work"
cd "$work"
daemons=()
finish() {
    scancel --user="$(id -un)" 2>/dev/null || true
    sleep 2
    kill "${daemons[@]}" 2>/dev/null || true
    wait
    echo "The logs are in $work"
}
trap finish EXIT

export SLURM_CONF=$work/slurm.conf
cat >slurm.conf <<CONFIGURATION
ClusterName=trial
SlurmctldHost=$(hostname -s)(127.0.0.1)
SlurmctldPort=16817
SlurmdPort=16818
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthInfo=socket=$work/munge.socket,cred_expire=5
StateSaveLocation=$work/state
SlurmdSpoolDir=$work/spool
SlurmctldPidFile=$work/slurmctld.pid
SlurmdPidFile=$work/slurmd.pid
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=2
ReturnToService=2
MailProg=/bin/true
NodeName=$(hostname -s) NodeAddr=127.0.0.1 CPUs=2
PartitionName=trial Nodes=ALL Default=YES State=UP
CONFIGURATION
mkdir state spool
mungekey --create --keyfile=munge.key
munged --foreground --force --key-file=munge.key --socket=munge.socket --pid-file=munge.pid --seed-file=munge.seed 2>munged.out &
daemons+=($!)
sleep 1
slurmctld -D 2>slurmctld.out &
daemons+=($!)
slurmd -D 2>slurmd.out &
daemons+=($!)

drain() {
    for _ in $(seq 900); do
        sleep 1
        [ -z "$(squeue --noheader)" ] && return
    done
    return 1
}
ended_as() {
    python -c 'import sys, hpcocp; assert hpcocp.Result(sys.argv[2]).summary["status"] == sys.argv[1]' "$@"
}
for _ in $(seq 30); do sinfo --noheader 2>/dev/null | grep -q idle && break || sleep 1; done

# A run that the time limit cuts, under a name that a shell would like to expand.
case='my $(touch oops) case.toml'
cp "$root/jobs/distributed.toml" "$case"
hpcocp job "$case" --ranks 2 --time 00:02:00 --partition trial -o cut --set solver.method=quasi-newton \
    --set 'mesh.cells=[260,260]' --set parameters.alpha=1e-5 --set output.every=16 >cut.sbatch
sbatch cut.sbatch
drain
ended_as converged cut
grep 'Resuming after' my_*.log
[ ! -e oops ]

sbatch "$root/jobs/solve.sbatch" "$root/jobs/mould.toml"
sbatch --array=0-2 "$root/jobs/array.sbatch" "$root/jobs/heaters.toml" parameters.alpha 1e-4 1e-6 1e-8
drain
for folder in results/mould results/study/{0,1,2}; do ended_as converged "$folder"; done
echo "All jobs converged."
