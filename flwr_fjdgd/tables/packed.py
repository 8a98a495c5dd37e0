"""Reading a file's bytes, decompressed if needed, within a size limit."""

import bz2
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

from flwr_fjdgd.errors import InputError

MAX_FILE_BYTES = 2 * 2**30
FIRST_BYTES = 2**28
COMPRESSED = (".gz", ".bz2", ".xz", ".zip")


def ending(path: Path) -> str:
    """Return the file extension that gives the format: .csv for table.csv.gz."""
    if path.suffix.lower() == ".zip" and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            return Path(_only_member(archive, path)).suffix.lower()
    return without_packing(path).suffix.lower()


def without_packing(path: Path) -> Path:
    return path.with_suffix("") if path.suffix.lower() in COMPRESSED else path


def read_bytes(path: Path, limit: int = MAX_FILE_BYTES) -> bytes:
    check_size(path, limit)
    try:
        with path.open("rb") as file:
            start = file.read(10)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check its permissions.") from None
    opener = next((each for mark, each in OPENERS.items() if re.match(mark, start)), None)
    if not opener:
        return path.read_bytes()
    try:
        with opener(path) as packed:
            data, size = packed.read(FIRST_BYTES), 0
            while size <= limit and (chunk := packed.read(2**24)):  # Measured before it is kept.
                size += len(chunk)
        if size and (size := size + len(data)) <= limit:
            with opener(path) as packed:
                data = packed.read()
    except (
        OSError,
        EOFError,
        RuntimeError,
        zlib.error,
        lzma.LZMAError,
        zipfile.BadZipFile,
    ) as error:
        raise InputError(f"{path} cannot be unpacked ({error}). Get the file again.") from None
    if max(size, len(data)) > limit:
        raise InputError(f"{path} unpacks to over {limit // 2**20:,} MiB. Use less of it.")
    return bytes(data)


def _open_zip(path: Path) -> IO[bytes]:
    with zipfile.ZipFile(path) as archive:
        return archive.open(_only_member(archive, path))


def _only_member(archive: zipfile.ZipFile, path: Path) -> str:
    names = [n for n in archive.namelist() if not n.endswith("/") and not n.startswith("__MACOSX")]
    if len(names) != 1:
        raise InputError(
            f"{path} is a workbook, or an archive of {len(names)} files. "
            "Unpack it, or give it the ending of its format."
        )
    return names[0]


OPENERS: dict[bytes, Callable[[Path], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
    rb"PK\x03\x04": _open_zip,
}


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
