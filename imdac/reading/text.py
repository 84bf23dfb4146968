"""From the bytes of a text file to rows of cells: its encoding, and its delimiter."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from typing import IO, Any

from emulators.errors import InputError
from imdac.columns import numbers
from imdac.reading import spaces

HEAD_BYTES = 2**20
"""What is examined to decide a file's form, and also the longest line allowed."""
BLOCK_BYTES = 2**16
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = (
    "cp1252",
    "cp1250",
    "cp1251",
    "mac_roman",
    "cp850",
    "cp437",
    "cp932",
    "gb18030",
    "cp949",
    "cp1253",
    "cp1254",
)


class _ShortLines(io.RawIOBase):
    """A file's bytes, which stop with an error as soon as a line is too long, and so before it is held."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._length, self._lines = file, 0, 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        block = self._file.read(min(len(buffer), BLOCK_BYTES))
        ends = [end for end in (block.find(b"\n"), block.find(b"\r")) if end >= 0]
        if self._length + min(ends, default=len(block)) > HEAD_BYTES:
            raise InputError(f"Line {self._lines + 1} is over 1 MiB, the limit. Put one observation on each line.")
        self._length = len(block) - 1 - max(block.rfind(b"\n"), block.rfind(b"\r")) + self._length * (not ends)
        self._lines += block.count(b"\n") or block.count(b"\r")
        buffer[: len(block)] = block
        return len(block)


def detect_encoding(head: bytes, names: list[str]) -> str:
    """Return the marked encoding or UTF-8; else a code page in which the wanted names appear; else a guess.

    Digits are the same in every code page, so a wrong guess can misspell a name but not change a value.
    """
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if head.count(0) > len(head) / 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    foreign = re.sub(r"[\0-\x7f]+", "", codecs.getincrementaldecoder("utf-8")("replace").decode(head))
    if foreign.count("\ufffd") <= len(foreign) / 3:  # a stray byte does not make UTF-8 something else
        return "utf-8"
    wanted = [name.casefold() for name in names if not name.isascii()]
    for encoding in _CODE_PAGES:
        if wanted and all(name in head.decode(encoding, "replace").casefold() for name in wanted):
            return encoding
    if sum(byte > 127 for byte in head) > 200:  # with less to go on, detection does worse than the commonest page
        import charset_normalizer

        if guess := charset_normalizer.from_bytes(head, cp_isolation=list(_CODE_PAGES)).best():
            return guess.encoding
    return "cp1252"


def detect_delimiter(lines: list[str], decimal: str | None) -> str | None:
    """Return the delimiter that splits most lines alike: " " for runs of spaces, or None for a single column."""
    lines = [line for line in lines if line.strip() and not line.startswith("#")][:400]
    body = lines[len(lines) // 2 :]
    for delimiter in "\t;|,":
        widths = [len(row) for row in csv.reader(body, delimiter=delimiter, skipinitialspace=True)]
        if sum(width > 1 for width in widths) <= len(widths) / 2:
            continue
        if delimiter == "," and _commas_are_in_numbers(lines):
            continue
        if delimiter == "," and sum(map(numbers.is_number, body)) > 0.8 * len(body):
            # Such lines as "1,5" are one column if the header is, or if a plain "2" stands among them.
            above = [line for line in lines if not numbers.is_number(line) and line not in body]
            if decimal == "," or (above and len(next(csv.reader(above[-1:]))) == 1) or (not above and 1 in widths):
                return None
        return delimiter
    spaced = Counter(
        len(line.split()) for line in body if not numbers.is_number(line) and re.search(r"\s[-+.]?\d", line)
    )
    return " " if spaced and spaced.most_common(1)[0][1] > len(body) / 2 else None


def _commas_are_in_numbers(lines: list[str]) -> bool:
    """Whether spaces part most lines into several cells, and every comma lies inside one that is a number."""
    rows = [line.split() for line in lines[len(lines) // 2 :] if not numbers.is_number(line)]
    within = [all(numbers.is_number(cell) for cell in row if "," in cell) and len(row) > 1 for row in rows]
    names = next((line for line in reversed(lines[: len(lines) // 2]) if not re.search(r"\d", line)), "")
    return sum(within) > 0.8 * (len(lines) - len(lines) // 2) and "," not in names


def rows(
    file: IO[bytes], names: list[str], encoding: str | None, delimiter: str | None, decimal: str | None
) -> tuple[Iterator[list[str]], str | None]:
    """Return a seekable file's rows, and its delimiter."""
    head = file.read(HEAD_BYTES)
    file.seek(0)
    encoding = encoding or detect_encoding(head, names)
    try:
        sample = head.decode(encoding, "replace")
    except LookupError as error:
        raise InputError(f"Unknown encoding {encoding!r}. Try utf-8, utf-16 or cp1252.") from error
    if len(re.findall(r"[\0-\x08]", sample.rstrip("\0"))) > 2 + len(sample) / 200:
        raise InputError("This is not a text, Excel, Parquet, Stata, SPSS, SAS or R file. Save it as CSV.")
    lines = re.split(r"\r\n|\r|\n", sample)
    if len(head) == HEAD_BYTES and len(lines) == 1:
        raise InputError("The first line is over 1 MiB, the limit. Put one observation on each line.")
    declared = re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" "))
    delimiter = {"\\t": "\t", "tab": "\t"}.get(delimiter or "", delimiter)
    if delimiter is not None and len(delimiter) != 1:
        raise InputError(f"The delimiter must be one character, or tab; got {delimiter!r}.")
    stream = io.TextIOWrapper(io.BufferedReader(_ShortLines(file), BLOCK_BYTES), encoding, errors="replace", newline="")
    try:
        whole_lines = lines[:-1] if len(head) == HEAD_BYTES else lines
        delimiter = delimiter or (declared[1] if declared else detect_delimiter(whole_lines, decimal))
    except csv.Error as error:
        raise InputError(f"This file cannot be read as a table: {error}.") from error
    if delimiter == " ":
        return spaces.rows(stream, whole_lines), delimiter
    return _cells(stream, delimiter or "\x1f"), delimiter


def _cells(lines: Iterator[str], delimiter: str) -> Iterator[list[str]]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        yield from reader
    except csv.Error as error:
        raise InputError(
            f"Line {reader.line_num} cannot be read: {error}. Look above it for an unclosed quote."
        ) from error
