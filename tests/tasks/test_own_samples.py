"""A user's own PyTorch data in `simulate`."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, SubsetRandomSampler, TensorDataset

from flwr_fjdgd import InputError, load_model, simulate

RANDOM = torch.Generator().manual_seed(0)
INPUTS = torch.randn(90, 2, 3, generator=RANDOM)
LABELS = INPUTS[:, 0].argmax(dim=1)
PAIRS = list(zip(INPUTS.split(30), LABELS.split(30), strict=True))
PLAIN = {"test_fraction": 0, "regularization": 0, "step_size": 0.1}


def net():
    return nn.Sequential(nn.Flatten(), nn.Linear(6, 5), nn.Tanh(), nn.Linear(5, 3))


def test_each_agent_trains_on_its_own_samples_as_torch_would():
    given = {"dataset": PAIRS, "model": net, "algorithm": "local", **PLAIN}
    start, end = (simulate(num_rounds=rounds, **given) for rounds in (0, 5))
    for agent, (inputs, labels) in enumerate(PAIRS):
        module = load_model(start, agent, net)
        optimizer = torch.optim.SGD(module.parameters(), 0.1)
        for _ in range(5):
            optimizer.zero_grad()
            nn.functional.cross_entropy(module(inputs), labels).backward()
            optimizer.step()
        torch.testing.assert_close(load_model(end, agent, net).state_dict(), module.state_dict())


@pytest.mark.parametrize(
    "form",
    [
        lambda x, y: (x.numpy(), y.numpy()),
        TensorDataset,
        lambda x, y: DataLoader(TensorDataset(x, y), batch_size=7, shuffle=True),
        lambda x, y: DataLoader(
            TensorDataset(torch.cat([INPUTS, x]), torch.cat([LABELS, y])),
            sampler=SubsetRandomSampler(torch.arange(90, 120)),
        ),
        lambda x, y: [{"pixels": one, "label": label} for one, label in zip(x, y, strict=True)],
        lambda x, y: (x, np.array(list("abc"))[y]),
    ],
)
def test_every_form_of_samples_gives_the_same_run(form):
    named = {name: form(*pair) for name, pair in zip("xyz", PAIRS, strict=True)}
    pairs = dict(zip("xyz", PAIRS, strict=True))
    run, plain = (simulate(dataset=each, model=net, num_rounds=3) for each in (named, pairs))
    assert run.summary["agents"] == ["x", "y", "z"]
    torch.testing.assert_close(run.models, plain.models)


def test_one_data_set_is_dealt_out_whole():
    given = {"dataset": TensorDataset(INPUTS, LABELS), "model": net, "num_rounds": 1, **PLAIN}
    together, dealt = (simulate(num_agents=n, algorithm="fedavg", **given) for n in (1, 3))
    for key, tensor in together.models.items():
        torch.testing.assert_close(dealt.models[key][0], tensor[0])


def test_numbers_are_regressed_on():
    inputs = INPUTS[:, 0]
    pair = inputs, inputs @ torch.tensor([1.0, -2.0, 0.5]) + 3
    run = simulate(dataset=pair, num_agents=2, num_rounds=500, **PLAIN)
    assert np.allclose(load_model(run, 1)(inputs).detach().ravel(), pair[1], atol=0.01)


@pytest.mark.slow
def test_a_partitioner_of_flower_gives_each_agent_its_partition():
    from datasets import Dataset
    from flwr_datasets.partitioner import IidPartitioner

    partitioner = IidPartitioner(num_partitions=3)
    with pytest.raises(InputError, match="Set its `dataset`"):
        simulate(dataset=partitioner)
    partitioner.dataset = Dataset.from_dict({"x": INPUTS.tolist(), "label": LABELS.tolist()})
    run, plain = (simulate(dataset=each, model=net, num_rounds=3) for each in (partitioner, PAIRS))
    torch.testing.assert_close(run.models, plain.models)


@pytest.mark.parametrize(
    ("dataset", "words"),
    [
        ((INPUTS, LABELS[:-1]), "one class or number for each"),
        ((INPUTS / 0, LABELS), "missing or infinite"),
        ([PAIRS[0], (INPUTS[:, 0], LABELS), PAIRS[1]], "failed at agent '1'"),
        ([], "dataset is empty"),
        (object(), "cannot be read"),
        ({"a": [{"x": 1.0, "target": 0}]}, "Set label-column"),
    ],
)
def test_bad_samples_are_refused(dataset, words):
    with pytest.raises(InputError, match=words):
        simulate(dataset=dataset, num_rounds=1)


@pytest.mark.parametrize(
    ("mistake", "cure"),
    [
        ({"model": net()}, "not an instance"),
        ({"dataset": (INPUTS, LABELS.float())}, "set target=classes"),
        ({"dataset": (INPUTS, LABELS + 1)}, "count from 0"),
        ({"lr": 0.1}, "Did you mean 'step_size'"),
        ({"num_round": 1}, "Did you mean 'num_rounds'"),
    ],
)
def test_a_common_mistake_gets_its_cure(mistake, cure):
    with pytest.raises(InputError, match=cure):
        simulate(**{"dataset": PAIRS, "model": net, "num_rounds": 1} | mistake)
