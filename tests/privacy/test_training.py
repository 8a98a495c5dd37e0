"""DP-SGD in one process, against Opacus, closed forms and autograd."""

import json
import math
import re
from pathlib import Path

import numpy as np
import pytest
import torch
from opacus.accountants import PRVAccountant
from scipy import stats
from torch import nn

from flwr_fjdgd import FJDGD, InputError, Rule, Run, load_model, simulate
from flwr_fjdgd.core.privacy import secrecy
from flwr_fjdgd.core.privacy.accounting import epsilon_of
from flwr_fjdgd.runs.local_fleet import LocalFleet
from flwr_fjdgd.settings.model import Settings
from flwr_fjdgd.tasks.data.dataset import Dataset
from flwr_fjdgd.tasks.kernels import sweeper
from flwr_fjdgd.tasks.private import private_training

SMALL = {"num_agents": 3, "samples_per_agent": 100, "num_rounds": 20, "epsilon": 2}


def test_full_batches_spend_what_the_gaussian_mechanisms_closed_form_gives():
    spent = simulate(**SMALL).summary["privacy"]
    mu, epsilon = math.sqrt(spent["steps"]) / spent["noise-multiplier"], spent["epsilon"]
    tails = stats.norm.cdf([mu / 2 - epsilon / mu, -mu / 2 - epsilon / mu])
    assert tails[0] - math.exp(epsilon) * tails[1] == pytest.approx(1e-5, rel=1e-4)
    assert (spent["steps"], spent["sample-rate"], spent["delta"]) == (20, 1, 1e-5)
    assert 1.999 < epsilon <= 2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Optimal order")
@pytest.mark.parametrize(
    ("given", "steps", "rate"),
    [
        ({"batch_size": 30}, 20, 1 / 3),
        ({"batch_size": 9, "local_epochs": 2, "epsilon": 0.5}, 480, 1 / 12),
        ({"batch_size": 18, "local_epochs": 1, "epsilon": 8, "algorithm": "fedavg"}, 100, 1 / 5),
    ],
)
def test_minibatches_spend_what_opacus_says(given, steps, rate):
    spent, accountant = simulate(**SMALL | given).summary["privacy"], PRVAccountant()
    assert (spent["steps"], spent["sample-rate"]) == (steps, rate)
    accountant.history = [(spent["noise-multiplier"], rate, steps)]
    assert spent["epsilon"] == pytest.approx(
        accountant.get_epsilon(1e-5, eps_error=0.002), rel=0.01
    )
    assert 0.99 < spent["epsilon"] / given.get("epsilon", 2) <= 1


def test_an_agent_that_is_not_drawn_spends_less():
    spent = simulate(**SMALL, fraction_train=0.4).summary["privacy"]
    assert spent["steps"] < 15 and spent["epsilon"] < 1.8


@pytest.mark.parametrize(
    "given",
    [
        {},
        {"model": "mlp", "batch_size": 16, "local_epochs": 1},
        {"local_epochs": 2, "momentum": 0.5},
    ],
)
def test_the_local_model_is_that_of_training_alone(given):
    given |= SMALL | {"step_size": 0.02, "dtype": "float64"}
    ours, alone = (
        simulate(**given, stubbornness=1),
        simulate(**given | {"epsilon": 0}, algorithm="local"),
    )
    torch.testing.assert_close(ours.models, alone.models, rtol=0, atol=1e-12)


class Branching(nn.Sequential):
    def __init__(self, features, outputs):
        super().__init__(nn.Linear(features, 5), nn.LayerNorm(5), nn.Linear(5, outputs))
        self[1].weight.requires_grad_(False)

    def forward(self, rows):
        return super().forward(rows if rows.sum() > 0 else -rows)


def two_layers(features, outputs):
    return nn.Sequential(nn.Linear(features, 5), nn.Tanh(), nn.Linear(5, outputs))


def task_of(classes, rows=(40, 37), **given):
    random, ends = torch.Generator().manual_seed(0), np.cumsum(rows)
    features = (
        torch.randn(ends[-1], 130, generator=random) * torch.rand(ends[-1], 1, generator=random) / 3
    )
    targets = torch.randint(classes or 3, (ends[-1],), generator=random)
    shards = np.split(np.arange(ends[-1]), ends[:-1])
    names = list(map(str, range(classes))), list(map(str, range(len(rows))))
    data = Dataset(features, targets if classes else targets.float(), *names, shards, shards)
    given = {
        "epsilon": 2,
        "num_rounds": 5,
        "step_size": 0.1,
        "init": "shared",
        "hidden_units": 6,
    } | given
    return LocalFleet.set_up(Settings.parse(given), (data, None)).node.tasks[0]


def by_autograd(task, row, samples, expected):
    """One step without its noise, and the share of the samples that it has clipped."""
    module, layout, total, norms = task.model.new_module(0), task.layout, 0, []
    module.load_state_dict(layout.unflatten(row))
    for sample in samples:
        module.zero_grad()
        outputs = module(task.features[sample, None]).T
        task.model.objective.loss(outputs, task.targets[sample, None]).backward()
        slopes = {k: p * 0 if p.grad is None else p.grad for k, p in module.named_parameters()}
        norms.append(float((gradient := layout.flatten(slopes).detach()).norm()))
        total += gradient * min(1, task.privacy.clip_norm / norms[-1])
    is_trained = layout.flatten(
        {k: p.detach() * 0 + p.requires_grad for k, p in module.named_parameters()}
    )
    return task.step_size * (total / expected + task.model.decay * row * is_trained), np.array(
        norms
    )


BATCHES = {"batch_size": 14, "local_epochs": 1}
MODELS = [
    ({"model": "logistic", "bias": True}, 4),
    ({"model": "logistic"}, 2),
    ({"model": "mlp"}, 3),
    ({"model": "mlp"}, 0),
    ({"model": two_layers}, 3),
    ({"model": Branching}, 3),
]


@pytest.mark.parametrize("batches", [{}, BATCHES, BATCHES | {"momentum": 0.5}])
@pytest.mark.parametrize(
    ("model", "classes", "is_compiled"),
    [(*each, False) for each in MODELS]
    + [pytest.param(*each, True, marks=pytest.mark.slow) for each in MODELS[:4]],
)
def test_a_step_clips_each_samples_gradient_and_adds_noise_of_the_stated_size(
    monkeypatch, model, classes, is_compiled, batches
):
    monkeypatch.setattr(sweeper, "LEAST_NUMBERS", 0 if is_compiled else math.inf)
    drawn, draw = [], private_training._draw_rows
    monkeypatch.setattr(
        private_training, "_draw_rows", lambda *a: drawn.append(draw(*a)) or drawn[-1]
    )
    task = task_of(classes, **model, **batches, clip_norm=1.2)
    trainer, start, momentum = task.private_trainer, task.start(), task.options.momentum
    if is_compiled and not trainer._sweeper:
        pytest.skip("numba has no thread-safe layer here")
    multipliers, trainer.noise_multipliers = trainer.noise_multipliers, np.zeros(2)
    clean, clipped = task.steps([start, start], 1)[0], []
    for agent, samples in enumerate(task.shards["train"]):
        row, steps = start[agent], drawn[agent] if drawn else [slice(None)]
        velocity = 0
        for chosen in steps:
            step, norms = by_autograd(task, row, samples[chosen], len(samples) / len(steps))
            velocity = momentum * velocity + step
            row, clipped = row - velocity, [*clipped, *(norms > 1.2)]
        torch.testing.assert_close(clean[agent], start[agent] - row, rtol=1e-3, atol=2e-6)
    assert 0 < np.mean(clipped) < 1 or model["model"] is Branching

    task.step_size, trainer.noise_multipliers = 1e-3, 100 * multipliers  # The noise is then all.
    noise = torch.cat([task.steps([start], round)[0] for round in range(1, 13)], dim=1)
    for agent, rows in enumerate((40, 37)):
        count = 3 if batches else 1
        deviation = (
            0.1
            * multipliers[agent]
            * 1.2
            / (rows / count)
            * np.linalg.norm(np.cumsum(momentum ** np.arange(count)))
        )
        own = noise[agent][noise[agent] != 0] / deviation
        assert len(noise[agent]) - len(own) == 12 * 5 * (model["model"] is Branching)
        assert stats.kstest(own, "norm").pvalue > 1e-4
        assert own.std() == pytest.approx(1, abs=4 / math.sqrt(2 * len(own)))


@pytest.mark.slow
def test_the_compiled_noise_is_normal_and_uncorrelated():
    from flwr_fjdgd.tasks.kernels.private_sweeps import fill_normal

    fill_normal(*(noise := np.empty((2, 10**6), np.float32)), np.uint64(12345))
    assert stats.kstest(noise.ravel(), "norm").pvalue > 0.001
    assert stats.kurtosis(noise.ravel()) == pytest.approx(0, abs=0.015)
    assert np.abs(np.corrcoef([*noise, np.roll(noise[0], 1)]) - np.eye(3)).max() < 0.004


def test_each_row_is_drawn_by_itself():
    schedule = private_training.Schedule(batches=4, steps_a_round=2000)
    batches = private_training._draw_rows(secrecy.SecretDraws(0, 0, 1), schedule, 100)
    sizes = np.array(list(map(len, batches)))
    assert (sizes.mean(), sizes.var()) == pytest.approx((25, 100 * 0.25 * 0.75), rel=0.2)


def test_a_hostile_model_cannot_make_a_row_overflow_into_the_message():
    task = task_of(0, model="mlp", regularization=0, epsilon=100)
    (step,) = task.steps([task.start() * 1e13], 1)
    assert step.norm(dim=1).max() < task.step_size * 1.5


def test_a_local_model_that_diverges_leaves_the_shared_one_as_it_is(tmp_path):
    x = np.random.default_rng(0).uniform(-1, 1, 60)
    (tmp_path / "t.csv").write_text(
        "agent,x,label\n" + "".join(f"{n % 2},{v},{v}\n" for n, v in enumerate(x))
    )
    given = {
        "dataset": tmp_path / "t.csv",
        "bounds": "x=-1:1,label=-1:1",
        "epsilon": 2,
        "step_size": 5,
    }
    with pytest.warns(UserWarning, match="A local model has diverged"):
        ours = simulate(**given, stubbornness=0, num_rounds=60)
    plain = simulate(**given, algorithm="dgd", num_rounds=60)
    torch.testing.assert_close(ours.models, plain.models)


class Own(Rule):
    pass


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"algorithm": "fj-dgd-1"}, "algorithm=fj-dgd-1"),
        ({"algorithm": "fj-dgd-naive"}, "algorithm=fj-dgd-naive"),
        ({"algorithm": "mixed-effects"}, "algorithm=mixed-effects"),
        ({"algorithm": Own}, "Own, since a class of your own"),
        ({"attack": "backdoor"}, "attack=backdoor"),
        ({"tie": 1}, "tie=1"),
        ({"early_stopping": True}, "early-stopping"),
        ({"stubbornness": "auto"}, "stubbornness=auto"),
        ({"stubbornness": "by-peers"}, "stubbornness=by-peers"),
        ({"standardize": True}, "standardize=true"),
        ({"model": "tests.tasks.nets:with_batch_norm"}, "the model's BatchNorm1d"),
        ({"dataset": "private"}, "a table's own means and categories. Declare"),
    ],
)
def test_what_would_break_the_guarantee_is_refused_by_name(given, words):
    with pytest.raises(InputError, match=f"epsilon cannot cover {words}"):
        simulate(**SMALL | given)


def test_an_app_is_pointed_to_opacus():
    with pytest.raises(InputError, match="examples/opacus"):
        FJDGD(epsilon=2)


def test_the_preset_leaves_out_what_privacy_forbids():
    assert simulate(**SMALL, preset="recommended").summary["config"]["topology"] == "expander"


def test_a_private_run_resumes_but_is_not_extended(tmp_path):
    first = simulate(**SMALL, out_dir=tmp_path, checkpoint_every=10)
    next(tmp_path.glob("checkpoints/*-20.safetensors")).unlink()
    torch.testing.assert_close(simulate(out_dir=tmp_path, resume=True).models, first.models)
    with pytest.raises(InputError, match="cannot be extended"):
        simulate(out_dir=tmp_path, resume=True, num_rounds=30)
    assert "ε = 2 at δ = 1e-05" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_the_private_cnn_has_no_batch_statistics_and_loads(mnist_dir, tmp_path):
    given = {"dataset": "mnist", "data_dir": mnist_dir, "model": "cnn", "num_rounds": 1}
    simulate(**SMALL | given, out_dir=tmp_path, trade_off=0)
    assert isinstance(load_model(tmp_path, 0).norm1, nn.GroupNorm)


@pytest.mark.slow
def test_compare_states_what_each_run_spent(fjdgd, tmp_path):
    options = "--vary", "epsilon=0,1,4", "--vary", "algorithm=fj-dgd-2,fedavg", "--out", "out"
    assert fjdgd("compare", *options, num_rounds=10).status == 0
    rows = json.loads((tmp_path / "out/comparison.json").read_text())["results"]
    assert [row.get("epsilon-spent", 0) for row in rows] == pytest.approx(
        [r["epsilon"] for r in rows]
    )
    for row in rows:  # Small runs may be trained as one, which must not drop their noise.
        alone = simulate(epsilon=row["epsilon"], algorithm=row["algorithm"], num_rounds=10)
        torch.testing.assert_close(Run.load(tmp_path / "out" / row["run"]).models, alone.models)
    assert "no privacy" in (tmp_path / "out/report.html").read_text()


@pytest.mark.slow
def test_the_opacus_example_counts_only_the_shared_calls(fjdgd, tmp_path):
    example = Path(__file__).parents[2] / "examples/opacus"
    options = "--supernodes", "2", "--run-config", "num-rounds=2", "--out", "out"
    status, out, err = fjdgd("run", str(example), *options)
    said = out + err + "".join(path.read_text() for path in tmp_path.glob("out/**/*.txt"))
    assert status == 0 and "twice as fast" not in said
    epsilon = float(re.search(r"epsilon = ([\d.]+)", said)[1])
    assert epsilon == pytest.approx(epsilon_of(2.0, 0.1, 20, 1e-5), abs=0.02)
