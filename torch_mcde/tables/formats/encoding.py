"""A text file's bytes as UTF-8, whatever they were saved in."""

import codecs
import re

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_UTF16_SAMPLE_BYTES = 400
_UTF16_STRAY_ZEROS = 4  # the most in the low bytes, from characters such as U+0100

_CONTROL_BYTE = re.compile(rb"[\x01-\x08\x0e-\x19]")
_BINARY_SAMPLE_BYTES = 2000
_BYTES_PER_CONTROL_BYTE = 50  # text has at most one control byte in so many

_DOS_END_OF_FILE = b"\x1a"
_SURROGATE_BASE = 0xDC00  # "surrogateescape" decodes a byte that is not UTF-8 to this plus the byte
_SURROGATES_TO_CP1252 = {
    _SURROGATE_BASE + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}


def to_utf8(data: bytes, encoding: str | None, notes: list[str]) -> bytes:
    """Return text as UTF-8, with no byte-order mark, no zero bytes, and a line feed for each line end."""
    encoding = encoding or _marked_encoding(data) or _unmarked_utf16(data)
    if encoding:
        data = _recode(data, encoding)
    elif _looks_binary(data):
        raise ValueError("it is not text. If it is a workbook or the like, give it the right extension.")
    elif not _is_utf8(data):
        data = data.decode(errors="surrogateescape").translate(_SURROGATES_TO_CP1252).encode()
        notes.append("Text that is not UTF-8 was read as Windows-1252. If it looks wrong, give --encoding.")

    data = data.removeprefix(codecs.BOM_UTF8).removesuffix(_DOS_END_OF_FILE).replace(b"\0", b"")
    if b"\r" in data:
        for line_end in (b"\r\r\n", b"\r\n", b"\r"):
            data = data.replace(line_end, b"\n")
    return data


def _marked_encoding(data: bytes) -> str | None:
    """Return the encoding that a byte-order mark names."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    return None


def _unmarked_utf16(data: bytes) -> str | None:
    """Recognise UTF-16 by its ASCII characters: in most pairs of bytes one is zero, and the other hardly ever."""
    sample = data[:_UTF16_SAMPLE_BYTES]
    pairs = len(sample) / 2
    even_zeros = sample[0::2].count(0)
    odd_zeros = sample[1::2].count(0)
    if max(even_zeros, odd_zeros) <= pairs / 2 or min(even_zeros, odd_zeros) > _UTF16_STRAY_ZEROS:
        return None
    return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"


def _looks_binary(data: bytes) -> bool:
    """Tell whether a file starts with more control bytes than text has."""
    sample = data[:_BINARY_SAMPLE_BYTES]
    return len(_CONTROL_BYTE.findall(sample)) > len(sample) / _BYTES_PER_CONTROL_BYTE


def _is_utf8(data: bytes) -> bool:
    if data.isascii():  # quicker than decoding, and needs no copy
        return True
    try:
        data.decode()
    except UnicodeError:
        return False
    return True


def _recode(data: bytes, encoding: str) -> bytes:
    try:
        return data.decode(encoding).encode()
    except (UnicodeError, LookupError) as error:
        raise ValueError(f"it is cut off or is not {encoding} text ({error}). Check --encoding.") from error
