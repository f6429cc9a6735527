"""Text as it is saved: packing, encodings and line ends."""

import codecs
import io
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any, Self

from parsolve.data.formats.archives import unpacked
from parsolve.errors import InputError

_LONGEST_LINE = 2**26
_CHUNK = 2**23  # characters parsed at once
_QUOTED_LINES = 100  # a quote that stays open for longer is a stray one
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
_CONTROL = re.compile("[\0-\x08\x0e-\x19]")


class Text:
    """A text file, decoded, with every line end as a line feed."""

    def __init__(self, path: str) -> None:
        self.path = path
        self._legacy = False
        """Whether some bytes so far were not UTF-8, and were taken as Windows-1252."""
        with unpacked(path) as content:
            start, self.packed, self.own_name = content.stream.read(4096), content.packed, content.name
        encoding = _encoding(start)
        sample = start.decode(encoding, "replace")
        if len(_CONTROL.findall(sample)) > 2 + len(sample) // 50:
            raise InputError(f"{path} is neither text nor in a format that parsolve reads; save it as CSV")
        errors = "surrogateescape" if encoding == "utf-8-sig" else "strict"
        self._stack = ExitStack()
        self._file = io.TextIOWrapper(self._stack.enter_context(unpacked(path)).stream, encoding, errors)

    def read(self, size: int) -> str:
        """About `size` characters: whole lines that do not end inside quotes. With 0, one line."""
        text = self._file.read(size) + self._rest_of_line()
        if size and '"' in text and text.count('"') % 2:
            for _ in range(_QUOTED_LINES):
                text += (line := self._rest_of_line())
                if line.count('"') % 2:
                    break
        if not text.isascii():
            text = self._without_stray_bytes(text.replace("\ufeff", ""))
        return text.removesuffix("\x1a")  # the end-of-file mark of DOS

    def chunks(self, size: int = _CHUNK) -> Iterator[str]:
        return iter(lambda: self.read(size), "")

    def warn_if_legacy(self, name: str) -> None:
        if self._legacy:
            warnings.warn(
                f"{name} is not in the UTF-8 encoding, so its names and labels were read as "
                "Windows-1252; if they look wrong, save it as UTF-8, or name its code page in the "
                "environment, as in PARSOLVE_ENCODING=cp1251",
                stacklevel=3,
            )

    def _without_stray_bytes(self, text: str) -> str:
        """`text`, in which bytes that are not UTF-8 stand as surrogates, read in its code page."""
        if not _STRAY_BYTE.search(text):
            return text
        if not (code_page := os.environ.get("PARSOLVE_ENCODING")):
            self._legacy = True
            return _STRAY_BYTE.sub(_as_windows_1252, text)
        try:
            return text.encode(errors="surrogateescape").decode(code_page)
        except (LookupError, UnicodeError):
            raise InputError(
                f"{self.path} is not in UTF-8, nor in {code_page!r} as PARSOLVE_ENCODING says; "
                "correct that variable, or save the file as UTF-8"
            ) from None

    def _rest_of_line(self) -> str:
        line = self._file.readline(_LONGEST_LINE)
        if len(line) == _LONGEST_LINE:
            raise InputError(f"{self.path} has a line of over {_LONGEST_LINE:,} characters; save it as .npy")
        return line

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: Any) -> None:
        self._stack.__exit__(*exception)


def _encoding(start: bytes) -> str:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[::2].count(0), start[1::2].count(0)
    quarter = len(start) / 4  # in UTF-16, every other byte of Latin text is zero, and hardly any of the rest
    if max(even, odd) > quarter and 10 * min(even, odd) < quarter:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8-sig"


def _as_windows_1252(stray: re.Match[str]) -> str:
    byte = ord(stray[0]) - 0xDC00
    return bytes([byte]).decode("cp1252", "ignore") or chr(byte)
