"""Cuts a case into chunks, runs them and gathers the result."""
