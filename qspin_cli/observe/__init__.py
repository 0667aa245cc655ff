"""What is read off the qubit: the table of observables, and the results that hold them."""
