"""Nastran bulk data, read by Gmsh. Each property is a group."""

import re
from pathlib import Path

from hpcocp.diagnostics import Code, Diagnostic
from hpcocp.expr.errors import InputError, quoted
from hpcocp.mesh.formats.gmsh_model import read_with_gmsh
from hpcocp.mesh.formats.names import decoded
from hpcocp.mesh.raw import RawMesh

# Gmsh would leave these out without a word.
_UNREAD = r"INCLUDE|CQUADX|CTRIAX6?|CQUADR|CTRIAR|CPLST[NS]\d|CHEXA[12]|CWEDGE|EGRID|="
_NAMES = (r'^\$HMNAME PROP\s+(\d+)\s*"([^"]+)"', r"^\$ .*\bProperty (\d+) : (.*\S)")  # HyperMesh's and Femap's comments


def _field(line: str, index: int) -> str:
    """Counted from 1 after the card's name, in the free, the large or the small format."""
    if "," in line:
        return "".join(line.split(",")[index : index + 1]).strip()
    width = 16 if "*" in line[:8] else 8
    return line.expandtabs(8)[8 + (index - 1) * width :][:width].strip()


def _refuse_what_gmsh_misreads(text: str) -> None:
    if card := re.search(rf"(?im)^({_UNREAD})(?![A-Z0-9])", text):
        raise InputError(f"it has {quoted(card[1])} cards, which are not read. Export one file of plain elements.")
    for card in re.finditer(r"(?im)^(?:GRID|GRDSET)\b.*", text):
        if _field(card[0], 2).strip("0"):
            raise InputError("it places nodes in local coordinate systems. Export them in the basic system.")
    if not re.search(r"(?im)^ENDDATA", text) and not text.endswith("\n"):
        raise InputError("the file is cut off: it ends within a line, without ENDDATA. Copy or export it again.")


def read(path: Path) -> RawMesh:
    text = decoded(path.read_bytes().replace(b"\0", b"") + b".")[:-1]
    _refuse_what_gmsh_misreads(text)
    named = {int(number): name for pattern in _NAMES for number, name in re.findall(pattern, text, re.MULTILINE)}
    raw = read_with_gmsh(path, ".bdf", lambda model, entity: [named.get(entity[1], str(entity[1]))])
    if not re.search(r"(?im)^ENDDATA", text):
        raw.warnings.append(Diagnostic(Code.SUSPECT_MESH, "it has no ENDDATA, so it may be cut off."))
    return raw
