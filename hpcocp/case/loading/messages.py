"""Pydantic's findings, reworded with the key as the user wrote it; and one message for each mistake."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from hpcocp.case.loading.key_dimensions import named_entries
from hpcocp.case.schema.values import BRANCH, Scope, described
from hpcocp.errors import InputError, Mistakes, listing, near_miss, printable

_WANTED = {
    "int_type": "a whole number",
    "bool_type": "true or false",
    "string_type": "text in quotes",
    "tuple_type": "a list",
    "dict_type": "a table",
    "model_type": "a table",
    "model_attributes_type": "a table",
    "greater_than_equal": "at least {ge}",
    "less_than_equal": "at most {le}",
    "greater_than": "above {gt}",
    "less_than": "below {lt}",
    "string_too_short": "a name",
    "string_too_long": "at most {max_length} characters long",
}
_UNKNOWN_NAME = re.compile(r'the name "[^"]*" is unknown')
_MISSPELT = re.compile(r'(.*): unknown key\. Did you mean "(.*)"\?')
_NO_DIMENSION = "the case does not tell what this number measures"
_NO_TIME = re.compile(r"without \[time\]")
_DEFINES_NAMES = re.compile(
    r'(parameters|variable|variable\.\d+|variable\.[^:]*\.name\w*): |.*Did you mean "(parameters|variable)"\?$'
)


def reworded(error: ValidationError, data: Any, scope: Scope, prefix: tuple[str, ...] = ()) -> list[str]:
    findings = error.errors(include_url=False)
    # A list whose entries were all refused is not also too short.
    findings = [f for f in findings if f["type"] != "too_short" or len(f["input"]) < f["ctx"]["min_length"]]
    problems = []
    for finding in findings:
        names, holder = _locate(finding, data)
        key = printable(".".join([*prefix, *names]))
        siblings = scope.keys_of_table.get(id(holder), [])
        if not (finding["type"] == "missing" and _is_misspelt(finding["loc"][-1], holder, siblings)):
            problems.append(f"{key}: {_sentence(finding, key, siblings)}".removeprefix(": "))
    return problems


def _is_misspelt(missing: object, table: Any, keys: list[str]) -> bool:
    """Tells whether the table has an unknown key, whose own message suggests the missing one."""
    unknown = table.keys() - set(keys) if isinstance(table, dict) and missing in keys else ()
    return any(near_miss(key, keys) == near_miss(str(missing), keys) for key in unknown)


def _respelt(value: Any, place: str, meant: Mapping[str, str]) -> Any:
    """Copies a part of a document, with the keys that were `meant` in place of the misspelt ones."""
    if isinstance(value, list):
        return [_respelt(entry, f"{place}{name}.", meant) for name, entry in named_entries(value)]
    if not isinstance(value, dict):
        return value
    keys = {key: right for key in value if (right := meant.get(place + key)) and right not in value}
    return {keys.get(key, key): _respelt(entry, f"{place}{key}.", meant) for key, entry in value.items()}


@contextmanager
def without_sequels(document: dict[str, Any], build: Callable[..., object], earlier: Sequence[str]) -> Iterator[None]:
    """Drops the problems that only follow from misspelt keys: those that `build` does not meet once they are mended."""
    kept = set(earlier)
    try:
        yield
    except InputError as error:
        if typos := [match for problem in error.problems if (match := _MISSPELT.fullmatch(problem))]:
            mistakes = Mistakes()
            with mistakes.catch():
                build(_respelt(document, "", {typo[1]: typo[2] for typo in typos}), mistakes=mistakes)
            kept |= {typo[0] for typo in typos}
            left = {problem.partition(": ")[2] for problem in mistakes.problems}  # a mended name changes the keys
            error.problems = [text for text in error.problems if text in kept or text.partition(": ")[2] in left]
        raise


@contextmanager
def one_for_each_mistake() -> Iterator[None]:
    """Leaves one message for each mistake in an input error, however many checks have met it."""
    try:
        yield
    except InputError as error:
        error.problems = _distinct(error.problems)
        error.args = tuple(error.problems)
        raise


def _distinct(problems: list[str]) -> list[str]:
    """A key keeps its first message. Keys that suffer from the same lack are named in the first one's."""
    by_key: dict[str, str] = {}
    for problem in problems:
        by_key.setdefault(problem.partition(": ")[0], problem)
    # While a definition is wrong, nobody knows which names are.
    lacks_names = any(_DEFINES_NAMES.match(problem) for problem in problems)
    by_cause: dict[str, list[str]] = defaultdict(list)
    for key, problem in by_key.items():
        if _NO_DIMENSION in problem and f"{key.rpartition('.')[0]}.of" in by_key:  # a wrong `of` has no dimension
            continue
        if not (lacks_names and _UNKNOWN_NAME.search(problem)):
            lack = _UNKNOWN_NAME.search(problem) or _NO_TIME.search(problem)
            by_cause[lack[0] if lack else problem].append(key)
    return [
        by_key[key] + f" The same holds for {listing(others)}." * bool(others) for key, *others in by_cause.values()
    ]


def _locate(finding: ErrorDetails, data: Any) -> tuple[list[str], Any]:
    """Gives the key's parts, with list entries by name, and the table that holds the last of them."""
    names = []
    holder = None
    for part in finding["loc"]:
        if isinstance(part, str) and (part.startswith(BRANCH) or part == "[key]"):
            continue
        holder = data
        try:
            data = data[part]
        except (LookupError, TypeError):
            data = None
        name = data.get("name") if isinstance(part, int) and isinstance(data, dict) else None
        names.append(name if isinstance(name, str) and name else str(part))
    return names, holder


def _sentence(finding: ErrorDetails, key: str, siblings: list[str]) -> str:
    kind = finding["type"]
    value = finding["input"]
    context = finding.get("ctx", {})
    if kind == "value_error":
        return str(context["error"])
    if kind == "missing":
        return "is missing. Add it."
    if kind == "extra_forbidden":
        return "unknown key." + (near_miss(str(finding["loc"][-1]), siblings) or f" Keys here: {listing(siblings)}.")
    if kind == "literal_error":
        choices = re.findall(r"'([^']*)'", context["expected"]) or re.findall(r"\d+", context["expected"])
        return f"{described(value)} is not one of {listing(choices)}.{near_miss(str(value), choices)}"
    if kind == "tuple_type" and isinstance(value, dict) and "." not in key:
        return f"is a list of tables: head each with double brackets, [[{key}]]."
    if kind in ("too_short", "too_long"):
        bound = f"at least {context['min_length']}" if kind == "too_short" else f"at most {context['max_length']}"
        return f"must have {bound} entries, not {len(value)}."
    if kind in _WANTED:
        return f"must be {_WANTED[kind].format(**context)}, not {described(value)}."
    return f"{finding['msg']}."
