import json
from pathlib import Path

ROOT = Path(__file__).parents[2]
DATA = ROOT / "tests" / "data"
TRACES = json.loads((DATA / "traces.json").read_text())["entries"]
SCANS = json.loads((DATA / "scans.json").read_text())["entries"]
