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
    pieces, end = [], 0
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
        with path.open("rb") as file:
            if path.stat().st_size > limit or len(data := file.read(limit + 1)) > limit:
                raise InputError(f"{path}: the file is larger than the limit of {limit // 2**20} MiB")
    except (OSError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"{path}: cannot be read: {getattr(error, 'strerror', error)}") from None
    return data


def decode(data: bytes, path: Path) -> str:
    """Text with plain line ends, from UTF-8, UTF-16, UTF-32 or a one-byte code page."""
    if kind := binary_format(data):
        raise InputError(f"{path}: is {kind}, and not a text file")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and 10 * data[:200].count(0) > len(data[:200]):  # more than a stray NUL
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if any(data.startswith(mark) for mark, _ in _MARKS):
            raise InputError(f"{path}: is cut short or damaged {encoding.upper()} text") from None
        # Digits and signs are the same in every code page; a wrong guess can only garble a name.
        text = data.decode("cp1252", errors="replace")
    # Any bytes pass for UTF-16, but a real file of ours is largely ASCII.
    start = text[:4000]
    is_garbled = encoding.startswith("utf-16-") and 4 * sum(map(str.isascii, start)) < len(start)
    if is_garbled or len(re.findall("[\0-\x08\x0e-\x19]", start)) > len(start) / 100:
        raise InputError(f"{path}: is a binary file of a format that is not read, and not a text file")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
