"""The case format for editors and for the manual, both made from the validation models."""

import json
import typing
from collections.abc import Iterator
from typing import Any

from pydantic.fields import FieldInfo

from hpcocp.case.schema.roles import dimension_mark
from hpcocp.case.schema.tables import CaseTables
from hpcocp.case.schema.values import Table, tables_in, types_in
from hpcocp.units.dimensions import Dimension

_INTRODUCTION = """\
# Keys

`hpcocp schema --markdown` makes this page from the models that validate a case. [Case files](case.md) explains
formulas, sets and series. Any entry of a `[[...]]` list may have a `name`.

A bare number is in the unit that stands here, and any other [unit](units.md) of that dimension may be written. A
temperature is in `degC or K`, as `equation.temperature_unit` says; a plain `K` marks a difference.
"""


def json_schema() -> str:
    schema = {"$schema": "https://json-schema.org/draft/2020-12/schema", **CaseTables.model_json_schema()}
    for table in _all_tables(CaseTables):
        for name, field in table.model_fields.items():
            if unit := _unit(field):
                schema["$defs"].get(table.__name__, schema)["properties"][name]["description"] += f" Unit: {unit}."
    return json.dumps(_for_toml(schema) | {"title": "hpcocp case"}, indent=1) + "\n"


def _all_tables(table: type[Table]) -> set[type[Table]]:
    inner = (nested for field in table.model_fields.values() for nested in tables_in(field.annotation))
    return {table}.union(*map(_all_tables, inner))


def _for_toml(node: Any) -> Any:
    """TOML has no null, and an editor needs no generated titles."""
    if isinstance(node, list):
        return [_for_toml(entry) for entry in node if entry != {"type": "null"}]
    if not isinstance(node, dict):
        return node
    kept = {k: v for k, v in node.items() if v is not None and not (k == "title" and isinstance(v, str))}
    return {key: _for_toml(value) for key, value in kept.items()}


def _heading(key: str, field: FieldInfo) -> str:
    if typing.get_origin(field.annotation) is tuple:
        return f"`[[{key}]]`"
    return f"`{key}.NAME = {{...}}`" if key in ("parameters", "uncertain") else f"`[{key}]`"


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    return "" if field.default in (None, {}, "") or field.default_factory else f"`{json.dumps(field.default)}`"


def _unit(field: FieldInfo) -> str:
    mark = dimension_mark(field)
    if isinstance(mark, Dimension):
        return mark.unit(degree="degC or K") or "1"
    return str(mark.value) if mark else ""


def _meaning(field: FieldInfo) -> str:
    literals = [part for part in types_in(field.annotation) if typing.get_origin(part) is typing.Literal]
    choices = [f"`{choice}`" for literal in literals for choice in typing.get_args(literal)]
    return f"{field.description}" + (f" One of {', '.join(choices)}." if choices else "")


def _sections(table: type[Table], heading: str, path: str, done: set[type[Table]]) -> Iterator[str]:
    rows = []
    nested = []
    for name, field in table.model_fields.items():
        inner = [t for t in tables_in(field.annotation) if t not in done]
        done.update(inner)
        key = f"{path}.{name}".removeprefix(".")
        nested += [(inner_table, _heading(key, field), key) for inner_table in inner]
        if field.description and (name != "name" or field.is_required()):
            rows.append(f"| `{name}` | {_default(field)} | {_unit(field)} | {_meaning(field)} |\n")
    yield f"\n## {heading}\n\n{table.__doc__}\n\n| Key | Default | Unit | Meaning |\n|---|---|---|---|\n"
    yield from rows
    for inner_table, inner_heading, key in nested:
        yield from _sections(inner_table, inner_heading, key, done)


def reference() -> str:
    return _INTRODUCTION + "".join(_sections(CaseTables, "Top level", "", set()))
