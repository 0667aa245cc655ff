"""The package's version, kept apart so that reading it imports nothing."""

VERSION = "0.3.1"
# On PyPI the name qspin is another project's, so "pip install -U qspin" would replace this one.
HOW_TO_UPGRADE = "upgrade qspin from where you got it (its package is qspin-cli, not qspin)"
