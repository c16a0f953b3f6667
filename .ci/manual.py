"""Runs the commands that the README and the tutorials show, in a folder that looks like a clone."""

import re
import shutil
import subprocess
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
TUTORIALS = ("tutorial", "plate", "furnace", "calibration", "safe", "concrete")
PAGES = ("README.md", *(f"docs/{name}.md" for name in TUTORIALS))
# A scheme that is named keeps its long steps.
SMALLER = {"jobs/pier.toml": " --set time.steps=22 --set time.scheme=sdirk42 --set mechanics.degree=1"}
LEFT_OUT = ("pytest", "pvbatch")  # .ci/run calls the one itself, and the other needs ParaView and a display


def commands(page: str) -> list[str]:
    text = re.sub(r"```.*?```", "", (ROOT / page).read_text(), flags=re.DOTALL)
    return [line.strip() for line in text.replace("\\\n", " ").splitlines() if line.startswith("    ")]


for page in PAGES:
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(ROOT / "jobs", Path(folder, "jobs"))  # through a link, their ../results would be the clone's
        for name in ("run", "meshes"):
            Path(folder, name).symlink_to(ROOT / name)
        for command in commands(page):
            if not any(word in command.split() for word in LEFT_OUT):
                command += "".join(words for case, words in SMALLER.items() if case in command)
                print(f"{page}: {command}", flush=True)
                subprocess.run(command, shell=True, check=True, cwd=folder, timeout=600, stdin=subprocess.DEVNULL)
