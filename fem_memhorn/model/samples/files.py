"""A table from a file, whose kind is told by its content. Nothing in a file is ever run or unpickled."""

import bz2
import contextlib
import functools
import gzip
import io
import json
import lzma
import os
import pickle
import re
import subprocess
import sys
import unicodedata
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fem_memhorn.errors import InputError
from fem_memhorn.model.formats import ZIP, binary_format
from fem_memhorn.model.samples import native
from fem_memhorn.model.samples.delimited import read_delimited
from fem_memhorn.model.samples.table import Request, Table
from fem_memhorn.model.samples.variables import read_object
from fem_memhorn.model.text import MAX_FILE_BYTES, decode, plain_signs, read_bytes

# A reader that takes longer than these allow has hung.
READING_SECONDS = 60
SLOWEST_BYTES_A_SECOND = 1e6
_FULL_WIDTH = re.compile("[！-～]+")  # as East Asian keyboards type ASCII


def read_file(path: Path, request: Request) -> Table:
    data = _decompressed(read_bytes(path))
    kind = binary_format(data)
    if kind is None and path.suffix.lower() == ".mat" and b"\0\0" in data[:4]:
        kind = "a MATLAB file"  # version 4 has no signature
    if kind in _ARRAY_READERS:
        with _reading(str(kind)):
            content = _ARRAY_READERS[kind](data)
        return read_object(content, request)
    if kind is not None:
        raise InputError(f"is {kind}, which is not read; export the points as CSV, .npy, .npz or .mat")
    return _read_text(decode(data, path), request)


def _read_text(text: str, request: Request) -> Table:
    text = _FULL_WIDTH.sub(lambda found: unicodedata.normalize("NFKC", found[0]), plain_signs(text))
    if re.search(r"^[#%] name: .*\n[#%] type: ", text, re.MULTILINE):
        with _reading("an Octave text file"):
            content = _octave(text)
        return read_object(content, request)
    may_be_json = re.match(r"\s*[\[{]", text)
    if may_be_json:
        with contextlib.suppress(json.JSONDecodeError, RecursionError):
            return read_object(json.loads(text), request)
    return read_delimited(text, request)


@contextlib.contextmanager
def _reading(kind: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # damage surfaces as many kinds of error
        raise InputError(f"is {kind} that cannot be read ({error})") from None


def _within_limit(size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise InputError(f"unpacks to more than the limit of {MAX_FILE_BYTES // 2**20} MiB")


def _only_member(file: io.BytesIO) -> Any:
    archive = zipfile.ZipFile(file)
    members = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX/")]
    if len(members) != 1:
        raise InputError(f"is {ZIP} of {len(members)} files; unpack the one that holds the points")
    return archive.open(members[0])


_UNPACKERS: dict[str | None, Callable[[io.BytesIO], Any]] = {
    "a gzip archive": gzip.open,
    "a bzip2 archive": bz2.open,
    "an xz archive": lzma.open,
    ZIP: _only_member,
}


def _decompressed(data: bytes) -> bytes:
    kind = binary_format(data)
    if kind not in _UNPACKERS:
        return data
    with _reading(str(kind)), _UNPACKERS[kind](io.BytesIO(data)) as stream:
        content: bytes = stream.read(MAX_FILE_BYTES + 1)
    _within_limit(len(content))
    return content


def _npy(data: bytes) -> Any:
    return np.lib.format.read_array(io.BytesIO(data), allow_pickle=False)


def _npz(data: bytes) -> dict[str, Any]:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        _within_limit(sum(member.file_size for member in members))
        return {member.filename.removesuffix(".npy"): _npy(archive.read(member)) for member in members}


def _in_a_process(kind: str, data: bytes) -> dict[str, Any]:
    command = [sys.executable, "-P", native.__file__, kind, str(MAX_FILE_BYTES)]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path)), "OPENBLAS_NUM_THREADS": "1"}
    seconds = READING_SECONDS + len(data) / SLOWEST_BYTES_A_SECOND
    try:
        run = subprocess.run(command, input=data, capture_output=True, env=environment, timeout=seconds)
    except subprocess.TimeoutExpired:
        raise InputError(f"is {kind} that cannot be read (its reader hangs, so it is damaged)") from None
    if run.returncode:
        raise InputError(f"is {kind} that cannot be read (its reader crashes, so it is damaged)")
    answer: str | dict[str, Any] = pickle.loads(run.stdout)  # written by the script, and no part of the file
    if isinstance(answer, str):
        raise InputError(answer)
    return answer


def _octave(text: str) -> dict[str, Any]:
    """What `save` writes by default: each variable's rows under comments that describe it."""
    variables = {}
    for block in re.split(r"^[#%] name: ", text, flags=re.MULTILINE)[1:]:
        name, _, rest = block.partition("\n")
        is_matrix = re.match(r"[#%] type: (global )?(float )?matrix\n[#%] rows: [1-9]", rest)
        if is_matrix:
            if name in variables:
                raise InputError(f"holds more than one variable called '{name}'")
            variables[name] = np.loadtxt(io.StringIO(rest.replace("NA", "nan")), comments=["#", "%"], ndmin=2)
    return variables


_ARRAY_READERS: dict[str | None, Callable[[bytes], Any]] = {
    "a NumPy array": _npy,
    "a NumPy archive": _npz,
    **{kind: functools.partial(_in_a_process, kind) for kind in ("a MATLAB file", "an HDF5 file")},
}
