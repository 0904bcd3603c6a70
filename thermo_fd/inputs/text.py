"""Text files as editors and spreadsheets save them."""

import codecs
from pathlib import Path

from thermo_fd.errors import InputError
from thermo_fd.model import limits

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def require_file(path: Path, limit: int, key: str) -> None:
    try:
        if not path.is_file():
            raise InputError(f"{key}: {path} {'is not a file' if path.exists() else 'does not exist'}.")
        limits.require_at_most(path.stat().st_size, limit, f"{key}: {path}", "bytes")
        path.open("rb").close()
    except (OSError, ValueError) as error:
        raise error if isinstance(error, InputError) else InputError(f"{key}: cannot read {path}: {error}") from None


def _encodings(raw: bytes) -> list[str]:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return [encoding]
    if raw.count(0) > len(raw) // 5:
        return ["utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"]
    # Digits and punctuation are the same in every code page, so a wrong guess can only garble a name.
    return ["utf-8", "cp1252", "latin-1"]


def read_text(path: Path, limit: int, key: str, encoding: str | None = None) -> str:
    """The file's text, with no byte-order mark and with Unix line ends."""
    require_file(path, limit, key)
    raw = path.read_bytes()
    for candidate in [encoding] if encoding else _encodings(raw):
        try:
            text = raw.decode(candidate).rstrip("\0\x1a")
        except UnicodeError:
            continue
        except LookupError:
            raise InputError(f"{key}: the encoding '{candidate}' is unknown.") from None
        if "\0" not in text:
            return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n")
    raise InputError(f"{key}: {path} is damaged, or is not a text file.")
