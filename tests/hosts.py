"""Runs hpcocp on two hosts that it makes on this machine: sudo ./run python tests/hosts.py

Each is a network namespace with a host name and a scratch folder of its own, and MPI goes over TCP between them.
It solves, kills a run, resumes it on another rank count, and counts the messages. It needs root, iproute2, a C compiler
and MPICH.
"""

import os
import re
import signal
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

from faults import descendants, is_alive
from support import ENVIRONMENT, ROOT, execute, hpcocp, job, sets, wait_until

from hpcocp import Result

HOSTS = [f"hpcocp{os.getpid()}{letter}" for letter in "ab"]
ADDRESSES = ["192.0.2.1", "192.0.2.2"]  # of the range kept for examples; the one cable joins these two alone
CABLE = "wire"
# What mpirun calls in place of rsh. The scratch folder has one path on both hosts, and is another folder on each.
ENTER = """#!/bin/sh
host=$1; shift
exec ip netns exec "$host" unshare --uts --mount sh -c \\
    'hostname "$1" && mount --bind "$0/$1" "$0/scratch" && eval "exec $2"' "$(dirname "$0")" "$host" "$*"
"""
PING = """
import time, numpy
from mpi4py.MPI import COMM_WORLD as comm
word = numpy.zeros(1)
comm.Barrier()
start = time.perf_counter()
for _ in range(2000):
    comm.Allreduce(word.copy(), word)
comm.rank or print((time.perf_counter() - start) / 2000)
"""


@contextmanager
def two_hosts(base):
    (base / "enter").write_text(ENTER)
    (base / "enter").chmod(0o755)
    (base / "scratch").mkdir()
    try:
        for host in HOSTS:
            (base / host).mkdir()
            execute(["ip", "netns", "add", host])
        ends = [[CABLE, "netns", host] for host in HOSTS]
        execute(["ip", "link", "add", *ends[0], "type", "veth", "peer", "name", *ends[1]])
        for host, address in zip(HOSTS, ADDRESSES, strict=True):
            execute(["ip", "-n", host, "address", "add", f"{address}/30", "dev", CABLE])
            for device in (CABLE, "lo"):
                execute(["ip", "-n", host, "link", "set", device, "up"])
        yield
    finally:
        for host in HOSTS:
            subprocess.run(["ip", "netns", "delete", host], check=False)


def launcher(base, counts, **variables):
    """With these many ranks on each host."""
    # Over UCX's TCP, MPICH 5.0 hangs in DMPlexDistribute once a host has two ranks.
    variables |= {"MPIR_CVAR_CH4_NETMOD": "ofi", "FI_PROVIDER": "tcp", "FI_TCP_IFACE": CABLE}
    variables["MPIR_CVAR_POLLS_BEFORE_YIELD"] = 1  # ranks that share a core must give it up while they wait
    hosts = ",".join(f"{host}:{count}" for host, count in zip(HOSTS, counts, strict=True))
    return [
        *("ip", "netns", "exec", HOSTS[0], "mpirun", "-launcher", "rsh", "-launcher-exec", base / "enter"),
        *("-localhost", ADDRESSES[0], "-hosts", hosts, "-n", sum(counts)),
        *(word for name, value in variables.items() for word in ("-genv", name, value)),
    ]


def solving(base, counts, *words, **variables):
    ours = [sys.executable, "-m", "hpcocp", "solve", *words, "--scratch", base / "scratch"]
    return list(map(str, [*launcher(base, counts, **variables), *ours]))


def packets():
    words = ["ip", "netns", "exec", HOSTS[0], "cat", f"/sys/class/net/{CABLE}/statistics/rx_packets"]
    return int(execute(words).stdout)


def solve_kill_and_resume(base):
    case = [job("mould"), *sets("time.steps=20")]
    hpcocp("solve", *case, "-o", base / "alone", timeout=600)
    history = base / "spread" / "history.csv"
    with subprocess.Popen(
        solving(base, (1, 1), *case, "-o", history.parent), env=ENVIRONMENT, stdin=subprocess.DEVNULL
    ) as process:
        wait_until(lambda: process.poll() is not None or (history.exists() and history.read_text().count("\n") > 1))
        family = descendants(process.pid)
        os.kill(family[-1], signal.SIGKILL)
        process.wait(120)
    wait_until(lambda: not any(map(is_alive, family)))
    assert packets() > 100 and not (base / "spread" / "summary.json").exists()
    assert "Resuming" in execute(solving(base, (2, 1), *case, "-o", history.parent, "--resume"), timeout=1200).stdout
    alone, spread = Result(base / "alone"), Result(history.parent)
    gap = abs(spread.summary["objective"] / alone.summary["objective"] - 1)
    off = abs(spread.field("state") - alone.field("state")).max()
    assert spread.summary["ranks"] == 3 and gap < 1e-6 and off < 0.1
    print(f"Killed on 1 + 1 ranks and resumed on 2 + 1: the objective is off by {gap:.0e}, the state by {off:.0e} K")


def count_messages(base):
    """The performance page's model of a run on many ranks, beside this one."""
    link = [f"-I{sys.prefix}/include", f"-L{sys.prefix}/lib", f"-Wl,-rpath,{sys.prefix}/lib", "-lmpi"]
    execute(["cc", "-shared", "-fPIC", ROOT / "benchmarks/count_messages.c", "-o", base / "counter.so", *link])
    latency = float(execute([*launcher(base, (1, 1)), sys.executable, "-c", f"exec({PING!r})"]).stdout)
    case = [
        job("heaters"),
        *sets("mesh.cells=[112,56,28]", "time.steps=10", "output.every=0"),
        "-log_view",
        "--overwrite",
    ]
    before = packets()
    log = execute(solving(base, (1, 1), *case, "-o", base / "out", LD_PRELOAD=base / "counter.so"), timeout=600).stdout
    wire = packets() - before
    near = hpcocp("solve", *case, "-o", base / "near", ranks=2, timeout=600).stdout

    def event(log, name):
        count, seconds = re.search(rf"^{name} +(\d+) +\S+ +(\S+)", log, re.MULTILINE).groups()
        return int(count), float(seconds)

    reductions, messages = map(int, re.search(r"counted (\d+) (\d+)", log).groups())
    iterations = event(log, "PCApply")[0]
    each = [count / iterations for count in (messages, reductions, wire)]
    print("For each iteration: {:.0f} messages, {:.1f} reductions, {:.0f} packets on the cable".format(*each))
    print(f"A message takes {latency * 1e6:.0f} microseconds")
    predicted = event(near, "KSPSolve")[1] + (messages + reductions) * latency
    print(f"The solves take {event(log, 'KSPSolve')[1]:.1f} s, and the model predicts {predicted:.1f} s")


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))  # so that the hosts are removed
    with tempfile.TemporaryDirectory() as name, two_hosts(Path(name)):
        solve_kill_and_resume(Path(name))
        count_messages(Path(name))
