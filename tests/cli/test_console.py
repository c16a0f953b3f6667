"""What a command prints while it works."""

import json
import sys

from support import execute, job, sets


def test_progress_does_not_spoil_json():
    """A log gets a line of progress every 30 s, and here after each step."""
    program = (
        "import sys; from hpcocp.cli import console, main;"
        "console._SECONDS_BETWEEN_LINES[False] = 0; sys.exit(main.main(sys.argv[1:]))"
    )
    words = ["check", job("roast"), "--json", "--derivatives", *sets("mesh.cells=[3, 3]", "time.steps=2")]
    assert json.loads(execute([sys.executable, "-c", program, *words]).stdout)["steps"] == 2
