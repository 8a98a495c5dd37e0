"""MNIST, Fashion-MNIST and CIFAR-10: read from disk if they are there, else downloaded."""

import gzip
import math
import socket
import struct
import tarfile
import tempfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

import numpy as np
from filelock import FileLock
from numpy.typing import NDArray

from flwr_fjdgd.errors import InputError

Pixels = NDArray[np.uint8]

IDX_FILES = ("train-images-idx3-ubyte", "train-labels-idx1-ubyte")
CIFAR_ARCHIVE = "cifar-10-binary.tar.gz"
CIFAR_MD5 = "c32a1d4ab5d03f1284b67883e8d87530"  # As its authors publish it.
CIFAR_FILES = tuple(f"cifar-10-batches-bin/data_batch_{number}.bin" for number in range(1, 6))
DOWNLOAD_TIMEOUT = 30


class ImageSetSpec(NamedTuple):
    torchvision_name: str
    mean: tuple[float, ...]  # Each channel's mean, with pixels in [0, 1].
    deviation: tuple[float, ...]


IMAGE_SETS = {
    "mnist": ImageSetSpec("MNIST", (0.1307,), (0.3081,)),
    "fashion-mnist": ImageSetSpec("FashionMNIST", (0.2860,), (0.3530,)),
    "cifar10": ImageSetSpec("CIFAR10", (0.4914, 0.4822, 0.4465), (0.2470, 0.2435, 0.2616)),
}


def read_images(name: str, folder: Path) -> tuple[Pixels, Pixels]:
    """Return the official training images [n, channels, height, width] and their labels."""
    title = IMAGE_SETS[name].torchvision_name
    read: Callable[[Path, str], tuple[Pixels, Pixels] | None]
    read = _read_cifar if name == "cifar10" else _read_idx_pair
    try:
        if (found := read(folder, title)) is None:
            _download(title, folder)
            found = read(folder, title)
        if found is None or len(found[0]) != len(found[1]) or found[1].max() > 9:
            raise ValueError("images and labels do not match")
    except InputError:
        raise
    except (
        OSError,
        EOFError,
        ValueError,
        KeyError,
        struct.error,
        zlib.error,
        tarfile.TarError,
    ) as e:
        raise InputError(
            f"{title} in {folder} is damaged ({e}). Delete it and run again."
        ) from None
    return found


def _read_idx_pair(folder: Path, title: str) -> tuple[Pixels, Pixels] | None:
    # torchvision's reader needs a writable folder for gzipped files, and two seconds to import.
    images, labels = (_find(folder, title, name) for name in IDX_FILES)
    return (_read_idx(images)[:, None], _read_idx(labels)) if images and labels else None


def _find(folder: Path, title: str, name: str) -> Path | None:
    # MNIST and Fashion-MNIST share file names, so `folder` itself counts only if named for the set.
    places = [folder / title / "raw", folder / title]
    places += [folder / "raw", folder] if title in folder.resolve().parts[-2:] else []
    paths = (place / (name + ending) for place in places for ending in ("", ".gz"))
    return next((path for path in paths if path.is_file()), None)


def _read_idx(path: Path) -> Pixels:
    data = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
    _, rank = struct.unpack_from(">3sB", data)
    shape = struct.unpack_from(f">{rank}I", data, 4)
    return np.frombuffer(data, np.uint8, math.prod(shape), 4 + 4 * rank).reshape(shape)


def _read_cifar(folder: Path, title: str) -> tuple[Pixels, Pixels] | None:
    """Read CIFAR-10's binary edition, or return None if it is absent.

    The Python edition is a pickle, which could run code.
    """
    if all((folder / name).is_file() for name in CIFAR_FILES):
        batches = [(folder / name).read_bytes() for name in CIFAR_FILES]
    elif (folder / CIFAR_ARCHIVE).is_file():
        with tarfile.open(folder / CIFAR_ARCHIVE) as archive:
            batches = [file.read() for name in CIFAR_FILES if (file := archive.extractfile(name))]
    else:
        return None
    records = np.frombuffer(b"".join(batches), np.uint8).reshape(-1, 1 + 3 * 32 * 32)
    return records[:, 1:].reshape(-1, 3, 32, 32), records[:, 0]


def _download(title: str, folder: Path) -> None:
    from torchvision import datasets

    try:
        folder.mkdir(parents=True, exist_ok=True)
        with FileLock(folder / ".download.lock"), _impatient_sockets():
            if title == "CIFAR10":
                _download_cifar(datasets, folder)
            else:
                getattr(datasets, title)(str(folder), download=True)
    except (OSError, RuntimeError):
        expected = CIFAR_ARCHIVE if title == "CIFAR10" else f"{title}/raw/{IDX_FILES[0]}.gz"
        raise InputError(
            f"{title} is not in {folder.resolve()} and could not be downloaded there. "
            f"Go online, or set data-dir to a folder that holds {expected}."
        ) from None


def _download_cifar(datasets: ModuleType, folder: Path) -> None:
    """Download CIFAR-10's archive, and move it into `folder` only once its checksum matches."""
    address = datasets.CIFAR10.url.rpartition("/")[0] + "/" + CIFAR_ARCHIVE
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        datasets.utils.download_url(address, scratch, CIFAR_ARCHIVE)
        if not datasets.utils.check_md5(fetched := Path(scratch, CIFAR_ARCHIVE), CIFAR_MD5):
            raise InputError(
                f"What came from {address} has the wrong checksum, and is discarded. "
                f"Run again, or put a good {CIFAR_ARCHIVE} into {folder.resolve()}."
            )
        fetched.replace(folder / CIFAR_ARCHIVE)


@contextmanager
def _impatient_sockets() -> Iterator[None]:
    """Set a default socket timeout. torchvision has none, so dropped packets would hang it."""
    before = socket.getdefaulttimeout()
    socket.setdefaulttimeout(DOWNLOAD_TIMEOUT)
    try:
        yield
    finally:
        socket.setdefaulttimeout(before)
