"""Decoding a user's file into text, with detection of its encoding."""

import codecs
import re
import warnings
from contextlib import suppress
from itertools import islice
from pathlib import Path

from flwr_fjdgd.errors import InputError
from flwr_fjdgd.tables.packed import MAX_FILE_BYTES, read_bytes

GUESSED_BYTES = 2**18
BYTE_ORDER_MARKS = {  # Byte order marks. UTF-32's come first, since one begins like UTF-16's.
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
PACKED = (b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf\x11\xe0")  # Zip, gzip and old Office files.
BINARY = (b"$FL2", b"$FL3", b"<stata_dta>", b"PAR1", b"ARROW1")
WESTERN = "cp1252"
CODE_PAGES = [WESTERN, "cp1250", "cp1251", "cp1253", "cp1255", "cp1256", "cp932", "gbk", "cp949"]


def is_harmless(encoding: str) -> bool:
    """Tell whether an encoding keeps ASCII as it is, whatever bytes stand beside it."""
    with suppress(LookupError, UnicodeError):
        if encoding == "auto" or codecs.lookup(encoding).name in ("utf-8", "utf-8-sig"):
            return True
        decoder = codecs.getincrementaldecoder(encoding)
        each = [decoder("replace").decode(bytes([byte])) for byte in range(256)]
        is_ascii = each[:128] == list(map(chr, range(128)))
        return is_ascii and all(text and not text.isascii() for text in each[128:])
    return False


def read_text(
    path: Path, encoding: str = "auto", limit: int = MAX_FILE_BYTES, errors: str = "strict"
) -> str:
    """Return a file's text, with \\n ending its lines. `errors` is for a named `encoding`."""
    try:
        text = _decode(read_bytes(path, limit), encoding, path, errors)
    except LookupError:
        raise InputError(f"text-encoding={encoding} is unknown. Try utf-8 or cp1252.") from None
    except UnicodeError as error:
        raise InputError(
            f"{path} cannot be decoded ({error}). Save it as UTF-8, or set text-encoding."
        ) from None
    text = text.rstrip("\0")  # A crash or a fixed block size pads a file with NULs.
    if (nuls := text.count("\0")) > max(3, len(text) // 1000):
        raise InputError(f"{path} is not a text file, nor in a known format. Save it as CSV.")
    if nuls:
        line = len(re.findall(r"\r\n?|\n", text[: text.index("\0")])) + 1
        raise InputError(f"{path}, line {line} has a NUL byte, a sign of damage. Retype the line.")
    # Files joined end to end keep their byte order marks, and old tools end a file with Ctrl-Z.
    return text.replace("\ufeff", "").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _decode(data: bytes, encoding: str, path: Path, errors: str) -> str:
    if data.startswith(PACKED):
        raise InputError(f"{path} is an archive or a workbook. Unpack it, or save it as CSV.")
    if b"\0" in data[:4096] and data.startswith(BINARY):
        raise InputError(f"{path} is not text. Give it the ending of its format, such as .sav.")
    if marked := next(
        (name for mark, name in BYTE_ORDER_MARKS.items() if data.startswith(mark)), None
    ):
        return data.decode(marked)
    if encoding != "auto":
        return data.decode(encoding, errors)
    start = data.rstrip(b"\0")[:4096]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) / 20:  # In UTF-16, every other byte of ASCII text is zero.
        return data.decode("utf-16-le" if odd > even else "utf-16-be")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError as error:
        line = len(re.findall(rb"\r\n?|\n", data[: error.start])) + 1
        if _is_mostly_utf8(data):
            raise InputError(
                f"{path}, line {line}: a byte is not UTF-8, though other lines are. "
                "Retype that line's accents, or set text-encoding."
            ) from None
        guess = _guess_code_page(data)
        before = re.split(rb"[\r\n]", data[max(0, error.start - 30) : error.start])[-1]
        after = re.split(rb"[\r\n]", data[error.start : error.start + 30])[0]
        excerpt = (before + after).decode(guess, "replace")
        text = data.decode(guess)
    warnings.warn(
        f"{path} is not UTF-8, so it was read as {guess}: line {line} has {excerpt!r}. "
        "If that looks wrong, set text-encoding or save the file as UTF-8.",
        stacklevel=1,
    )
    return text


def _is_mostly_utf8(data: bytes) -> bool:
    """Return whether over a third of the runs of non-ASCII bytes are valid UTF-8.

    Such a file mixes UTF-8 with another encoding, and any code page would garble it.
    """
    runs = [run[0] for run in islice(re.finditer(rb"[\x80-\xff]+", data), GUESSED_BYTES)]
    whole = sum(run.decode("utf-8", "ignore").encode() == run for run in runs)
    return 3 * whole > len(runs)


def _guess_code_page(data: bytes) -> str:
    from charset_normalizer import from_bytes

    # A few accents among Latin letters are too little to go on. Western is then the best bet.
    if not re.search(rb"[\x80-\xff]{3}", data[:GUESSED_BYTES]):
        return WESTERN
    informative = b"\n".join(
        line for line in data[:GUESSED_BYTES].splitlines() if not line.isascii()
    )
    best = from_bytes(informative, cp_isolation=CODE_PAGES).best()
    return best.encoding if best else WESTERN
