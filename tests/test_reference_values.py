"""tests/data/regenerate.py, on a copy of the files and on their quickest entries."""

import json
import shutil
import subprocess
import sys

from qspin_cli.threads import one_thread

from support.data import DATA, TRACES
from support.oracles import needs_long_double

# The script runs where any import of qspin fails.
WITHOUT_QSPIN = (
    "import runpy, sys; sys.modules['qspin_cli'] = None;"
    " runpy.run_path('regenerate.py', run_name='__main__')"
)


def regenerate(*arguments):
    with one_thread():
        command = [sys.executable, "-c", WITHOUT_QSPIN, *arguments]
        return subprocess.run(command, capture_output=True, text=True)


@needs_long_double
def test_a_wrong_value_is_found_and_can_be_rewritten(folder):
    for name in ("regenerate.py", "traces.json", "open.json", "scans.json"):
        shutil.copy(DATA / name, folder)
    path, right = folder / "traces.json", TRACES["late-start"]["P"][1]
    path.write_text(path.read_text().replace(f'"P": [0.0, {right}', f'"P": [0.0, {right + 1e-13}'))
    compared = regenerate("late-start", "trace-2", "mollow-lab", "bloch-siegert-lines")
    assert compared.stderr == "traces.json: late-start: P is off by 1.0e-13\n"
    assert compared.returncode == 1

    assert regenerate("late-start", "--write").returncode == 0
    entries = json.loads(path.read_text())["entries"]
    assert abs(entries["late-start"]["P"][1] - right) < 1e-15
    assert entries | {"late-start": None} == TRACES | {"late-start": None}
