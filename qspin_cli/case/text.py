"""Text files as people save them."""

import codecs
from pathlib import Path

from qspin_cli.case import limits
from qspin_cli.case.problems import InputError, Problem

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Spaces that look like the ordinary one, and marks that cannot be seen at all.
_INVISIBLE = {
    0xA0: " ",
    0x2007: " ",
    0x2009: " ",
    0x202F: " ",
    0x200B: None,
    0xFEFF: None,
    0x1A: None,
}


class Located(str):
    """Text that knows where it was written."""

    origin: str
    folder: Path

    @classmethod
    def at(cls, text: str, origin: str, folder: Path) -> "Located":
        located = cls(text)
        located.origin, located.folder = origin, folder
        return located


class Numeral(str):
    """Digits that were written without quotes, and so are a number and not a name."""


def read_text(
    path: Path, if_missing: str = "check its name", most_bytes: int = limits.FILE_BYTES
) -> str:
    """The file's text with plain spaces and line ends, from UTF-8, -16, -32 or Windows-1252."""

    def refuse(message: str) -> InputError:
        return InputError(Problem(message, origin=str(path)))

    try:
        with path.open("rb") as file:
            data = file.read(most_bytes + 1)
    except FileNotFoundError:
        raise refuse(f"no such file; {if_missing}") from None
    except (OSError, ValueError) as error:
        raise refuse(
            f"cannot be read ({getattr(error, 'strerror', None) or error}); name a readable file"
        ) from None
    if data.startswith(b"\x89HDF"):
        raise refuse("is a result file; 'qspin show' reads those")
    if len(data) > most_bytes:
        raise refuse(f"is larger than {most_bytes >> 20} MB; split it")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and 0 in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeError:
        # Keys and numbers are ASCII, so another code page can only garble comments and names.
        text = data.decode("cp1252", "replace") if encoding == "utf-8" else "\0"
    if "\0" in text:
        raise refuse("is not a text file; save it as plain text in UTF-8")
    text = text if text.isascii() and "\x1a" not in text else text.translate(_INVISIBLE)
    return text.replace("\r\n", "\n").replace("\r", "\n")
