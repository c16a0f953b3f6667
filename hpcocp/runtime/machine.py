"""How much memory and disk there is."""

import math
import resource
import shutil
import sys
from collections import defaultdict
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

from hpcocp.errors import RunError
from hpcocp.runtime.team import Team


def _kilobytes(file: str, name: str) -> float | None:
    with suppress(OSError, IndexError):
        return 1024 * int(Path("/proc", file).read_text().split(f"{name}:")[1].split()[0])
    return None


def peak_bytes() -> float:
    # ru_maxrss would include the peak of the process that started this one.
    fallback = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return _kilobytes("self/status", "VmHWM") or fallback


def resident_bytes() -> float:
    return _kilobytes("self/status", "VmRSS") or peak_bytes()


def _job_limit() -> float:
    """SLURM and containers cap memory with a control group: ours, or one above it."""
    limit = math.inf
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            name = {"": "memory.max", "memory": "memory.limit_in_bytes"}.get(controllers)
            for folder in (Path(group), *Path(group).parents) if name else ():
                with suppress(OSError, ValueError):
                    limit = min(limit, int(Path(f"/sys/fs/cgroup/{controllers}{folder}/{name}").read_text()))
    return limit


def _on_this_node(team: Team, amount: float) -> float:
    node = team.comm.Split_type(MPI.COMM_TYPE_SHARED)
    total: float = node.allreduce(amount)
    node.Free()
    return total


def _size(count: float) -> str:
    return f"{count / 2**30:,.1f} GB" if count > 2**30 else f"{max(count, 0) / 2**20:.0f} MB"


def _free_under(limit: int, used: str) -> float:
    cap = resource.getrlimit(limit)[0]
    return math.inf if cap == resource.RLIM_INFINITY else cap - (_kilobytes("self/status", used) or 0)


def _free_on_this_node(team: Team) -> float:
    node_has = _on_this_node(team, resident_bytes())
    return min(_kilobytes("meminfo", "MemAvailable") or math.inf, _job_limit() - node_has)


def free_memory(team: Team) -> float:
    """Gives the bytes that the ranks can still take together, if each takes as many."""
    share = _free_on_this_node(team) / _on_this_node(team, 1)
    own = min(_free_under(resource.RLIMIT_AS, "VmSize"), _free_under(resource.RLIMIT_DATA, "VmData"))
    return float(team.size * team.min(max(min(share, own), 0)))


def allow_open_files(count: int) -> None:
    """Raises this process's limit to so many files, or as far as it may. The usual 1,024 is meant to be raised."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= soft < count:
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (count if hard < 0 else min(count, hard), hard))


def require_memory(team: Team, more: float, cause: str, remedy: str, doubt: float = 0.8) -> None:
    """Refuses a run if this rank needs `more` memory for the `cause`, and not even a share `doubt` of that is free."""
    node_more = _on_this_node(team, more)
    node_free = _free_on_this_node(team)
    bounds = (
        (node_more, node_free, "on one node"),
        (more, _free_under(resource.RLIMIT_AS, "VmSize"), "under ulimit -v"),
        (more, _free_under(resource.RLIMIT_DATA, "VmData"), "under ulimit -d"),
    )
    with team.together():
        for wanted, free, where in bounds:
            if doubt * wanted > max(free, 0):
                raise RunError(
                    f"not enough memory for {cause}: that takes about {_size(wanted)} more {where}, "
                    f"and {_size(free)} is free. {remedy}, or ask for more memory."
                )


def require_disk(team: Team, scratch: tuple[Path, float], results: tuple[Path, float]) -> None:
    """Refuses a run if a folder lacks room for the bytes of all ranks. A separate scratch may be a node's own."""
    shared = scratch[0] == results[0]
    amounts = (team.sum(scratch[1]) if shared else _on_this_node(team, scratch[1]), team.sum(results[1]))
    wanted: dict[int, float] = defaultdict(float)
    with team.together():
        for (folder, _), amount in zip((scratch, results), amounts, strict=True):
            existing = next(path for path in (folder.absolute(), *folder.absolute().parents) if path.exists())
            wanted[device := existing.stat().st_dev] += amount
            if wanted[device] > (free := shutil.disk_usage(existing).free):
                raise RunError(
                    f"not enough disk: the run needs about {_size(wanted[device])} in {folder}, and {_size(free)} is "
                    "free. Choose another --scratch or -o, raise output.every, or take fewer steps."
                )
