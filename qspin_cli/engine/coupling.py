"""The former place of `coupling_on`."""

from qspin_cli.engine.sampling import coupling_on

__all__ = ["coupling_on"]
