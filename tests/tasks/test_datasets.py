import gzip
import hashlib
import shutil
import struct
import tarfile

import numpy as np
import pytest
from torchvision import datasets

from flwr_fjdgd import InputError, simulate
from flwr_fjdgd.runs.data import load_dataset
from flwr_fjdgd.settings.model import Settings
from flwr_fjdgd.tasks.data import images, partitions

PIXELS = np.random.default_rng(0).integers(256, size=(60, 28, 28), dtype=np.uint8)
LABELS = np.arange(60, dtype=np.uint8) % 10


def write_idx(folder, ending=""):
    folder.mkdir(parents=True)
    for name, array in zip(images.IDX_FILES, (PIXELS, LABELS), strict=True):
        data = struct.pack(f">I{array.ndim}I", 0x800 + array.ndim, *array.shape) + array.tobytes()
        (folder / (name + ending)).write_bytes(gzip.compress(data) if ending else data)


@pytest.mark.parametrize("ending", ["", ".gz"])
def test_images_are_read_as_torchvision_reads_them_and_nothing_is_written(tmp_path, ending):
    write_idx(tmp_path / "data/FashionMNIST/raw", ending)
    write_idx(tmp_path / "plain")
    before = sorted(tmp_path.rglob("*"))
    pixels, labels = images.read_images("fashion-mnist", tmp_path / "data")
    assert (
        pixels[:, 0]
        == datasets.mnist.read_image_file(str(tmp_path / "plain" / images.IDX_FILES[0])).numpy()
    ).all()
    assert (labels == LABELS).all()
    assert sorted(tmp_path.rglob("*")) == before


@pytest.mark.slow
def test_cifar_trains_a_cnn_from_its_binary_edition(tmp_path):
    (tmp_path / "cifar-10-batches-bin").mkdir()
    for name in images.CIFAR_FILES:  # Each image's brightness is its label.
        records = np.repeat(LABELS[:, None] * 25, 3073, axis=1)
        records[:, 0] = LABELS
        (tmp_path / name).write_bytes(records.tobytes())
    settings = {
        "num_agents": 2,
        "model": "cnn",
        "batch_size": 16,
        "local_epochs": 2,
        "num_rounds": 6,
    }
    run = simulate(dataset="cifar10", data_dir=tmp_path, **settings)
    assert run.summary["global-test-accuracy"]["mean"] > 0.4


def test_missing_images_are_downloaded_by_torchvision(tmp_path, monkeypatch):
    monkeypatch.setattr(datasets, "MNIST", lambda root, download: write_idx(tmp_path / "MNIST/raw"))
    assert len(images.read_images("mnist", tmp_path)[0]) == 60


def test_missing_images_with_no_network_are_one_clear_line(fjdgd, monkeypatch):
    monkeypatch.setattr(datasets.MNIST, "mirrors", ["http://127.0.0.1:1/"])
    status, _, err = fjdgd("run", dataset="mnist")
    assert (status, err.count("\n")) == (2, 1)
    assert "set data-dir" in err


def test_damaged_images_say_so(tmp_path):
    write_idx(tmp_path / "MNIST/raw", ".gz")
    file = tmp_path / "MNIST/raw" / f"{images.IDX_FILES[0]}.gz"
    file.write_bytes(file.read_bytes()[:500])
    with pytest.raises(InputError, match="damaged"):
        images.read_images("mnist", tmp_path)


def test_mnist_has_the_papers_shards(mnist_dir):
    settings = Settings(
        dataset="mnist",
        data_dir=mnist_dir,
        num_agents=100,
        samples_per_agent=554,
        test_fraction=0.2,
    )
    data = load_dataset(settings.with_defaults())[0]
    assert {(len(a), len(b)) for a, b in zip(data.train, data.test, strict=True)} == {(443, 111)}
    assert len(np.unique(np.concatenate(data.train + data.test))) == 55_400
    assert (data.features.mean().item(), data.features.std().item()) == pytest.approx(
        (0, 1), abs=0.01
    )
    data = load_dataset(settings.replace(drop_classes=5).with_defaults())[0]
    assert {
        len(data.targets[np.concatenate(p)].unique())
        for p in zip(data.train, data.test, strict=True)
    } == {5}


def test_dirichlet_shards_are_disjoint_and_as_skewed_as_alpha_says():
    labels = np.arange(50_000) % 10
    for alpha in (0.3, 30):
        shards = partitions.deal_to_agents(labels, 100, 300, alpha, seed=0)
        assert len(np.unique(np.concatenate(shards))) == 30_000
        shares = [np.bincount(labels[shard], minlength=10) / 300 for shard in shards]
        expected = 0.09 * (300 + 10 * alpha) / (1 + 10 * alpha) / 300  # Dirichlet-multinomial.
        assert np.var(shares) == pytest.approx(expected, rel=0.2)


def test_example_1s_feature_variances_fall_as_the_paper_says():
    data = load_dataset(Settings(num_agents=1, samples_per_agent=20_000, standardize=False))[0]
    assert np.allclose(data.features.var(dim=0), np.arange(1, 16) ** -1.2, rtol=0.05)


def test_example_2s_agents_learn_their_own_tilts():
    run = simulate(
        dataset="synthetic-2d",
        algorithm="local",
        regularization=1e-5,
        num_agents=3,
        samples_per_agent=5000,
    )
    weights = run.models["weight"][:, 0]
    assert (weights[:, 0] < 0).all()
    assert np.allclose(weights[:, 1] / weights[:, 0], [-1, 0, 1], atol=0.08)


@pytest.mark.parametrize("is_genuine", [True, False])
def test_a_cifar_download_is_kept_only_with_the_right_checksum(tmp_path, monkeypatch, is_genuine):
    (tmp_path / "cifar-10-batches-bin").mkdir()
    with tarfile.open(archive := tmp_path / images.CIFAR_ARCHIVE, "w:gz") as file:
        for name in images.CIFAR_FILES:
            (tmp_path / name).write_bytes(bytes(3073))
            file.add(tmp_path / name, name)
    monkeypatch.setattr(
        datasets.utils, "download_url", lambda _, folder, name: shutil.copy(archive, folder)
    )
    if is_genuine:
        monkeypatch.setattr(images, "CIFAR_MD5", hashlib.md5(archive.read_bytes()).hexdigest())
        assert len(images.read_images("cifar10", tmp_path / "data")[0]) == 5
    else:
        with pytest.raises(InputError, match="wrong checksum"):
            images.read_images("cifar10", tmp_path / "data")
        assert not list(tmp_path.glob("data/**/*.gz"))
