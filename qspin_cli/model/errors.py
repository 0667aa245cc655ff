"""A name that has moved."""

from qspin_cli.model import StreamChanged as StreamChanged
