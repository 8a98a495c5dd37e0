"""The one place that turns a user's file into text."""

import codecs
import re
import warnings
import zipfile
from itertools import islice
from pathlib import Path

from flwr_fjdgd.errors import InputError

MAX_FILE_BYTES = 2 * 2**30
GUESSED_BYTES = 2**18
MARKS = {  # UTF-32's marks begin like UTF-16's, so they come first.
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
PACKED = (b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf\x11\xe0")  # Zip, gzip and old Office files.
WESTERN = "cp1252"
CODE_PAGES = [WESTERN, "cp1250", "cp1251", "cp1253", "cp1255", "cp1256", "cp932", "gbk", "cp949"]


def check_size(path: Path, limit: int = MAX_FILE_BYTES) -> None:
    if not path.is_file():
        raise InputError(f"There is no file {path.absolute()}. Check the path.")
    if path.stat().st_size > limit:
        raise InputError(f"{path} is over the limit of {limit // 2**20:,} MiB. Use a smaller file.")


def check_archive(path: Path) -> None:
    check_size(path)
    with zipfile.ZipFile(path) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > MAX_FILE_BYTES:
            raise InputError(
                f"{path} unpacks to over {MAX_FILE_BYTES // 2**30} GiB. Use less of it."
            )


def read_text(path: Path, encoding: str = "auto", limit: int = MAX_FILE_BYTES) -> str:
    """Return a file's text, with \\n ending its lines."""
    check_size(path, limit)
    try:
        text = _decode(path.read_bytes(), encoding, path)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check its permissions.") from None
    except LookupError:
        raise InputError(f"text-encoding={encoding} is unknown. Try utf-8 or cp1252.") from None
    except UnicodeError as error:
        raise InputError(
            f"{path} cannot be decoded ({error}). Save it as UTF-8, or set text-encoding."
        ) from None
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Save it as UTF-8 text.")
    # Files joined end to end keep their marks, and old tools end a file with Ctrl-Z.
    return text.replace("\ufeff", "").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _decode(data: bytes, encoding: str, path: Path) -> str:
    if data.startswith(PACKED):
        raise InputError(f"{path} is an archive or a workbook. Unpack it, or save it as CSV.")
    if marked := next((name for mark, name in MARKS.items() if data.startswith(mark)), None):
        return data.decode(marked)
    if encoding != "auto":
        return data.decode(encoding)
    even, odd = data[:4096:2].count(0), data[1:4096:2].count(0)
    if even or odd:  # UTF-16 without a mark: ASCII leaves every other byte zero.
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
    """Any code page would garble a file that was pieced together from UTF-8 and something else."""
    runs = [run[0] for run in islice(re.finditer(rb"[\x80-\xff]+", data), GUESSED_BYTES)]
    whole = sum(run.decode("utf-8", "ignore").encode() == run for run in runs)
    return 3 * whole > len(runs)


def _guess_code_page(data: bytes) -> str:
    from charset_normalizer import from_bytes

    # A few accents among Latin letters are too little to go on. Western is then the best bet.
    if not re.search(rb"[\x80-\xff]{3}", data[:GUESSED_BYTES]):
        return WESTERN
    telling = b"\n".join(line for line in data[:GUESSED_BYTES].splitlines() if not line.isascii())
    best = from_bytes(telling, cp_isolation=CODE_PAGES).best()
    return best.encoding if best else WESTERN
