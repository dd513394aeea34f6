"""Telling a binary file's format by its first bytes, so that a message can name it."""

import re

_SIGNATURES = {
    rb"\x1f\x8b": "a gzip archive",
    rb"BZh\d1AY": "a bzip2 archive",
    rb"\xfd7zXZ": "an xz archive",
    rb"\x28\xb5\x2f\xfd": "a Zstandard archive",
    rb"7z\xbc\xaf": "a 7-Zip archive",
    rb".{257}ustar": "a tar archive",
    rb"\xd0\xcf\x11\xe0": "an Excel or other Office file (.xls)",
    rb"\x93NUMPY": "a NumPy array",
    rb"MATLAB \d\.\d MAT": "a MATLAB file",
    rb"Octave-1-[LB]": "an Octave binary file",
    rb"\x89HDF": "an HDF5 file",
    rb"CDF[\x01\x02\x05]": "a NetCDF file",
    rb"PAR1\x15": "a Parquet file",
    rb"ARROW1\0|FEA1\0": "a Feather (Arrow) file",
    rb"RD[ABX][23]\n|X\n\0\0\0": "an R data file",
    rb"\x80[\x02-\x05]": "a Python pickle",
    rb"SQLite format 3": "an SQLite database",
    rb"%PDF-": "a PDF document",
    rb"\{\\rtf": "a Rich Text document",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a": "an image",
}
# Zip files are told apart by the names of their members.
_ZIPPED = {
    b"xl/workbook": "an Excel workbook",
    b"opendocument.spreadsheet": "an OpenDocument spreadsheet",
    b"word/document": "a Word document",
    b"/data.pkl": "a PyTorch file",
    b".npy": "a NumPy archive",
}
ZIP = "a zip archive"


def binary_format(data: bytes) -> str | None:
    """The format in words, such as "a Parquet file"; None if it is none of those known."""
    if data.startswith(b"PK\x03\x04"):
        return _zipped_format(data)
    start = data[:300]  # tar's signature lies furthest in
    for signature, name in _SIGNATURES.items():
        if re.match(signature, start, re.DOTALL):
            return name
    return None


def _zipped_format(data: bytes) -> str:
    first_member = data[:200]
    list_of_members = data[-20_000:]
    for member, name in _ZIPPED.items():
        if member in first_member or member in list_of_members:
            return name
    return ZIP
