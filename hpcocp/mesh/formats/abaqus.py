"""Abaqus and CalculiX input files. meshio knows neither their heat elements, nor surfaces, nor instances."""

import copy
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from hpcocp.diagnostics import Code, Diagnostic
from hpcocp.expr.arrays import Array
from hpcocp.expr.errors import InputError, listing, quoted
from hpcocp.mesh.formats.keywords import Keyword, keywords
from hpcocp.mesh.formats.names import face_block, spread
from hpcocp.mesh.raw import Block, Positions, RawMesh

_SOLIDS = {
    4: "tetra",
    10: "tetra",
    5: "pyramid",
    6: "wedge",
    15: "wedge",
    8: "hexahedron",
    20: "hexahedron",
    27: "hexahedron",
}
_FLAT = {3: "triangle", 6: "triangle", 4: "quad", 8: "quad", 9: "quad"}
_FAMILIES = {
    r"(?:(?:D?CC?|AC|EMC|F|Q|COH|GK)3D|SC|CSS)(\d+)": _SOLIDS,
    r"(?:D?CC?2D|AC2D|DCC?AX|CAX|CGAX|ACAX|CPEG?|CPS|S?F?M3D|R3D|STRI|DS|S)(\d)": _FLAT,
    r"(?:DCC?1D|T[23]D|R2D)(\d)": {2: "line", 3: "line"},
}
_AXISYMMETRIC = r"(DCC?|CG?|AC)AX\d"
# Springs, masses, connectors, networks of fluid, and the shells of an axisymmetric model.
_WITHOUT_VOLUME = (
    r"D$|SPRING|DASHPOT|MASS|ROTARYI|HEATCAP|D?GAP|DCOUP|CONN|JOINT|ITS|FPC?[23]D|D?SAX|MG?AX|RAX|RB[23]D|PIPE"
)
_JOINTS = {"TIE": "TIE", "CONTACTPAIR": "CONTACT PAIR", "CONTACT": "CONTACT", "MPC": "MPC", "EQUATION": "EQUATION"}
_FACES = {
    "line": ["1", "2"],
    "triangle": ["12", "23", "31"],
    "quad": ["12", "23", "34", "41"],
    "tetra": ["123", "142", "243", "341"],
    "pyramid": ["1234", "152", "253", "354", "451"],
    "wedge": ["123", "456", "1254", "2365", "3146"],
    "hexahedron": ["1234", "5876", "1562", "2673", "3784", "4851"],
}
_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM")
_MOST_GENERATED = 50_000_000
_ENTRIES_IN_A_LINE = 16
_SPAN = 1 << 32  # each instance has a range of labels of its own


@dataclass
class _Model:
    """A part, or the assembly. Nodes and cells go by label; set names are matched in any letter case."""

    nodes: list[tuple[Array, Array]] = field(default_factory=list)
    blocks: list[Block] = field(default_factory=list)
    sets: dict[tuple[str, str], Array] = field(default_factory=dict)  # by ("NSET" or "ELSET", name)
    surfaces: list[tuple[str, str, Array]] = field(default_factory=list)  # name, face, cells
    shown: dict[str, str] = field(default_factory=dict)  # names as first written; only these become groups
    instances: dict[str, int] = field(default_factory=dict)
    left_out: list[Array] = field(default_factory=list)  # the elements that have no volume
    materials: set[str] = field(default_factory=set)  # the sets that are named after one

    def add(self, kind: str, name: str | None, labels: Array, shown: bool = True) -> None:
        if name:
            self.sets[kind, name.upper()] = np.union1d(self.sets.get((kind, name.upper()), labels), labels)
            if shown:
                self.shown.setdefault(name.upper(), name)

    def members(self, kind: str, word: str, instance: str = "") -> Array:
        word = f"{instance}.{word}" if instance else word
        prefix, _, label = word.upper().rpartition(".")
        if (kind, word.upper()) in self.sets:
            return self.sets[kind, word.upper()]
        if re.fullmatch(r"[0-9]{1,9}", label) and (not prefix or prefix in self.instances):
            return np.array([self.instances.get(prefix, 0) + int(label)])
        raise InputError(f"{quoted(word)} is used as {kind.lower()} before it is defined.")


def read(path: Path) -> RawMesh:
    assembly = _Model()
    parts = {}
    current = assembly
    placing = None
    all_keywords = list(keywords(path))
    for keyword in all_keywords:
        if keyword.name == "PART":
            current = parts[keyword["NAME"].upper()] = _Model()
        elif keyword.name == "INSTANCE":
            if keyword["PART"].upper() not in parts:
                raise InputError(f"the part {quoted(keyword['PART'])} is not defined.")
            current = copy.deepcopy(parts[keyword["PART"].upper()])
            placing = keyword
        elif keyword.name in ("ENDPART", "ENDINSTANCE"):
            if placing:
                _place(assembly, current, placing["NAME"], placing.numbers())
            current = assembly
            placing = None
        else:
            _apply(current, keyword)
    if current is not assembly:
        raise InputError("the file is cut off: a *PART or *INSTANCE does not end.")
    if not assembly.instances and not assembly.blocks:
        for name, part in parts.items():
            _place(assembly, part, name, np.zeros(0))
    raw = _flattened(assembly)
    kinds = [keyword["TYPE"].upper() for keyword in all_keywords if keyword.name == "ELEMENT"]
    raw.turned = any(re.match(_AXISYMMETRIC, kind) for kind in kinds)
    if lumped := sorted({kind for kind in kinds if re.match(_WITHOUT_VOLUME, kind)}):
        raw.warnings.append(
            Diagnostic(Code.INPUT_LEFT_OUT, f"elements without a volume are left out: {listing(lumped)}.")
        )
    if joints := sorted({f"*{_JOINTS[keyword.name]}" for keyword in all_keywords if keyword.name in _JOINTS}):
        raw.warnings.append(
            Diagnostic(
                Code.SUSPECT_MESH,
                f"{' and '.join(joints)} is not applied, so no heat passes between parts that share no nodes. "
                "Merge them before meshing; an [[interface]] then gives a contact resistance.",
            )
        )
    return raw


def _apply(model: _Model, keyword: Keyword) -> None:
    name = keyword.name
    parameters = keyword.parameters
    if (name in _GENERATORS and keyword.data.strip()) or (
        name == "NODE" and parameters.get("SYSTEM", "R").upper() != "R"
    ):
        raise InputError(f"it uses *{name} to generate or transform nodes or cells. Export a file that lists them all.")
    if name == "NODE":
        model.nodes.append(_nodes(keyword))
        model.add("NSET", parameters.get("NSET"), model.nodes[-1][0], shown=False)
    elif name == "ELEMENT" and re.match(_WITHOUT_VOLUME, keyword["TYPE"].upper()):
        model.left_out.append(_labels(replace(keyword, data=",".join(row[0] for row in keyword.rows())).numbers()))
        model.add("ELSET", parameters.get("ELSET"), model.left_out[-1])
    elif name.endswith("SECTION") and "MATERIAL" in parameters and "ELSET" in parameters:
        _section(model, keyword)
    elif name == "ELEMENT":
        model.blocks.append(_elements(keyword))
        model.add("ELSET", parameters.get("ELSET"), model.blocks[-1].labels)
    elif name in ("NSET", "ELSET"):
        model.add(name, keyword[name], _set(model, keyword), shown="INTERNAL" not in parameters)
    elif name == "SURFACE" and (kind := parameters.get("TYPE", "ELEMENT").upper()) in ("NODE", "ELEMENT"):
        _surface(model, keyword, kind)


def _section(model: _Model, keyword: Keyword) -> None:
    """Abaqus/CAE gives sections to sets of its own making. Those go by their material's name."""
    elset = keyword["ELSET"].upper()
    material = keyword["MATERIAL"]
    taken = material.upper() in model.shown.keys() - model.materials
    if ("ELSET", elset) in model.sets and elset not in model.shown:
        name = f"material {material}" if taken else material
        model.add("ELSET", name, model.sets["ELSET", elset])
        model.materials.add(name.upper())


def _nodes(keyword: Keyword) -> tuple[Array, Array]:
    lines = [line.rstrip(", \t") for line in keyword.data.splitlines() if line.strip()]
    widths = {line.count(",") + 1 for line in lines}
    numbers = keyword.numbers()
    if len(widths) > 1 or len(numbers) != len(lines) * max(widths, default=0):  # a coordinate left out is 0
        padded = ",".join(word.strip() or "0" for line in lines for word in (line.split(",") + [""] * 3)[:4])
        numbers = replace(keyword, data=padded).numbers()
    if not lines or len(numbers) % len(lines):
        raise InputError("a *NODE section is empty, or its entries are not separated by commas.")
    table = np.pad(numbers.reshape(len(lines), -1), ((0, 0), (0, 3)))
    return _labels(table[:, 0]), table[:, 1:4]


def _labels(numbers: Array) -> Array:
    if not ((numbers >= 0) & (numbers < _SPAN) & (numbers == np.floor(numbers))).all():
        raise InputError("a node or element number is not a positive whole number. The file is damaged.")
    return numbers.astype(np.int64)


def _elements(keyword: Keyword) -> Block:
    kind = keyword["TYPE"].upper()
    known = [(int(found[1]), shapes) for family, shapes in _FAMILIES.items() if (found := re.match(family, kind))]
    if re.match(r"B[23][12]", kind):
        known = [(int(kind[2]) + 1, {2: "line", 3: "line"})]
    if not known or known[0][0] not in known[0][1]:
        raise InputError(f"it has elements of the type {quoted(kind)}. Use solid or plane elements, such as DC3D4.")
    count = known[0][0]
    shape = known[0][1][known[0][0]]
    numbers = _labels(keyword.numbers())
    if numbers.size and len(keyword.data.strip().partition("\n")[0].strip(", \t\r").split(",")) > count + 1:
        return Block(shape, *_without_surplus(keyword, count))
    ends = [line.rstrip()[-1] != "," for line in keyword.data.splitlines() if line.strip()]
    if len(numbers) % (count + 1) or (all(ends) and count < 15 and len(ends) * (count + 1) != len(numbers)):
        raise InputError(f"not every element of a *ELEMENT, TYPE={kind} section has {count} nodes. Is it cut off?")
    table = numbers.reshape(-1, count + 1)
    return Block(shape, table[:, [1, 3, 2]] if (shape, count) == ("line", 3) else table[:, 1:], table[:, 0])


def _without_surplus(keyword: Keyword, count: int) -> tuple[Array, Array]:
    """The nodes and the labels. CalculiX ignores nodes beyond the type's own, as a quadratic type leaves them."""
    rows = keyword.rows()
    goes_on = [False, *(len(row) == _ENTRIES_IN_A_LINE for row in rows)]
    rows = [
        row for row, continued in zip(rows, goes_on, strict=False) if not continued or len(row) >= _ENTRIES_IN_A_LINE
    ]
    if any(len(row) <= count for row in rows):
        raise InputError(f"some elements of TYPE={keyword['TYPE']} have more than {count} nodes, and some fewer.")
    numbers = replace(keyword, data=",".join(word for row in rows for word in row[: count + 1])).numbers()
    table = _labels(numbers).reshape(-1, count + 1)
    return table[:, 1:], table[:, 0]


def _set(model: _Model, keyword: Keyword) -> Array:
    kind = keyword.name
    instance = keyword.parameters.get("INSTANCE", "")
    if instance and instance.upper() not in model.instances:
        raise InputError(f"the instance {quoted(instance)} is not defined.")
    offset = model.instances.get(instance.upper(), 0)
    pieces = [np.zeros(0, int)]
    if kind == "NSET" and "ELSET" in keyword.parameters:
        cells = model.members("ELSET", keyword["ELSET"], instance)
        return np.concatenate(pieces + [block.nodes[np.isin(block.labels, cells)].ravel() for block in model.blocks])
    if "GENERATE" not in keyword.parameters and not re.search(r"[^\d,\s]", keyword.data):
        return offset + _labels(keyword.numbers())
    for row in keyword.rows():
        if "GENERATE" not in keyword.parameters:
            pieces += [model.members(kind, word, instance) for word in row]
            continue
        first, last, step = [*_labels(replace(keyword, data=",".join(row)).numbers()), 1, 1, 1][:3]
        if len(row) < 2 or not 0 <= (last - first) // max(step, 1) < _MOST_GENERATED:
            raise InputError(f"the set {quoted(keyword[kind])} has a range that cannot be generated.")
        # A range may span gaps in the numbering.
        known = [labels for labels, _ in model.nodes] if kind == "NSET" else [block.labels for block in model.blocks]
        pieces += [
            labels[
                (labels >= offset + first) & (labels <= offset + last) & ((labels - offset - first) % max(step, 1) == 0)
            ]
            for labels in known
        ]
    return np.concatenate(pieces)


def _surface(model: _Model, keyword: Keyword, kind: str) -> None:
    name = keyword["NAME"]
    if "COMBINE" in keyword.parameters:
        if keyword["COMBINE"].upper() != "UNION":
            raise InputError(
                f"the surface {quoted(name)} is combined by {quoted(keyword['COMBINE'])}. Only UNION is read."
            )
        parts = {word.upper() for row in keyword.rows() for word in row}
        model.surfaces += [(name, face, cells) for other, face, cells in model.surfaces if other.upper() in parts]
        for other in parts - {other.upper() for other, _, _ in model.surfaces}:
            model.add("NSET", name, model.members("NSET", other))
        return
    for row in keyword.rows():
        if kind == "NODE":
            model.add("NSET", name, model.members("NSET", row[0]))
        else:
            model.surfaces.append((name, row[1].upper() if row[1:] else "", model.members("ELSET", row[0])))


def _moved(points: Array, placement: Array) -> Array:
    """An instance is shifted, and then turned about an axis through two points."""
    if len(placement) not in (0, 2, 3, 10) or (len(placement) == 10 and (placement[3:6] == placement[6:9]).all()):
        raise InputError("an *INSTANCE has neither a translation, nor a translation and a rotation.")
    points = points + np.pad(placement, (0, 3))[:3]
    if len(placement) == 10:
        from scipy.spatial.transform import Rotation

        axis = placement[6:9] - placement[3:6]
        turn = Rotation.from_rotvec(axis / np.linalg.norm(axis) * placement[9], degrees=True)
        points = turn.apply(points - placement[3:6]) + placement[3:6]
    return points


def _place(assembly: _Model, part: _Model, instance: str, placement: Array) -> None:
    """A part's set goes by its own name in all instances together, and by INSTANCE.NAME in one."""
    offset = assembly.instances[instance.upper()] = _SPAN * (len(assembly.instances) + 1)
    assembly.nodes += [(labels + offset, _moved(points, placement)) for labels, points in part.nodes]
    assembly.blocks += [Block(block.shape, block.nodes + offset, block.labels + offset) for block in part.blocks]
    assembly.left_out += [labels + offset for labels in part.left_out]
    assembly.materials |= {prefix + name for name in part.materials for prefix in ("", f"{instance.upper()}.")}
    for (kind, name), labels in part.sets.items():
        for prefix in ("", f"{instance}."):
            assembly.add(kind, prefix + part.shown.get(name, name), labels + offset, shown=name in part.shown)
    assembly.surfaces += [
        (prefix + n, f, cells + offset) for n, f, cells in part.surfaces for prefix in ("", f"{instance}.")
    ]


def _flattened(model: _Model) -> RawMesh:
    if not model.nodes or not model.blocks:
        raise InputError("it has no *NODE or no *ELEMENT section. It is cut off, or was saved before meshing.")
    node_rows = Positions(np.concatenate([labels for labels, _ in model.nodes]), "node")
    cell_rows = Positions(np.concatenate([block.labels for block in model.blocks]), "element")
    blocks = [Block(block.shape, node_rows(block.nodes), block.labels % _SPAN) for block in model.blocks]
    raw = RawMesh(np.concatenate([points for _, points in model.nodes]), list(blocks))
    raw.implied = {model.shown[name] for name in model.materials}
    left_out = np.concatenate([np.zeros(0, int), *model.left_out])
    for (kind, name), labels in model.sets.items():
        if name in model.shown and kind == "NSET":
            raw.node_sets[model.shown[name]] = node_rows(labels)
        elif name in model.shown:
            for block, rows in spread(blocks, cell_rows(np.setdiff1d(labels, left_out))):
                block.groups[model.shown[name]] = rows
    for name, face, cells in model.surfaces:
        for block, rows in spread(blocks, cell_rows(cells[~np.isin(cells, left_out)])):
            raw.blocks += _faces(name, face, block, rows)
        if not face:
            raw.outer_only.add(name)
    return raw


def _faces(name: str, face: str, block: Block, rows: Array) -> Iterator[Block]:
    """Without a face, a surface is the free faces of its elements."""
    if face in ("SPOS", "SNEG"):
        yield Block(block.shape, block.nodes[rows], block.labels[rows], {name: np.arange(len(rows))})
    elif not re.fullmatch(r"([SE][1-6])?", face):
        raise InputError(f"the surface {quoted(name)} has the face {quoted(face)}, and S1 to S6 are known.")
    else:
        for number in [int(face[1])] if face else range(1, len(_FACES[block.shape]) + 1):
            yield face_block(name, block, rows, number, _FACES)
