import numpy as np
import pytest
import torch
from torch.nn import functional

from flwr_fjdgd import InputError, load_model, simulate
from flwr_fjdgd.clients.parts.derived import model_options
from flwr_fjdgd.core.randomness import generator
from flwr_fjdgd.runs.data import load_dataset
from flwr_fjdgd.settings.model import Settings
from flwr_fjdgd.tasks.data.batches import Batch
from flwr_fjdgd.tasks.modeling.modules import build_model
from tests.tasks.nets import with_batch_norm


def torch_loss(outputs, targets, classes):
    if not classes:
        return functional.mse_loss(outputs[:, 0], targets) / 2
    if outputs.shape[1] == 1:
        return functional.binary_cross_entropy_with_logits(outputs[:, 0], targets.double())
    return functional.cross_entropy(outputs, targets)


@pytest.mark.parametrize(
    ("name", "bias", "shape"),
    [
        ("logistic", False, (5,)),
        ("logistic", True, (5,)),
        ("mlp", True, (5,)),
        ("cnn", True, (1, 8, 8)),
    ],
)
@pytest.mark.parametrize("classes", [0, 2, 4])
def test_gradients_match_autograd(name, bias, shape, classes):
    torch.manual_seed(0)
    model = build_model(
        model_options(Settings(model=name, bias=bias, dtype="float64", regularization=0.3)),
        shape,
        classes,
    )
    features = torch.randn(1, 9, *shape).double()
    targets = torch.randint(classes, (1, 9)) if classes else torch.randn(1, 9).double()
    modules = [model.new_module(seed) for seed in (1, 2)]
    rows = torch.stack([model.layout.flatten(module.state_dict()) for module in modules])[None]
    gradients = model.gradient(rows, Batch(features, targets, torch.ones(1, 9).double() / 9))
    for module, gradient in zip(modules, gradients[0], strict=True):
        penalty = 0.3 * sum(parameter.square().sum() for parameter in module.parameters())
        (torch_loss(module(features[0]), targets[0], classes) + penalty).backward()
        for key, parameter in module.named_parameters():
            assert torch.allclose(model.layout.unflatten(gradient)[key], parameter.grad, atol=1e-12)


def test_local_epochs_match_torchs_sgd_on_unequal_shards(problem):
    settings = {
        "model": "mlp",
        "algorithm": "local",
        "batch_size": 29,
        "local_epochs": 2,
        "momentum": 0.9,
    }
    start, end = (problem.run(**settings, num_rounds=rounds).models for rounds in (0, 1))
    for agent, (features, labels) in enumerate(zip(problem.features, problem.labels, strict=True)):
        module = build_model(
            model_options(Settings(model="mlp", dtype="float64")), (3,), 2
        ).new_module(0)
        module.load_state_dict({key: value[agent] for key, value in start.items()})
        optimizer = torch.optim.SGD(module.parameters(), 0.2, momentum=0.9, weight_decay=0.1)
        stream = generator(0, "batches", agent, 1)
        for _ in range(2):
            for rows in torch.tensor(stream.permutation(len(labels))).split(29):
                optimizer.zero_grad()
                torch_loss(
                    module(torch.tensor(features)[rows]), torch.tensor(labels)[rows], 2
                ).backward()
                optimizer.step()
        for key, value in module.state_dict().items():
            assert torch.allclose(end[key][agent], value, atol=1e-12)


@pytest.mark.parametrize("blend", ["weights", "logits", "probabilities"])
@pytest.mark.parametrize("model", ["logistic", "mlp", "tests.tasks.nets:with_batch_norm"])
@pytest.mark.slow
def test_the_reported_scores_are_the_loaded_models(tmp_path, model, blend):
    settings = {
        "model": model,
        "blend": blend,
        "num_agents": 3,
        "num_rounds": 6,
        "dtype": "float64",
    }
    settings |= {"batch_size": 64, "local_epochs": 1, "stubbornness": "0,0.4,1"}
    run = simulate(**settings)
    run.save(tmp_path)
    data, _ = load_dataset(Settings.parse(settings).with_defaults())
    for agent, row in enumerate(run.metrics):
        module = load_model(tmp_path, agent)
        for name, rows in {
            "local-train": data.train[agent],
            "global-test": np.concatenate(data.test),
        }.items():
            outputs, targets = module(data.features[rows]), data.targets[rows]
            predicted = outputs.argmax(dim=1) if outputs.shape[1] > 1 else outputs[:, 0] > 0
            assert row[f"{name}-accuracy"] == pytest.approx(
                (predicted == targets).double().mean().item()
            )
            assert row[f"{name}-loss"] == pytest.approx(torch_loss(outputs, targets, 2).item())


def test_private_keys_mix_with_nobody():
    settings = {
        "model": with_batch_norm,
        "topology": "complete",
        "num_agents": 3,
        "algorithm": "dgd",
    }
    models = simulate(**settings, num_rounds=3, private_keys="1,4.bias").models
    agree = {key for key, value in models.items() if torch.allclose(value[0], value[1], atol=1e-6)}
    assert agree == {"0.weight", "0.bias", "4.weight", "1.num_batches_tracked"}
    with pytest.raises(InputError, match="matches no tensor"):
        simulate(**settings, private_keys="haed")
