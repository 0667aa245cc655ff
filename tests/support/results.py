import h5py
import numpy as np


def contents(path):
    """Every dataset and attribute of a result file, but for run times and the command."""
    found = {}

    def visit(name, item):
        if isinstance(item, h5py.Dataset):
            found[name] = (
                item[()].tolist() if item.dtype == object else (item.shape, item[()].tobytes())
            )
        else:
            found.update(
                {
                    f"{name}@{key}": np.asarray(value).tolist().__repr__()
                    for key, value in item.attrs.items()
                    if key != "seconds"
                }
            )

    with h5py.File(path) as file:
        file.visititems(visit)
    assert found
    return found


def distance(a, b):
    return float(np.abs(np.asarray(a) - np.asarray(b)).max())
