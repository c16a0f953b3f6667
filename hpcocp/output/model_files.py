"""An exported model as a file: for NumPy, for MATLAB, or as an FMI 2.0 co-simulation unit."""

import hashlib
import io
import os
import shutil
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import jinja2
import numpy as np

from hpcocp.case.case import Case
from hpcocp.expr.arrays import Array
from hpcocp.expr.errors import InputError, printable
from hpcocp.reduction.state_space import StateSpace
from hpcocp.store.raw import naming

_BINARIES = {"linux": "linux64/{}.so", "darwin": "darwin64/{}.dylib"}
_IDENTIFIER = "hpcocp_model"


class NamedModel(NamedTuple):
    """`end` is how far the `error` was measured. The inputs begin at their `starts`, and the last is 1."""

    matrices: StateSpace
    inputs: list[str]
    starts: Array
    outputs: list[str]
    case: Case
    end: float
    error: float

    def arrays(self, text: type) -> dict[str, Any]:
        names: dict[str, Any] = {"inputs": np.array(self.inputs, text), "outputs": np.array(self.outputs, text)}
        start = {"x0": np.zeros(len(self.matrices.A)), "u0": self.starts}
        return self.matrices._asdict() | names | start | {"error": self.error}


def check_path(path: Path, overwrite: bool) -> None:
    if path.suffix not in (".npz", ".mat", ".fmu"):
        raise InputError("must end in .npz, .mat or .fmu.", source=str(path))
    if not path.parent.is_dir() or path.is_dir():
        raise InputError("is no file in a folder that exists.", source=str(path))
    if path.exists() and not overwrite:
        raise InputError("exists already. Add --overwrite, or choose another name.", source=str(path))


def _description(model: NamedModel, guid: str) -> bytes:
    """Value references count the inputs, and then the outputs."""
    add = ElementTree.SubElement
    title = printable(model.case.tables.title or model.case.name)
    root = ElementTree.Element(
        "fmiModelDescription", fmiVersion="2.0", modelName=title, guid=guid, generationTool="hpcocp"
    )
    unit = add(root, "CoSimulation", modelIdentifier=_IDENTIFIER, canHandleVariableCommunicationStepSize="true")
    unit.set("canNotUseMemoryManagementFunctions", "true")
    add(add(unit, "SourceFiles"), "File", name=f"{_IDENTIFIER}.c")
    add(root, "DefaultExperiment", startTime="0", stopTime=repr(model.end * model.case.seconds_per_unit))
    variables = add(root, "ModelVariables")
    structure = add(root, "ModelStructure")
    inputs = model.inputs[:-1]
    for reference, name in enumerate(inputs):
        add(
            add(variables, "ScalarVariable", name=printable(name), valueReference=str(reference), causality="input"),
            "Real",
            start=repr(float(model.starts[reference])),
        )
    lists = [add(structure, "Outputs"), add(structure, "InitialUnknowns")]
    for reference, name in enumerate(model.outputs, len(inputs)):
        own = printable(f"probe {name}" if name in inputs else name)
        add(add(variables, "ScalarVariable", name=own, valueReference=str(reference), causality="output"), "Real")
        for unknowns in lists:
            add(unknowns, "Unknown", index=str(reference + 1))
    ElementTree.indent(root)
    return bytes(ElementTree.tostring(root, encoding="UTF-8", xml_declaration=True))


def _compiled(source: str) -> tuple[bytes | None, str]:
    """The shared library, or why there is none."""
    compiler = shutil.which(os.environ.get("CC") or "cc") or (None if os.environ.get("CC") else shutil.which("gcc"))
    if compiler is None or sys.platform not in _BINARIES:
        return None, "there is no C compiler"
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "model.c").write_text(source)
        words = [compiler, "-O2", "-shared", "-fPIC", "model.c", "-o", "model.so", "-lm"]
        done = subprocess.run(words, cwd=folder, capture_output=True, text=True, timeout=300)
        if done.returncode:
            return None, f"the C compiler failed ({done.stderr.strip()[:200]})"
        return Path(folder, "model.so").read_bytes(), ""


def _write_unit(model: NamedModel, file: io.BytesIO) -> str | None:
    """FMI counts time in seconds."""
    a, b, c, d = model.matrices
    rates = np.hstack([a, b]) / model.case.seconds_per_unit
    guid = hashlib.sha256(rates.tobytes() + c.tobytes() + d.tobytes() + model.starts.tobytes()).hexdigest()[:32]
    template = jinja2.Environment(loader=jinja2.PackageLoader("hpcocp.output", ".")).get_template("unit.c.j2")
    outputs = np.hstack([c, d])
    source = template.render(guid=guid, starts=model.starts.tolist(), rates=rates.tolist(), outputs=outputs.tolist())
    library, reason = _compiled(source)
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as unit:
        unit.writestr("modelDescription.xml", _description(model, guid))
        unit.writestr(f"sources/{_IDENTIFIER}.c", source)
        if library:
            unit.writestr("binaries/" + _BINARIES[sys.platform].format(_IDENTIFIER), library)
    return (
        None if library else f"{reason}, so the unit has its sources alone. The tool that imports it can compile them."
    )


def write(model: NamedModel, path: Path) -> str | None:
    """It gives a warning, if there is one."""
    content = io.BytesIO()
    warning = None
    if path.suffix == ".npz":
        np.savez(content, **model.arrays(str))
    elif path.suffix == ".mat":
        from scipy.io import savemat

        savemat(content, model.arrays(object), oned_as="column")
    else:
        warning = _write_unit(model, content)
    with naming(path):
        path.write_bytes(content.getvalue())
    return warning
