"""What uncertain data cost."""

from functools import partial

from measure import ROOT, Run, ours, paired, peer, table

_HEATERS = ROOT / "benchmarks" / "cases" / "heaters-uncertain.toml"
_MOULD = (
    "parameters={steel=30,air=10,bore=100}",
    'equation.conductivity="steel"',
    'boundary.0.transfer="air"',
    'boundary.1.transfer="bore"',
    'constraint=[{type="maximum",limit=190}]',
    "uncertain={steel={range=[27,33]},air={range=[8,12]},bore={range=[70,130]}}",
)
_PATIENCE = 600  # seconds, after which the script is stopped

# Each number of jobs/platen.toml that may be uncertain: its nominal value, and its distribution.
_OF_PLATEN = {
    "emissivity": (0.8, "{range=[0.7,0.9]}"),
    "transfer": (10, '{sigma="20 %"}'),
    "capacity": (1, '{sigma="3 %"}'),
    "conduction": (1, '{sigma="5 %"}'),
    "room": (20, "{sigma=3}"),
}
_PLATEN = (
    *(f"parameters.{name}={value}" for name, (value, _) in _OF_PLATEN.items()),
    'boundary.0.emissivity="emissivity"',
    'boundary.1.transfer="transfer"',
    'equation.specific_heat="capacity * (425 + 0.773*T - 1.69e-3*T^2 + 2.22e-6*T^3)"',
    'equation.conductivity="conduction * (54 - 0.0333*T)"',
    'boundary.0.ambient="room"',
    'boundary.1.ambient="room"',
    "time.scheme=euler",
    "output.every=0",
)


def _platen(numbers: int, confidence: float | None = None, ranks: int = 1) -> Run:
    """Solves with so many uncertain numbers; with a `confidence`, under a ceiling of 720 degrees."""
    uncertain = [f"uncertain.{name}={spread}" for name, (_, spread) in list(_OF_PLATEN.items())[:numbers]]
    sure = f",confidence={confidence}" * bool(numbers)
    ceiling = [f'constraint=[{{type="maximum",limit=720{sure}}}]'] * bool(confidence)
    return ours("platen", *_PLATEN, *uncertain, *ceiling, ranks=ranks)


def _work(run: Run) -> list[object]:
    return [len(run["uncertain"]["scenarios"]), run["uncertain"]["runs"], run["sweeps"]]


def uncertain_linear() -> str:
    rows = []
    for name, case, overrides in (("`heaters`, five normal", _HEATERS, ()), ("`mould`, three ranges", "mould", _MOULD)):
        solve = partial(ours, case, *overrides, "output.every=0")
        # A tolerance below the default keeps the scenarios off the basis, and takes no more steps here.
        contenders = partial(solve, "uncertain={}"), solve, partial(solve, "solver.tolerance=9e-7")
        nominal, run, full = paired(*contenders, budget=60)
        times = [f"{nominal.seconds:.1f} s", f"{run.seconds:.1f} s", f"{run.seconds / nominal.seconds:.1f}"]
        vectors = (run["uncertain"]["basis"] or {"vectors": "none"})["vectors"]
        without = f"{full.seconds:.1f} s; the objectives differ by {abs(full['objective'] / run['objective'] - 1):.0e}"
        rows.append([name, *times, len(run["uncertain"]["scenarios"]), vectors, without])
    return table(["Work", "Nominal", "Uncertain", "Ratio", "Scenarios", "Vectors", "Without the basis"], rows)


def uncertain_script() -> str:
    script = partial(peer, "scipy", "--seconds", _PATIENCE, script="scenarios.py")
    own, other = paired(partial(ours, _HEATERS, "output.every=0"), script)
    over = "" if other["finished"] else "more than "
    reached = f"objective {other['objective']:.4f}, {max(other['violation'], 0):.1%} over the ceiling in its samples"
    rows = [
        [
            "hpcocp",
            f"{own.seconds:.1f} s",
            "1",
            f"objective {own['objective']:.4f}, {own['constraints'][0]['chance']:.1%} safe",
        ],
        ["the script", f"{over}{other.seconds:.0f} s", f"{over}{other.seconds / own.seconds:.0f}", reached],
    ]
    return table(["Work", "Time", "In solves of hpcocp", "Result"], rows)


def uncertain_platen() -> str:
    rows = []
    for name, confidence in (("no limit", None), ("a ceiling", 0.95)):
        nominal, run = paired(partial(_platen, 0, confidence), partial(_platen, 3, confidence))
        times = [f"{nominal.seconds:.1f} s", f"{run.seconds:.1f} s", f"{run.seconds / nominal.seconds:.1f}"]
        rows.append([f"`platen`, {name}", *times, *_work(run)])
    return table(["Work", "Nominal", "Uncertain", "Ratio", "Scenarios", "Runs of the last survey", "Sweeps"], rows)


def uncertain_ranks() -> str:
    rows = []
    for numbers in (0, 3, 5):
        one, two = paired(*(partial(_platen, numbers, 0.95, ranks) for ranks in (1, 2)), budget=200)
        difference = abs(two["objective"] / one["objective"] - 1)
        times = [f"{one.seconds:.1f} s", f"{two.seconds:.1f} s", f"{one.seconds / two.seconds:.2f}"]
        rows.append([numbers or "none", *times, f"{difference:.0e}"])
    return table(["Uncertain numbers", "1 rank", "2 ranks", "Times faster", "The objectives differ by"], rows)


def uncertain_memory() -> str:
    rows = []
    for confidence in (0.95, 0.9999):
        run = _platen(3, confidence)
        chance = f"{run['constraints'][0]['chance']:.5f}"
        rows.append([confidence, chance, *_work(run)[:2], f"{run['peak_memory_mb']:,.0f} MB"])
    return table(["Confidence", "Chance", "Scenarios", "Runs of the last survey", "Peak memory"], rows)
