"""Reading the files that users name."""

import codecs
import gzip
import io
import zlib
from pathlib import Path

# UTF-32's marks come first, since one of them begins with a mark of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class DataError(Exception):
    """Data that is missing or damaged. The message says how to get it."""


def read_bytes(path: Path, advice: str) -> bytes:
    """The file may be gzipped."""
    try:
        data = path.read_bytes()
        return gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
    except (EOFError, gzip.BadGzipFile, zlib.error):
        raise DataError(f"{path} is truncated or damaged. {advice}") from None
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}. {advice}") from None


def read_text(path: Path, advice: str) -> str:
    """It is in UTF-8, or else has a byte-order mark."""
    data = read_bytes(path, advice)
    encoding = next((e for mark, e in _MARKS.items() if data.startswith(mark)), None)
    try:
        text = io.TextIOWrapper(io.BytesIO(data), encoding or "utf-8-sig").read()
    except UnicodeError as error:
        raise DataError(f"{path} is not UTF-8: {error}. {advice}") from None
    if "\0" in text:
        raise DataError(f"{path} is binary, or UTF-16 with no mark. {advice}")
    return text
