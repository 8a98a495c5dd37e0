import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from flwr_fjdgd import InputError, simulate
from flwr_fjdgd.core.messages.compression import Compressor, Int8, Sign
from flwr_fjdgd.core.messages.copies import Copy, copies_after, read_updates, tags_of, write_updates
from flwr_fjdgd.core.mixing.inbox import Messages
from tests.problem import STEP


def bfloat16(values):
    return torch.tensor(values).bfloat16().double().numpy()


def sign(rows):
    return np.where(rows > 0, 1, -1) * bfloat16(np.abs(rows).mean(axis=1, keepdims=True))


def int8(rows):
    scale = bfloat16(np.abs(rows).max(axis=1, keepdims=True) / 127)
    return np.round(rows / np.where(scale > 0, scale, 1)).clip(-127, 127) * scale


@pytest.mark.parametrize("quantize", [sign, int8])
def test_a_round_is_choco(problem, quantize):
    x = copies = np.zeros((6, 3))
    for _ in range(12):
        x = x - STEP * problem.gradient(x)
        copies = copies + quantize(x - copies)
        x = x + (problem.W - np.eye(6)) @ copies
    assert_allclose(problem.models(algorithm="atc", compression=quantize.__name__), x, atol=1e-12)


@pytest.mark.parametrize("compression", ["sign", "int8"])
def test_error_feedback_ends_at_the_uncompressed_models(problem, compression):
    models = problem.models(algorithm="dgd", compression=compression, num_rounds=800)
    assert_allclose(models, problem.dgd_fixed_point(), atol=1e-7)


@given(st.integers(1, 300), st.booleans(), st.sampled_from([Sign, Int8]), st.integers(-20, 6))
def test_a_change_has_its_size_and_brings_the_copy_closer(width, has_count, kind, magnitude):
    rows = torch.randn(3, width + has_count, generator=torch.Generator().manual_seed(width))
    rows, codec = rows * 10.0**magnitude, kind(width + has_count, torch.float32, has_count)
    changes = codec.changes(rows * 0, rows)
    left = (rows - codec.apply(rows * 0, changes)).double()
    assert changes.shape == (3, codec.size)
    assert left.norm() < {Sign: 0.8, Int8: 0.02}[kind] * rows.double().norm()
    assert not left[:, width:].any()


class Sender:
    def __init__(self, width=6400):
        self.codec, start = Sign(width, torch.float32), torch.zeros(1, width)
        self.encoder, self.copies = Compressor(self.codec, start), {7: Copy.of(start)}

    def send(self, value=None):
        mail = Messages(np.array([7]), torch.randn(1, self.codec.width) * (value or 1))
        self.encoder.encode(mail, None)
        self.copies = copies_after(self.encoder.sent(mail), self.copies)


@pytest.mark.parametrize(("lost", "changes"), [(0, 1), (3, 4), (100, 26.5)])
def test_lost_changes_ride_with_the_next_until_the_whole_row_is_shorter(lost, changes):
    sender = Sender()
    held = sender.copies
    for _ in range(lost + 1):
        sender.send()
    data = write_updates(sender.copies, tags_of(held))
    assert len(data) / sender.codec.size == pytest.approx(changes, abs=0.1)
    assert torch.equal(read_updates(data, [7], held, sender.codec)[7].row, sender.copies[7].row)


@given(st.integers(0, 30), st.integers(1, 255), st.booleans())
def test_a_damaged_update_gives_the_senders_copy_or_none(at, flip, is_cut):
    sender = Sender(width=128)
    held = sender.copies
    sender.send()
    data = bytearray(write_updates(sender.copies, tags_of(held)))
    data[at % len(data)] ^= flip
    copies = read_updates(bytes(data[:at] if is_cut else data), [7], held, sender.codec)
    assert not copies or torch.equal(copies[7].row, sender.copies[7].row)


def test_a_copy_that_was_not_finite_recovers():
    sender = Sender()
    sender.send(torch.nan)
    held = sender.copies
    sender.send()
    copies = read_updates(write_updates(sender.copies, tags_of(held)), [7], held, sender.codec)
    assert copies[7].row.isfinite().all()


def test_screens_judge_what_was_decoded(problem):
    summary = problem.run(compression="sign", attack="non-finite", attackers="5").summary
    assert summary["suspects"] == ["5"]


def test_a_compressed_run_resumes_exactly(problem, tmp_path):
    settings = {"compression": "sign", "gossip_steps": 2, "fraction_train": 0.7}
    problem.run(**settings, num_rounds=5, out_dir=tmp_path)
    resumed = problem.models(**settings, out_dir=tmp_path, resume=True)
    assert (resumed == problem.models(**settings)).all()


def test_what_cannot_work_is_refused_and_a_server_is_left_alone(problem):
    with pytest.raises(InputError, match="Remove compression"):
        problem.run(algorithm="mixed-effects", compression="int8")
    with pytest.raises(InputError, match="needs transport=direct"):
        problem.run(stragglers="last-message")
    plain = problem.models(algorithm="fedavg")
    assert (problem.models(algorithm="fedavg", compression="sign") == plain).all()


@pytest.mark.slow
def test_on_mnist_sign_sends_a_sixteenth_and_loses_no_accuracy(mnist_dir):
    settings = {"dataset": "mnist", "data_dir": mnist_dir, "num_agents": 20, "drop_classes": 2}
    settings |= {"samples_per_agent": 300, "step_size": 0.01, "num_rounds": 100, "eval_every": 0}
    plain = simulate(**settings).summary
    for compression, times in (("sign", 16), ("int8", 3.5)):
        summary = simulate(**settings, compression=compression).summary
        assert plain["bytes-per-round"] > times * summary["bytes-per-round"]
        for score in ("local-test-accuracy", "global-test-accuracy"):
            assert summary[score]["mean"] > plain[score]["mean"] - 0.01
