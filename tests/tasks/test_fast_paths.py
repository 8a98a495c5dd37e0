"""The compiled steps and the modules that run together, against torch's own SGD."""

import os
import subprocess
import sys
from copy import deepcopy

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

from flwr_fjdgd import AdversarialClient, InputError, simulate
from flwr_fjdgd.clients.parts.derived import model_options
from flwr_fjdgd.core.randomness import generator
from flwr_fjdgd.settings.model import Settings
from flwr_fjdgd.tasks.data.dataset import PaddedSamples, padded, take
from flwr_fjdgd.tasks.kernels import sweeper
from flwr_fjdgd.tasks.modeling.modules import build_model
from flwr_fjdgd.tasks.options import TrainingOptions
from flwr_fjdgd.tasks.training import Trainer
from tests.tasks.test_models import torch_loss

COUNTS, STEP, ROUND = (70, 65, 70, 9), 0.05, 3
RESTING = np.array([True, True, False, True])


def trained_by_torch(module, features, targets, classes, agent, options):
    optimizer = torch.optim.SGD(module.parameters(), STEP, options.momentum, weight_decay=0.2)
    stream = generator(0, "batches", agent, ROUND)
    torch.manual_seed(generator(0, "module", agent, ROUND).integers(2**62))
    for _ in range(options.local_epochs or 1):
        order = torch.from_numpy(stream.permutation(len(targets)))
        for rows in order.split(options.batch_size or len(order)):
            module.train(len(rows) > 1).zero_grad()
            torch_loss(module(features[rows]), targets[rows], classes).backward()
            optimizer.step()
    return module.state_dict()


def check_against_torch(shape, classes, variables, training, active=None, **settings):
    torch.manual_seed(0)
    model = build_model(model_options(Settings(regularization=0.1, **settings)), shape, classes)
    dtype, total = getattr(torch, model.options.dtype), sum(COUNTS)
    features = torch.randn(total, *shape, dtype=dtype)
    targets = torch.randint(classes, (total,)) if classes else torch.randn(total, dtype=dtype)
    shards = np.split(np.arange(total), np.cumsum(COUNTS)[:-1])
    rows, counts = torch.from_numpy(padded(shards)), torch.tensor(COUNTS)[:, None]
    weights = (torch.arange(max(COUNTS)) < counts).to(dtype) / counts
    group = PaddedSamples(slice(0, 4), take(features, rows), take(targets, rows), weights)
    options = TrainingOptions("shared", *training, seed=0, holds_out=False)
    trainer = Trainer(model, [group], np.arange(4), options)
    modules = [[model.new_module(10 * v + agent) for agent in range(4)] for v in range(variables)]
    starts = [torch.stack([model.layout.flatten(m.state_dict()) for m in each]) for each in modules]
    steps = trainer.steps(deepcopy(starts), STEP, ROUND, active)
    for each, start, step in zip(modules, starts, steps, strict=True):
        for agent, (module, own) in enumerate(zip(each, shards, strict=True)):
            end = trained_by_torch(module, features[own], targets[own], classes, agent, options)
            moved = (start[agent] - model.layout.flatten(end)) * (active is None or active[agent])
            assert (step[agent] - moved).norm() <= 2e-5 * moved.norm()
    return trainer


@pytest.fixture
def always_compiled(monkeypatch):
    if not (sweeper.compiles() or os.environ.get("CI")):
        pytest.skip("numba has no thread-safe layer here")
    monkeypatch.setattr(sweeper, "LEAST_NUMBERS", 0)


@pytest.mark.slow
@pytest.mark.usefixtures("always_compiled")
@pytest.mark.parametrize("training", [(0, 0, 0), (0, 2, 0), (32, 2, 0), (7, 1, 0), (50, 1, 0.9)])
@pytest.mark.parametrize("classes", [0, 2, 7])
@pytest.mark.parametrize(
    "settings",
    [
        {"model": "logistic", "bias": False},
        {"model": "logistic", "bias": True, "private_keys": ("weight",)},
        {"model": "mlp", "hidden_units": 19, "private_keys": ("hidden.bias",)},
    ],
)
def test_compiled_steps_match_torchs_sgd(settings, classes, training):
    for inputs, variables, active in ((131, 2, None), (144, 1, RESTING)):
        assert check_against_torch(
            (inputs,), classes, variables, training, active, **settings
        )._sweeper


@pytest.mark.slow
def test_the_tiles_are_right_on_a_processor_with_narrow_registers():
    code = """if True:
        import numpy as np
        from flwr_fjdgd.tasks.kernels.tiles import WIDTH, add_product, dots
        a, b, c = (np.random.default_rng(0).random(s, "f") for s in ((7, 44), (9, 44), (7, 9)))
        outputs, moved = np.zeros_like(c), a.copy()
        dots(a, b, outputs, 0, 0), add_product(c, b, moved, 0.5, 0, 0)
        assert WIDTH == 4 and np.allclose(outputs, a @ b.T) and np.allclose(moved, a / 2 + c @ b)
    """
    subprocess.run(
        [sys.executable, "-c", code], env=os.environ | {"NUMBA_CPU_NAME": "generic"}, check=True
    )


@pytest.mark.usefixtures("always_compiled")
def test_torch_takes_over_when_the_kernels_do_not_compile(monkeypatch):
    def refuse():
        raise TypeError

    monkeypatch.setattr("flwr_fjdgd.tasks.kernels.sweeps.prepare", refuse)
    monkeypatch.setattr(sweeper, "compiles", sweeper.compiles.__wrapped__)
    with pytest.warns(RuntimeWarning, match="did not compile"):
        assert not check_against_torch((131,), 3, 2, (32, 1, 0), model="mlp")._sweeper


class Typical(nn.Module):
    def __init__(self):
        super().__init__()
        self.conv, self.wide = nn.Conv2d(2, 4, 3, groups=2), nn.Conv2d(4, 6, 3, padding="same")
        self.hidden, self.norm, self.head = nn.Linear(54, 8), nn.BatchNorm1d(8), nn.Linear(8, 3)

    def forward(self, images):
        images = self.wide(nn.functional.max_pool2d(self.conv(images).relu(), 2))
        hidden = self.norm(self.hidden(images.view(-1, 54)))
        return self.head(nn.functional.dropout(hidden, 0.3, self.training))


class Branching(Typical):
    def forward(self, images):
        return super().forward(images if images.sum() > 0 else -images)


def tied():
    first, second = nn.Linear(8, 8), nn.Linear(8, 8)
    second.weight = first.weight
    return nn.Sequential(first, nn.Tanh(), second, nn.Flatten(), nn.Linear(128, 3))


def tied_below_zeros():
    net = tied()
    nn.init.zeros_(net[-1].weight)
    return net


def clipped():
    net = nn.Sequential(nn.Flatten(), nn.Linear(128, 3))
    net[1].weight.register_hook(lambda slope: slope.clamp(-0.05, 0.05))
    return net


class Checkpointed(Typical):
    def forward(self, images):
        hidden = self.hidden(images.flatten(1)[:, :54])
        return checkpoint(self.head, hidden, use_reentrant=True)


@pytest.mark.filterwarnings("ignore:None of the inputs have requires_grad")
@pytest.mark.parametrize(
    "model", ["cnn", Typical, Branching, tied, tied_below_zeros, clipped, Checkpointed]
)
@pytest.mark.parametrize("active", [None, RESTING])
def test_modules_match_torchs_sgd_together_or_in_turn(model, active):
    settings = {"model": model, "dtype": "float64"}
    trainer = check_against_torch((2, 8, 8), 3, 1, (32, 2, 0.5), active, **settings)
    assert trainer.model.runs_together == (model in ("cnn", Typical))


def test_a_costly_model_is_scored_on_a_smaller_sample():
    sizes = {"model": "mlp", "num_agents": 2, "num_rounds": 0}
    sizes |= {"trade_off": ""}
    cheap, costly = (simulate(**sizes, hidden_units=n).summary for n in (8, 30_000))
    assert cheap["global-samples"]["train"] == {"all": 900, "final": 900, "interim": 900}
    assert 500 <= costly["global-samples"]["train"]["interim"] < 900


@pytest.mark.parametrize("samples", [64, 1])  # With one, each agent runs alone.
@pytest.mark.parametrize("dropped", [0.5, 0])
def test_groups_on_several_threads_draw_and_train_as_on_one(monkeypatch, request, samples, dropped):
    monkeypatch.setattr("flwr_fjdgd.tasks.task.GROUP_PARAMETERS", 3 * 146)
    monkeypatch.setattr("flwr_fjdgd.runs.devices.LEAST_SHARED_PRODUCTS", 0)
    request.addfinalizer(lambda: torch.set_num_threads(1))

    def net():
        return nn.Sequential(nn.Linear(15, 8), nn.Dropout(dropped), nn.Linear(8, 2))

    settings = {"model": net, "num_rounds": 2, "batch_size": samples, "local_epochs": samples // 64}
    alone, state = simulate(**settings).models, torch.get_rng_state()
    torch.set_num_threads(3)
    for key, tensor in simulate(**settings).models.items():
        assert torch.allclose(tensor, alone[key], atol=1e-6)
    assert torch.get_num_threads() == 3
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize("shift", [-1, 1])
def test_labels_that_are_no_class_never_reach_the_compiled_steps(shift):
    class Careless(AdversarialClient):
        def poison(self, labels, classes):
            return labels + shift

    with pytest.raises(InputError, match="classes from 0 to"):
        simulate(model="mlp", attack=Careless, num_attackers=1, num_rounds=1)


@pytest.mark.slow
@pytest.mark.usefixtures("always_compiled")
def test_rows_of_another_width_never_reach_the_compiled_steps():
    trainer = check_against_torch((131,), 3, 1, (0, 0, 0), model="logistic")
    with pytest.raises(InputError, match="must train tensors of shape"):
        trainer.steps([torch.zeros(4, 131)], STEP, ROUND)
