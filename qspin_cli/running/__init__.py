"""Runs the chunks of jobs: on workers, in shards or under MPI, with stops and checkpoints."""
