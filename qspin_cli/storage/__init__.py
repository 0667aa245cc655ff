"""Result files: their HDF5 layout, and writing them safely."""
