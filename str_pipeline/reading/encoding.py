"""Converts text of unknown encoding to UTF-8."""

import codecs
import re

import charset_normalizer

from str_core import InputError
from str_pipeline.reading.notes import Notes, quoted

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
]
_LEGACY = [*(f"cp{page}" for page in (*range(1250, 1257), 850, 932, 949)), "gb18030", "big5", "mac_roman"]


def to_utf8(content: bytes, encoding: str | None, notes: Notes) -> bytes:
    """The same text in UTF-8, without a byte-order mark and with plain line ends."""
    encoding = encoding or _unicode_encoding(content) or _legacy_encoding(content, notes)
    try:
        if encoding != "utf-8" or not content.isascii():
            content = content.decode(encoding).replace("\ufeff", "").encode()
    except LookupError:
        raise InputError(
            f"--encoding {quoted(encoding)} is not known. Try utf-8, cp1252 or utf-16."
        ) from None
    except ValueError as error:
        raise InputError(f"The text is not valid {encoding} ({error}). Give the right --encoding.") from None
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", content[:4096])) > 0.02 * len(content[:4096]):
        raise InputError("This is not text. Save the table as CSV, Excel, Parquet or JSON Lines.")
    if b"\r" in content:
        content = content.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return content


def _unicode_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:4096]
    for encoding, high, low in (("utf-16-le", head[1::2], head[::2]), ("utf-16-be", head[::2], head[1::2])):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 10:
            return encoding
    try:
        if not content.isascii():
            content.decode()
    except UnicodeDecodeError:
        return None
    return "utf-8"


def _legacy_encoding(content: bytes, notes: Notes) -> str:
    """Guess the code page from the fields that are not ASCII. A wrong guess affects names but not digits."""
    first = re.search(rb"[\x80-\xff]", content)
    start = max(0, first.start() - 100) if first else 0
    fields = dict.fromkeys(re.split(rb"[,;\t\r\n\"]", content[start : start + 200_000]))
    evidence = b" ".join(field for field in fields if not field.isascii())[:5000]
    encoding = "cp1252"
    if not _reads_as_western(evidence):
        best = charset_normalizer.from_bytes(evidence, cp_isolation=_LEGACY).best()
        encoding = best.encoding if best else "latin-1"
    sample = quoted(evidence.decode(encoding, errors="replace"))
    notes.warn(f"The text is not UTF-8; read it as {encoding}. If {sample} looks wrong, give --encoding.")
    return encoding


def _reads_as_western(evidence: bytes) -> bool:
    """Whether the bytes look like cp1252, in which accents are sparse. Other scripts give runs of them."""
    has_runs = re.search(rb"[\x80-\x9f\xa1-\xff]{3}", evidence)
    has_odd_letters = re.search(rb"[\x81\x8d\x8f\x90\x9d]|[a-z][\x86-\x8b\x9f\xb9\xbe][a-z]", evidence)
    return not has_runs and not has_odd_letters
