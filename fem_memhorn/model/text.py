"""Reading text files however they were saved."""

import codecs
import os
import re
from pathlib import Path

from fem_memhorn.errors import InputError
from fem_memhorn.model.formats import binary_format

MAX_FILE_BYTES = 2**30

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_SIGNS = str.maketrans(
    dict.fromkeys("\u2212\u2013\u2010\u2011\uff0d", "-")
    | dict.fromkeys("\u00a0\u202f\u2009", " ")
    | dict.fromkeys("\u200b\ufeff", "")
)


def plain_signs(text: str) -> str:
    """The text with typographic minus signs and spaces replaced by plain ones."""
    return text.translate(_SIGNS)


def plain_signs_outside(text: str, kept: re.Pattern[str]) -> str:
    """As `plain_signs`, sparing what the pattern matches: a dash in a file's name is part of the name."""
    pieces = []
    end = 0
    for match in kept.finditer(text):
        pieces += [plain_signs(text[end : match.start()]), match[0]]
        end = match.end()
    return "".join(pieces) + plain_signs(text[end:])


def find_file(folder: Path, name: str) -> Path:
    """The file of that name, or else the one that a word processor or Windows would have spelt so."""
    spellings = (name, plain_signs(name), name.replace("\\", "/"))
    # Unlike Path.exists, this does not raise for a name that is too long.
    paths = (folder / text for text in spellings if os.access(folder / text.replace("\0", ""), os.F_OK))
    return next(paths, folder / name)


def read_bytes(path: Path, limit: int = MAX_FILE_BYTES) -> bytes:
    try:
        data = _read_within(path, limit)
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read: {getattr(error, 'strerror', error)}") from None
    if data is None:
        raise InputError(f"{path}: the file is larger than the limit of {limit // 2**20} MiB")
    return data


def _read_within(path: Path, limit: int) -> bytes | None:
    with path.open("rb") as file:
        if path.stat().st_size > limit:
            return None
        data = file.read(limit + 1)  # a pipe has no size
    return data if len(data) <= limit else None


def decode(data: bytes, path: Path) -> str:
    """Text with plain line ends, from UTF-8, UTF-16, UTF-32 or a one-byte code page."""
    kind = binary_format(data)
    if kind is not None:
        raise InputError(f"{path}: is {kind}, and not a text file")
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    encoding = marked or _unmarked_encoding(data[:200])
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if marked:
            raise InputError(f"{path}: is cut short or damaged {encoding.upper()} text") from None
        # Digits and signs are the same in every code page; a wrong guess can only garble a name.
        text = data.decode("cp1252", errors="replace")
    if _is_binary(text[:4000], encoding):
        raise InputError(f"{path}: is a binary file of a format that is not read, and not a text file")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def _unmarked_encoding(start: bytes) -> str:
    """ASCII in UTF-16 has a zero in every other byte. A few zeros are only strays."""
    if start.count(0) <= len(start) / 10:
        return "utf-8-sig"
    zeros_come_second = start[1::2].count(0) > start[::2].count(0)
    return "utf-16-le" if zeros_come_second else "utf-16-be"


def _is_binary(start: str, encoding: str) -> bool:
    # Any bytes pass for UTF-16, but a real file of ours is largely ASCII.
    ascii_count = sum(map(str.isascii, start))
    is_garbled = encoding.startswith("utf-16-") and ascii_count < len(start) / 4
    control_codes = re.findall("[\0-\x08\x0e-\x19]", start)
    return is_garbled or len(control_codes) > len(start) / 100
