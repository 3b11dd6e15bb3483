"""From bytes to lines of text."""

import codecs
import io
import re
import warnings
from collections.abc import Iterator
from typing import IO

from vmlmm._table.grid import Origin
from vmlmm._utils.errors import DataWarning
from vmlmm._utils.wording import quoted

# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NOT_ASCII = re.compile(r"[^\x00-\x7f]+")
_UNDECODED = re.compile(r"[\udc80-\udcff]")
_WESTERN = re.compile(r"[À-ÿŠšŽžŒœµ°±–—‘’“”€®™©²³…·\xa0]{1,2}")
_PADDING = re.compile(r'(?<!\0)\0+(?=[\t,;|" \n]|\Z)')
_CONTROL = re.compile(r"[\0-\x08\x0e-\x19]")


def _encoding(start: bytes, named: str | None) -> str:
    """The `named` encoding serves all the files of a run, so it yields to one that is plainly Unicode."""
    if named:
        codecs.lookup(named)
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    if named:
        text = codecs.getincrementaldecoder("utf-8")("surrogateescape").decode(start)
        # A character or two of another code page can be valid UTF-8 by chance.
        plainly = text.startswith("\ufeff") or len(set("".join(_NOT_ASCII.findall(text)))) > 2
        return "utf-8" if plainly and not _UNDECODED.search(text) else named
    start = start[:512]
    for offset, encoding in enumerate(["utf-16-be", "utf-16-le"]):
        if start[offset::2].count(0) > 0.4 * len(start) and 0 not in start[1 - offset :: 2]:
            return encoding
    return "utf-8"


class Lines:
    """A file's lines, decoded and counted, with every kind of line end turned into a newline."""

    def __init__(self, stream: IO[bytes], *, start: bytes, name: str, encoding: str | None) -> None:
        self.count = 0
        self._origin = Origin(name, "line")
        self._warned = False
        try:
            self._text = io.TextIOWrapper(
                stream, _encoding(start, encoding), errors="strict" if encoding else "surrogateescape"
            )
        except LookupError:
            raise self._origin.error(f"{quoted(encoding)} is not the name of an encoding") from None

    def __iter__(self) -> Iterator[str]:
        while lines := self.read(1):
            yield from lines

    def close(self) -> None:
        """Close the file."""
        self._text.close()

    def read(self, size: int) -> list[str]:
        """Return whole lines of about `size` characters in all; none at the end of the file."""
        try:
            lines = self._text.readlines(size) if size > 1 else list(filter(None, [self._text.readline()]))
        except UnicodeError:
            raise self._origin.error(f"this is not valid {self._text.encoding} text") from None
        text = "".join(lines)
        if self.count == 0 and len(_CONTROL.findall(text[:2000])) > 200:
            raise self._origin.error("this is not a table; save it as CSV, TSV, xlsx, Parquet or h5ad")
        if "\0" in text or not text.isascii():
            lines = [self._repair(line, self.count + i) for i, line in enumerate(lines, 1)]
        self.count += len(lines)
        return lines

    def _repair(self, line: str, number: int) -> str:
        line = line.lstrip("\ufeff")
        if "\0" in line:
            line = _PADDING.sub("", line)
            if "\0" in line:
                raise self._origin.error("a NUL byte; the file is damaged or is not text", row=number)
        if _UNDECODED.search(line):
            line = _NOT_ASCII.sub(lambda run: self._western(run[0], number), line)
        return line

    def _western(self, run: str, number: int) -> str:
        """Decode an accent or two among ASCII. Longer runs are other scripts, which cannot be told apart."""
        if not _UNDECODED.search(run):
            return run
        text = run.encode("utf-8", "surrogateescape").decode("cp1252", "replace")
        if not _WESTERN.fullmatch(text):
            raise self._origin.error(
                "the text is not UTF-8 and its encoding is unknown; save the file as UTF-8, or name its code "
                "page with --encoding, such as gbk, cp932 or cp1251",
                row=number,
            )
        if not self._warned:
            self._warned = True
            warnings.warn(
                f"{self._origin.name}, line {number}: the text is not UTF-8 and was read as Windows-1252, "
                f"giving {text!r}; if that is wrong, save the file as UTF-8 or give --encoding",
                DataWarning,
                stacklevel=2,
            )
        return text
