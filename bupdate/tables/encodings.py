"""Text files in whichever encoding they were saved."""

import codecs

_MARKED = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")


def encoding_of(data: bytes) -> tuple[str, bool]:
    """Its name, and whether it has a byte-order mark. A legacy code page counts as UTF-8."""
    for encoding in _MARKED:
        if data.startswith("\ufeff".encode(encoding)):
            return encoding, True
    for encoding, start in (("utf-16-le", 1), ("utf-16-be", 0)):
        if data[start::2].count(0) > 0.4 * len(data) > 4 * data[1 - start :: 2].count(0):
            return encoding, False
    return "utf-8", data.startswith(codecs.BOM_UTF8)


def decode(data: bytes) -> str:
    """Bytes of a legacy code page pass through, and come back as they were from `encode`."""
    encoding = encoding_of(data)[0]
    text = data.decode(encoding, "surrogateescape" if encoding == "utf-8" else "replace")
    return text.removeprefix("\ufeff")


def encode(text: str, encoding: str, marked: bool) -> bytes:
    """UTF-8 never gets its mark, which a solver would take for part of the first card."""
    mark = "\ufeff" if marked and encoding != "utf-8" else ""
    return (mark + text).encode(encoding, "surrogateescape")
