"""The colours, which are now in `panels`."""

from qspin_cli.report.figures.panels import BLUE, GREEN, OTHERS, VERMILION

__all__ = ["BLUE", "GREEN", "OTHERS", "VERMILION"]
