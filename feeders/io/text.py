"""Turn a file into text, however it was saved."""

import io
import math
import re
import stat
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, NamedTuple

from charset_normalizer import from_bytes

from feeders.errors import InputError
from feeders.limits import MOST_FILE_BYTES

_UNICODE = ["ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32"]
_LEGACY = ["cp1252", "latin_1"]  # the second takes any bytes, as in another code page's comments
_CONTROLS = re.compile(r"[\x01-\x08\x0e-\x19\x1b-\x1f]")
_BINARY = "this is not a text file; save it as plain text in UTF-8"


class Text(NamedTuple):
    content: str
    encoding_known: bool
    """False for a legacy code page. It is read as Windows-1252, which outside ASCII is a guess."""


def read_text(path: Path) -> Text:
    content, known = _decode(path)
    if "\0" in content:
        raise InputError(f"{path}: {_BINARY}")
    return Text(_tidy(content), known)


def read_text_without_nuls(path: Path) -> tuple[Text, bool]:
    """For formats whose own programs put up with stray zero bytes. Also says if there were any."""
    content, known = _decode(path)
    text = content.replace("\0", "")
    has_nuls = len(text) < len(content)
    if has_nuls and 200 * len(_CONTROLS.findall(text)) > len(text):
        raise InputError(f"{path}: {_BINARY}")
    return Text(_tidy(text), known), has_nuls


def read_blocks(path: Path, size: int, most_bytes: int) -> Iterator[str]:
    """The text of `read_text` in blocks of whole lines, for a file too large to hold twice."""
    with opened(path, most_bytes) as file:
        # Pieces of plain ASCII tell no more than the first, and a meter file holds little else.
        pieces = enumerate(iter(lambda: file.read(4096), b""))
        encoding = _encoding(b"".join(raw for k, raw in pieces if not (k and raw.isascii())))
        file.seek(0)
        with io.TextIOWrapper(file, encoding, errors="replace") as text:
            while block := text.read(size) + text.readline():
                if "\0" in block:
                    raise InputError(f"{path}: {_BINARY}")
                yield _tidy(block)


def read_bytes(path: Path) -> bytes:
    with opened(path) as file:
        return file.read()


@contextmanager
def opened(path: Path, most_bytes: int | None = None) -> Iterator[BinaryIO]:
    most_bytes = most_bytes or MOST_FILE_BYTES
    try:
        if not stat.S_ISREG(path.stat().st_mode):
            raise InputError(f"{path}: this is a folder or a device; name a file")
        if (size := path.stat().st_size) > most_bytes:
            raise InputError(
                f"{path}: at {size / 1e6:,.0f} MB, it is over the limit of "
                f"{most_bytes / 1e6:,.0f} MB; check the path, or split the file"
            )
        with path.open("rb") as file:
            yield file
    except FileNotFoundError:
        raise InputError(f"{path}: no such file; check the path") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); check the path") from None


def _decode(path: Path) -> Text:
    raw = read_bytes(path)
    encoding = _encoding(raw)
    return Text(raw.decode(encoding, errors="replace"), encoding in _UNICODE)


def _tidy(content: str) -> str:
    content = content.lstrip("\ufeff").removesuffix("\x1a")
    return unicodedata.normalize("NFC", content.replace("\r\n", "\n").replace("\r", "\n"))


def _encoding(raw: bytes) -> str:
    # Tables and scripts are no prose, so none is too untidy to be text.
    found = from_bytes(
        raw, threshold=math.inf, cp_isolation=_UNICODE + _LEGACY, preemptive_behaviour=False
    )
    return found[0].encoding
