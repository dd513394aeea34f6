"""A script that reads a MATLAB or HDF5 file from its input, since damage can crash the libraries that do so.

It imports nothing of this package, and writes the variables, or the cause of a failure, as a pickle.
"""

import contextlib
import io
import pickle
import sys
from typing import Any

MEMORY = 8  # times the limit on a file's size; a damaged length can ask for all that the machine has


class Refused(Exception):
    """The file is sound, but of no use."""


def _matlab(data: bytes, _most_bytes: int) -> dict[str, Any]:
    from scipy.io.matlab import MatlabOpaque, loadmat

    content = loadmat(io.BytesIO(data), simplify_cells=True)
    variables = {name: value for name, value in content.items() if not name.startswith("__")}
    readable = {name: value for name, value in variables.items() if not isinstance(value, MatlabOpaque)}
    if variables and not readable:
        raise Refused("holds a MATLAB table or other object; use writetable, or save table2array of it")
    return readable


def _hdf5(data: bytes, most_bytes: int) -> dict[str, Any]:
    import h5py

    datasets = {}

    def collect(name: str, item: Any) -> None:
        is_numbers = isinstance(item, h5py.Dataset) and item.dtype.kind in "fiuV"
        # Only what is in the file itself, and not MATLAB's own #refs#.
        if is_numbers and not (name.startswith("#") or item.is_virtual or item.external):
            datasets[name.replace("/", ".")] = item

    with h5py.File(io.BytesIO(data), "r") as file:
        if any("pandas_type" in item.attrs for item in file.values() if item is not None):
            raise Refused("is an HDF5 file in pandas' own layout; write it with to_csv")
        file.visititems(collect)
        if sum(dataset.nbytes for dataset in datasets.values()) > most_bytes:
            raise Refused(f"unpacks to more than the limit of {most_bytes // 2**20} MiB")
        return {name: dataset[()] for name, dataset in datasets.items()}


def _limit_memory(most_bytes: int) -> None:
    with contextlib.suppress(ImportError, ValueError, OSError):
        import resource

        memory = max(MEMORY * most_bytes, 2**31)  # the libraries themselves need room
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_DATA, (memory, memory))


def main(kind: str, most_bytes: int) -> None:
    _limit_memory(most_bytes)
    data = sys.stdin.buffer.read()
    read = _hdf5 if data.startswith((b"MATLAB 7.3", b"\x89HDF")) else _matlab
    try:
        answer = pickle.dumps(read(data, most_bytes))
    except Refused as error:
        answer = pickle.dumps(str(error))
    except Exception as error:  # damage surfaces as many kinds of error
        answer = pickle.dumps(f"is {kind} that cannot be read ({error})")
    sys.stdout.buffer.write(answer)


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
