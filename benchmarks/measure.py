"""Runs hpcocp and its peers as whole processes, and keeps the tables of the manual current."""

import compileall
import json
import os
import re
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
PEER_BYTES = 8 << 30
TIME_OUT = 3000


@dataclass(frozen=True)
class Run:
    seconds: float
    report: dict[str, Any]

    def __getitem__(self, key: str) -> Any:
        return self.report[key]


def timed(
    words: Sequence[object], one_core: bool = True, memory: int = 20 << 30, status: int = 0, **variables: str
) -> tuple[float, str]:
    def confine() -> None:
        _, allowed = resource.getrlimit(resource.RLIMIT_AS)
        if allowed == resource.RLIM_INFINITY or memory < allowed:  # a lower limit cannot be raised
            resource.setrlimit(resource.RLIMIT_AS, (memory, memory))
        if one_core:
            os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"} | variables
    start = time.perf_counter()
    done = subprocess.run(
        list(map(str, words)), capture_output=True, text=True, env=environment, preexec_fn=confine, timeout=TIME_OUT
    )
    if done.returncode != status:
        raise SystemExit(f"{' '.join(map(str, words))} ended with {done.returncode}:\n{done.stderr[-2000:]}")
    return time.perf_counter() - start, done.stdout


def command(verb: str, case: str | Path, overrides: Iterable[str], ranks: int = 1) -> list[object]:
    path = case if isinstance(case, Path) else ROOT / "jobs" / f"{case}.toml"
    settings = [word for override in overrides for word in ("--set", override)]
    return [*["mpirun", "-n", ranks] * (ranks > 1), sys.executable, "-m", "hpcocp", verb, path, *settings]


def ours(
    case: str | Path,
    *overrides: str,
    verb: str = "solve",
    ranks: int = 1,
    options: Sequence[str] = (),
    estimate: bool = False,
    results: Path | None = None,
    **variables: Any,
) -> Run:
    """Its report is the summary, with the standard output as "log". It tells its errors only if it is to `estimate`.

    Its files stay if a folder is named for the `results`.
    """
    overrides += () if estimate else ("output.accuracy=false",)
    with tempfile.TemporaryDirectory(dir=ROOT) as passing:
        folder = results or passing
        seconds, log = timed([*command(verb, case, overrides, ranks), "-o", folder, *options], ranks == 1, **variables)
        return Run(seconds, json.loads(Path(folder, "summary.json").read_text()) | {"log": log})


def peer(name: str, *words: object, script: str = "peer.py") -> Run:
    """Each peer has an environment of its own, made on first use."""
    folder = ROOT / "benchmarks" / "peers" / name
    launch = [ROOT / "run", "--in", folder]
    subprocess.run([*launch, "true"], check=True)
    seconds, output = timed([*launch, "python", folder / script, *words], memory=PEER_BYTES)
    return Run(seconds, json.loads(output.splitlines()[-1]))


def paired(*contenders: Callable[[], Run], rounds: int = 3, budget: float = 120) -> list[Run]:
    """They take turns, and each one's median counts. One that takes over `budget` seconds in all is not repeated."""
    runs: list[list[Run]] = [[] for _ in contenders]
    for _ in range(rounds):
        for contender, own in zip(contenders, runs, strict=True):
            if not own or sum(run.seconds for run in own) + own[-1].seconds < budget:
                own.append(contender())
    return [Run(statistics.median(run.seconds for run in own), own[0].report) for own in runs]


def table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [headings, ["---"] * len(headings), *rows]
    return "".join("| " + " | ".join(map(str, line)) + " |\n" for line in lines)


def publish(page: str, name: str, text: str) -> None:
    """Replaces what stands between the page's markers for `name`."""
    path = ROOT / "docs" / page
    content, count = re.subn(
        rf"(<!-- {name} -->\n).*?(<!-- end -->)", lambda m: m[1] + text + m[2], path.read_text(), flags=re.DOTALL
    )
    if count != 1:
        raise SystemExit(f"{path} has no marker for {name}")
    path.write_text(content)


def main(page: str, tables: Sequence[Callable[[], str]], printed: Sequence[Callable[[], str]] = ()) -> None:
    """Makes the tables named on the command line, or all. Those that are only `printed` are not on the page."""
    compileall.compile_dir(ROOT / "hpcocp", quiet=1)  # as an install does; Python may be told to keep no bytecode
    by_name = {function.__name__: function for function in (*tables, *printed)}
    if unknown := set(sys.argv[1:]) - set(by_name):
        raise SystemExit(f"no table {', '.join(unknown)}; there are {', '.join(by_name)}")
    for name in sys.argv[1:] or by_name:
        text = by_name[name]()
        print(f"\n{name}\n{text}", flush=True)
        if by_name[name] in tables:
            publish(page, name, text)
