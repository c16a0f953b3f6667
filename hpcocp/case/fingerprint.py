"""What makes two cases the same problem, and the case as a file again."""

import copy
import hashlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import tomli_w

from hpcocp.case.case import Case
from hpcocp.case.decks.includes import included_files
from hpcocp.errors import quoted
from hpcocp.store import upgrade

# These say how to solve or what to write, not what the problem is.
_NOT_THE_PROBLEM = ("title", "format", "solver", "output", "exact", "accuracy")
_MAY_PROBE = ("objective", "constraint", "controller", "measurement")


def file_tables(document: dict[str, Any]) -> list[dict[str, Any]]:
    """Lists the tables of a case that name a file."""
    starts = [control.get("start") for control in document.get("control", [])]
    parameters = document.get("parameters", {}).values()
    tables = (
        document["mesh"],
        *parameters,
        *document.get("uncertain", {}).values(),
        *starts,
        *document.get("measurement", []),
    )
    return [table for table in tables if isinstance(table, dict) and "file" in table]


def seen_from(case: Case, folder: Path) -> dict[str, Any]:
    """Gives a case's document, with the paths starting at `folder`."""
    document = copy.deepcopy(case.document)
    for table in file_tables(document):
        table["file"] = os.path.relpath((case.folder / table["file"]).resolve(), folder.resolve())
    return document


def as_toml(case: Case, folder: Path) -> str:
    return tomli_w.dumps(seen_from(case, folder))


def _contents(path: Path, included: list[Path]) -> str:
    companions = [path.with_suffix(".h5")] if path.suffix.lower() in (".xdmf", ".xmf") else []
    digests = []
    for part in (path, *filter(Path.is_file, companions), *included):
        with part.open("rb") as file:
            digests.append(hashlib.file_digest(file, "sha256").hexdigest())
    return "sha256:" + "+".join(digests)


def _flattened(value: Any, key: str) -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict):
        is_by_region = key.startswith(("equation.", "mechanics.")) or key.endswith(".emissivity")
        if is_by_region and len(value) > 1:  # the later region wins
            yield f"{key} (order of regions)", list(value)
        if key == "uncertain" and len(value) > 1:  # that of a scenario's coordinates
            yield f"{key} (order of parameters)", list(value)
        for name, entry in value.items():
            yield from _flattened(entry, f"{key}.{name}".removeprefix("."))
    elif isinstance(value, list) and value and all(isinstance(entry, dict) for entry in value):
        if key == "boundary":  # the later condition wins
            yield f"{key} (order of entries)", [entry.get("name", index) for index, entry in enumerate(value)]
        for index, entry in enumerate(value):
            yield from _flattened(entry, f"{key}.{entry.get('name', index)}")
    else:
        yield key, _comparable(value)


def _comparable(value: Any) -> Any:
    if isinstance(value, list):
        return [_comparable(entry) for entry in value]
    return value if isinstance(value, bool | int | float | str) else str(value)


def fingerprint(case: Case, with_starts: bool) -> tuple[dict[str, Any], dict[str, Any]]:
    """Gives the keys that define the problem, and the others. Files count by their contents, wherever they lie."""
    document = copy.deepcopy(case.document)
    for table in file_tables(document):
        path = case.folder / table["file"]
        included = included_files(path, table.get("encoding")) if table is document["mesh"] else []
        table["file"] = _contents(path, included)
    others = {name: document.pop(name) for name in _NOT_THE_PROBLEM if name in document}
    if case.tables.solver.method.startswith("space-time"):  # these discretise the problem in their own way
        document["solver"] = {"method": case.tables.solver.method}
    for control in () if with_starts else document.get("control", []):
        control.pop("start", None)
    points = others.get("output", {}).get("probes", {})
    for constraint in document.get("constraint", []):
        constraint["probes"] = [points[name] for name in constraint.get("probes", [])]
    for entry in (entry for name in _MAY_PROBE for entry in document.get(name, [])):
        names = entry.get("on", entry.get("probe", []))
        named = [str(name).removeprefix("probe:") for name in (names if isinstance(names, list) else [names])]
        if any(name in points for name in named):
            entry[upgrade.PROBE_POINTS] = [points.get(name) for name in named]
    return dict(_flattened(document, "")), dict(_flattened(others, ""))


def differences(stored: dict[str, Any], now: dict[str, Any]) -> list[str]:
    """Says in words how a fingerprint has changed since it was stored."""
    before = upgrade.fingerprint(stored, now)

    def shown(entries: dict[str, Any], key: str) -> str:
        return quoted(entries[key], 40).strip('"') if key in entries else "not given"

    def change(key: str) -> str:
        if key.endswith(".file") and key in before and key in now:
            return f"{key} has other contents"
        return f"{key} was {shown(before, key)} and is now {shown(now, key)}"

    return [change(key) for key in stored | now if before.get(key) != now.get(key)]
