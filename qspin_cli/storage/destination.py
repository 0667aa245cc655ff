"""The names under which cli/searches.py imports these."""

from qspin_cli.storage.result_files import Destination, Origin

__all__ = ["Destination", "Origin"]
