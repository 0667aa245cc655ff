"""The command line. Modules here import NumPy and the solvers only once a command runs."""
