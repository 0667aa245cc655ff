"""What several tests share: independent solvers, exactly solvable systems and reference values."""
