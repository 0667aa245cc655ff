"""Loading the solver pauses the collector of garbage, which a long run needs back."""

import subprocess
import sys

PROGRAM = """
import gc
from qspin_cli.cli.main import qspin
qspin(["scan", "--omega0", "0.3:0.4:2", "--compare", "none", "-q"], standalone_mode=False)
assert gc.isenabled() and gc.get_freeze_count() > 10_000
"""


def test_garbage_is_collected_again_after_loading(tmp_path):
    subprocess.run([sys.executable, "-c", PROGRAM], cwd=tmp_path, check=True)
