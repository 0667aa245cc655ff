"""What the model raises. Kept apart, so that the command line can name it without loading NumPy."""


class StreamChanged(RuntimeError):
    """NumPy turns a seed into other numbers than those that the seed stands for."""
