"""The plain PyTorch loop, against loops written by hand."""

import copy
import re
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.metrics import roc_auc_score
from torch import nn
from torch.utils import data

from flwr_fjdgd import InputError, Run, compare, load_model, simulate

RANDOM = torch.Generator().manual_seed(0)
INPUTS = torch.randn(480, 6, generator=RANDOM)
LABELS = (INPUTS[:, :3].sum(dim=1) > 1.5).long()
SIZES = {"a": 60, "b": 80, "c": 100, "d": 80}
PAIRS = list(
    zip(*(x.split([*SIZES.values(), 40, 40, 40, 40]) for x in (INPUTS, LABELS)), strict=True)
)
TRAIN, TEST = dict(zip(SIZES, PAIRS[:4], strict=True)), dict(zip(SIZES, PAIRS[4:], strict=True))
WEIGHTED = nn.CrossEntropyLoss(torch.tensor([1.0, 4.0]))


def net():
    return nn.Sequential(nn.Linear(6, 8), nn.BatchNorm1d(8), nn.Tanh(), nn.Linear(8, 2))


def adam(parameters):
    return torch.optim.AdamW(parameters, 0.02, weight_decay=0.1)


def auc(outputs, labels):
    return roc_auc_score(labels, outputs[:, 1] - outputs[:, 0])


OWN = {"dataset": TRAIN, "test_data": TEST, "model": net, "optimizer": adam, "loss": WEIGHTED}
OWN |= {"batch_size": 20, "num_rounds": 4}


class Augmented(data.Dataset):
    """Noise that is drawn anew in training, in a sequence that a second instance repeats."""

    def __init__(self, inputs, labels):
        self.inputs, self.labels, self.random = inputs, labels, torch.Generator().manual_seed(1)

    def __len__(self):
        return len(self.labels)

    def __getitem__(self, row):
        noise = torch.randn(6, generator=self.random) if self.is_training else 0
        return self.inputs[row] + 0.3 * noise, self.labels[row]

    is_training = False


class InOrder(data.Sampler):
    """Draws the rows in order, and has them augmented meanwhile."""

    def __init__(self, dataset):
        self.dataset = dataset

    def __iter__(self):
        for first in range(0, len(self.dataset), 20):
            self.dataset.is_training = True
            yield list(range(first, first + 20))
            self.dataset.is_training = False


def loaders():
    sets = {name: Augmented(*pair) for name, pair in TRAIN.items()}
    return {name: data.DataLoader(each, batch_sampler=InOrder(each)) for name, each in sets.items()}


@pytest.mark.parametrize("algorithm", ["local", "fedavg"])
def test_it_equals_a_loop_written_by_hand(algorithm):
    given = OWN | {"algorithm": algorithm, "local_epochs": 2, "dtype": "float64"}
    given["loss"] = loss = copy.deepcopy(WEIGHTED).double()
    start = load_model(simulate(**given | {"num_rounds": 0}), "a", net)
    run = simulate(**given | {"dataset": loaders()})
    modules = {name: copy.deepcopy(start).train() for name in SIZES}
    optimizers, own = {name: adam(each.parameters()) for name, each in modules.items()}, loaders()
    for _ in range(4):
        for name, module in modules.items():
            for inputs, labels in (batch for _ in range(2) for batch in own[name]):
                optimizers[name].zero_grad()
                loss(module(inputs.double()), labels).backward()
                optimizers[name].step()
        states = [each.state_dict() for each in modules.values()]
        for key in [key for key in states[0] if "batches" not in key] * (algorithm == "fedavg"):
            mean = sum(s[key] * n / 320 for s, n in zip(states, SIZES.values(), strict=True))
            for state in states:
                state[key].copy_(mean)
    for name, module in modules.items():
        inputs, labels = TEST[name]
        outputs = module.eval()(inputs.double())
        torch.testing.assert_close(load_model(run, name, net)(inputs.double()), outputs)
        assert run.scores.loc[name, "local-test-loss"] == pytest.approx(
            loss(outputs, labels).item()
        )


def test_with_the_usual_loss_it_equals_the_batched_path():
    given = {"dataset": TRAIN, "model": "mlp", "batch_size": 16, "local_epochs": 2, "momentum": 0.5}
    given |= {"num_rounds": 3, "defense": "auto", "topology": "complete"}
    loop, batched = simulate(loss=nn.CrossEntropyLoss(), **given), simulate(**given)
    torch.testing.assert_close(loop.models, batched.models)
    pd.testing.assert_frame_equal(loop.scores, batched.scores, atol=1e-5)
    assert "plain-loop" not in batched.summary


@pytest.mark.parametrize("loop", [{}, {"optimizer": adam}], ids=["batched", "loop"])
def test_own_metrics_on_own_test_sets_judge_the_run(loop):
    given = {"dataset": TRAIN, "test_data": TEST, "model": net, "num_rounds": 10, **loop}
    metrics = {"Mine": lambda outputs, labels: len(labels), "auc": auc}
    run = simulate(metrics=metrics, preset="recommended", **given)
    assert run.summary["metrics"][0]["key"] == "auc"
    everyones = [torch.cat(each) for each in zip(*TEST.values(), strict=True)]
    for name, (inputs, labels) in TEST.items():
        module, scores = load_model(run, name, net).requires_grad_(False), run.scores.loc[name]
        assert scores["local-test-auc"] == pytest.approx(auc(module(inputs), labels))
        assert scores["global-test-auc"] == pytest.approx(auc(module(everyones[0]), everyones[1]))
        assert (scores["local-test-mine"], scores["local-train-mine"]) == (40, SIZES[name])
    assert "local-test-auc" in run.trade_off
    with pytest.raises(InputError, match=r"metric=\+Mine"):
        simulate(metrics=metrics, metric="Mine", **given)


def test_a_metric_that_fails_at_one_site_says_why_and_costs_no_other():
    one_class = TEST | {"b": (TEST["b"][0], TEST["b"][1] * 0)}
    run = simulate(**OWN | {"test_data": one_class}, metrics={"auc": auc}, preset="recommended")
    assert run.scores["local-test-auc"].isna().tolist() == [False, True, False, False]
    assert "one class" in run.summary["missing"]["local"]["b"]["auc"]
    with pytest.raises(InputError, match="For 'auc', the metric failed"):
        simulate(**OWN, metrics={"auc": lambda outputs: 0})


def test_a_table_takes_test_data_and_metrics_in_its_own_units():
    table = pd.DataFrame(
        {"x": INPUTS[:, 0], "label": 500 + 30 * INPUTS[:, 0], "agent": [0, 1] * 240}
    )
    mean = {"mean": lambda outputs, labels: outputs.mean()}
    run = simulate(dataset=table[:400], test_data=table[400:], metrics=mean, regularization=0)
    expected = table[400:].groupby("agent")["label"].mean()
    np.testing.assert_allclose(run.scores["local-test-mean"], expected, atol=0.05)


def test_a_sampler_is_followed_and_test_rows_are_never_trained_on():
    seen = {True: [], False: []}

    class Spy(nn.Linear):
        def forward(self, rows):
            seen[self.training] += rows[:, 0].long().tolist()
            return super().forward(rows)

    rows = data.TensorDataset(torch.arange(200.0)[:, None], torch.arange(200) % 2)
    samplers = [
        data.SequentialSampler(range(40)),
        data.WeightedRandomSampler(torch.arange(200) < 40, 500),
    ]
    for sampler in samplers:
        seen[True].clear()
        loader = data.DataLoader(rows, 8, sampler=sampler)
        given = {"dataset": [loader], "model": lambda: Spy(1, 2), "step_size": 1e-4}
        run = simulate(algorithm="local", num_rounds=2, **given)
        assert len(set(seen[True])) == 36 and max(seen[True]) < 40
        assert run.summary["test-examples"] == {"0": 4}
    assert len(seen[True]) > 800


class Tokens(nn.Module):
    def __init__(self):
        super().__init__()
        self.embedding, self.head = nn.Embedding(5, 8), nn.Linear(8, 5, bias=False)
        self.head.weight = self.embedding.weight

    def forward(self, ids, mask):
        return {"logits": self.head(self.embedding(ids) * mask[..., None])}


def padded(rows):
    ids = nn.utils.rnn.pad_sequence(rows, batch_first=True)
    return {"ids": ids, "mask": ids > 0, "labels": ids.where(ids > 0, -100)}


def test_padded_tokens_with_a_mask_and_tied_weights():
    texts = [torch.randint(1, 5, (2 + row % 7,), generator=RANDOM) for row in range(60)]
    sets = [data.DataLoader(texts[at::2], 4, True, collate_fn=padded) for at in range(2)]
    run = simulate(dataset=sets, model=Tokens, num_rounds=5, compression="sign", step_size=0.5)
    assert run.scores["local-test-accuracy"].min() == 1
    assert torch.equal(run.models["head.weight"], run.models["embedding.weight"])
    assert load_model(run, 0, Tokens)(texts[0], texts[0] > 0)["logits"].argmax(1).equal(texts[0])


class Streamed(data.IterableDataset):
    def __iter__(self):
        return zip(INPUTS[:200], LABELS[:200], strict=True)


IMAGES = INPUTS.view(-1, 1, 2, 3)
SHAPES = {
    "ten outputs for two classes": ((INPUTS, LABELS), lambda: nn.Linear(6, 10), {}),
    "several labels": ((INPUTS, INPUTS[:, :2] > 0), "logistic", {}),
    "one-hot labels": ((INPUTS, torch.eye(3)[INPUTS[:, :3].argmax(1)]), "mlp", {}),
    "a mask": ((IMAGES, (IMAGES[:, 0] > 0).long()), lambda: nn.Conv2d(1, 2, 1), {}),
    "a sigmoid": (
        (INPUTS, LABELS.float()[:, None]),
        lambda: nn.Sequential(nn.Linear(6, 1), nn.Sigmoid()),
        {"loss": nn.BCELoss()},
    ),
    "two inputs": (
        data.TensorDataset(INPUTS, torch.ones(480, 1), (INPUTS[:, 0] > 0).long()),
        lambda: nn.Bilinear(6, 1, 2),
        {},
    ),
    "a stream": ([Streamed()], "mlp", {"loss": WEIGHTED, "test_data": TEST["a"]}),
    "a table": (
        pd.DataFrame(
            {"x": INPUTS[:, 0], "label": np.where(INPUTS[:, 0] > 0, "y", "n"), "agent": 1}
        ),
        "logistic",
        {"loss": lambda z, y: nn.functional.binary_cross_entropy_with_logits(z[:, 0], y.float())},
    ),
}


@pytest.mark.parametrize(("dataset", "model", "more"), SHAPES.values(), ids=SHAPES)
def test_other_shapes_of_training_learn(dataset, model, more):
    given = {"num_rounds": 10, "batch_size": 16, "step_size": 0.3, "regularization": 0, **more}
    run = simulate(dataset=dataset, model=model, num_agents=2, **given)
    assert "plain-loop" in run.summary and run.scores["local-test-accuracy"].mean() > 0.85
    assert load_model(run, run.summary["agents"][0], None if isinstance(model, str) else model)


def test_frozen_parameters_are_saved_but_not_sent():
    def partly_frozen():
        return nn.Sequential(nn.Linear(6, 50).requires_grad_(False), nn.Linear(50, 2))

    run = simulate(**OWN | {"model": partly_frozen, "seed": 3})
    assert run.summary["bytes-per-round"] == 8 * 102 * 4
    right = load_model(run, "a", partly_frozen)(TEST["a"][0]).argmax(1) == TEST["a"][1]
    assert run.scores.loc["a", "local-test-accuracy"] == pytest.approx(right.double().mean())


@pytest.mark.parametrize(
    "more",
    [
        {"preset": "recommended", "groups": "auto", "metrics": {"auc": auc}},
        {"attack": "sign-flip", "num_attackers": 1, "defense": "auto", "topology": "complete"},
        {
            "algorithm": "fedavg-finetune",
            "finetune_rounds": 2,
            "fraction_train": 0.5,
            "keep_best": True,
            "eval_every": 1,
        },
        {"algorithm": "ditto", "optimizer": lambda each: torch.optim.LBFGS(each, 0.1, 2)},
    ],
    ids=["preset", "attack", "fine-tuning", "ditto"],
)
def test_a_resumed_run_equals_an_unbroken_one(more, tmp_path):
    given = OWN | more | {"batch_size": 50, "num_rounds": 10}
    simulate(**given | {"num_rounds": 9}, out_dir=tmp_path)
    resumed, whole = simulate(**given, out_dir=tmp_path, resume=True), simulate(**given)
    for key in whole.models.keys() - {"1.num_batches_tracked"}:
        assert torch.equal(resumed.models[key], whole.models[key])
    assert Run.load(tmp_path / "earlier/round-9").summary["rounds"] == 9


def test_the_defense_names_an_attacker():
    given = OWN | {"attack": "sign-flip", "attackers": "c", "topology": "complete", "num_rounds": 8}
    defended, exposed = (simulate(**given, defense=d, stubbornness=0) for d in ("auto", "none"))
    assert defended.summary["suspects"] == ["c"]
    accuracies = [run.scores["local-test-accuracy"].mean() for run in (defended, exposed)]
    assert accuracies[0] > 0.85 > accuracies[1]


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        ({"epsilon": 1}, "epsilon cannot work in a plain PyTorch loop.*optimizer is given"),
        ({"attack": "label-flip", "num_attackers": 1}, "attack=label-flip cannot work"),
        ({"algorithm": "gradient-tracking"}, "algorithm=gradient-tracking cannot work"),
        ({"blend": "logits"}, "blend=logits cannot work"),
        ({"standardize": True}, "scale the inputs"),
        ({"optimizer": adam(net().parameters())}, "give a function"),
        ({"optimizer": lambda _: adam(net().parameters())}, "parameters that it is given"),
        ({"loss": nn.BCELoss()}, "The loss fails"),
        ({"test_data": {"e": TEST["a"]}}, "'e'"),
        ({"test_data": "test.csv"}, "split-column"),
        ({"dataset": [Streamed()], "test_data": None}, "cannot be divided"),
        ({"metrics": [auc]}, "by name"),
    ],
)
def test_what_cannot_work_is_refused_by_name(mistake, words):
    with pytest.raises(InputError, match=words):
        simulate(**OWN | mistake)


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.lstm, self.head = nn.LSTM(1, 8, batch_first=True), nn.Linear(8, 2)

    def forward(self, steps):
        return self.head(self.lstm(steps[..., None])[0][:, -1])


class Centering(nn.Linear):
    def __init__(self, in_place=False):
        super().__init__(6, 2)
        self.in_place = in_place
        self.register_buffer("mean", torch.zeros(6))

    def forward(self, inputs):
        if self.training and self.in_place:
            self.mean.lerp_(inputs.mean(dim=0), 0.5)
        elif self.training:
            self.mean = self.mean.lerp(inputs.mean(dim=0), 0.5)
        return super().forward(inputs - self.mean)


class Growing(nn.Linear):
    def __init__(self):
        super().__init__(6, 2)
        self.register_buffer("seen", None)

    def forward(self, inputs):
        self.seen = inputs.mean(dim=0) if self.training else self.seen
        return super().forward(inputs)


@pytest.mark.parametrize("more", [{}, {"optimizer": adam}])
def test_a_buffer_that_forward_replaces_is_trained_as_one_updated_in_place(more):
    sites = {name: (x + 3 * at, y) for at, (name, (x, y)) in enumerate(TRAIN.items())}
    given = {"dataset": sites, "algorithm": "local", "num_rounds": 6, "batch_size": 20} | more
    replaced, updated = (simulate(model=m, **given) for m in (Centering, lambda: Centering(True)))
    torch.testing.assert_close(replaced.models, updated.models, atol=1e-3, rtol=1e-3)
    assert replaced.models["mean"].mean(dim=1).tolist() == pytest.approx([0, 3, 6, 9], abs=0.4)


@pytest.mark.parametrize("more", [{}, {"optimizer": adam}])
def test_lazy_layers_are_refused_with_a_cure_that_works(more):
    def built():
        (module := nn.LazyLinear(2))(INPUTS[:1])
        return module

    with pytest.raises(InputError, match=r"lazy layers.*call the model once"):
        simulate(dataset=TRAIN, model=lambda: nn.LazyLinear(2), **more)
    run = simulate(dataset=TRAIN, model=built, num_rounds=1, **more)
    assert run.models["weight"].shape == (4, 2, 6)


SHUFFLED = torch.rand(480, generator=torch.Generator().manual_seed(3)) < 0.1


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"model": lambda: nn.Sequential(nn.Linear(6, 1), nn.Sigmoid())}, "ends in a sigmoid"),
        ({"dataset": (INPUTS, INPUTS[:, 0] > 0), "model": Recurrent}, "regularization=0"),
        ({"dataset": (INPUTS, INPUTS[:, 0] > 1.7), "num_rounds": 20}, "never find the rare class"),
        ({"dataset": (INPUTS, 500 + INPUTS[:, 0]), "num_rounds": 0}, "Scale the labels"),
        ({"dataset": (INPUTS, SHUFFLED), "optimizer": adam}, "AUC is only .* labels match"),
        ({"model": Growing, "optimizer": adam}, "made or resized 'seen'"),
        ({"optimizer": adam, "step_size": 0.1}, "step-size=0.1 has no effect"),
    ],
)
def test_a_warning_gives_the_likely_cause(given, words):
    with pytest.warns(UserWarning, match=words):
        run = simulate(
            **{"dataset": TRAIN, "model": "mlp", "num_rounds": 3, "num_agents": 4} | given
        )
    assert "no effect" in words or re.search(words, " ".join(run.summary["notes"]))


def test_augmentation_on_the_batched_path_is_warned_of():
    noisy = Augmented(*TRAIN["a"])
    noisy.is_training = True
    with pytest.warns(UserWarning, match="read only once"):
        simulate(dataset=[noisy], num_rounds=1)


def test_a_model_that_learns_gets_no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        assert simulate(**OWN, metrics={"auc": auc}).scores["local-test-auc"].min() > 0.9


@pytest.mark.parametrize("model", ["mlp", lambda: nn.Sequential(nn.Flatten(), nn.Linear(6, 2))])
def test_a_loaded_model_scales_its_inputs(model, tmp_path):
    raw = {"a": (10 * IMAGES[:400] + 50, LABELS[:400])}
    inputs, labels = 10 * IMAGES[400:] + 50, LABELS[400:]
    given = {"dataset": raw, "test_data": (inputs, labels), "standardize": True, "num_rounds": 50}
    simulate(model=model, **given).save(tmp_path)
    module = load_model(tmp_path, "a", None if model == "mlp" else model)
    loss = nn.functional.cross_entropy(
        module(inputs.flatten(1) if model == "mlp" else inputs), labels
    )
    assert loss.item() == pytest.approx(Run.load(tmp_path).scores["local-test-loss"].item(), 1e-4)


@pytest.mark.parametrize(
    "more", [{"private_keys": "2.weight"}, {"compression": "sign"}, {"update_noise": 0.01}]
)
def test_tied_weights_stay_tied_on_the_batched_path(more):
    def tied():
        module = nn.Sequential(nn.Linear(6, 6), nn.Tanh(), nn.Linear(6, 6), nn.Linear(6, 2))
        module[2].weight = module[0].weight
        return module

    run = simulate(dataset=TRAIN, test_data=TEST, model=tied, num_rounds=10, **more)
    assert torch.equal(run.models["0.weight"], run.models["2.weight"])
    loss = nn.functional.cross_entropy(load_model(run, "a", tied)(TEST["a"][0]), TEST["a"][1])
    assert loss.item() == pytest.approx(run.scores.loc["a", "local-test-loss"], 1e-4)


def test_a_comparison_is_judged_by_the_own_metric(tmp_path):
    found = compare(**OWN, metrics={"auc": auc}, preset="recommended", out_dir=tmp_path)
    assert "AUC" in found.answer and len(found.table) == 4
    for _, row in found.table.iterrows():
        scores = Run.load(tmp_path / row["run"]).scores
        assert row["worst-local-test-auc"] == pytest.approx(scores["local-test-auc"].min())


def test_the_loss_tells_the_axis_of_the_classes():
    steps = INPUTS[:, :4].reshape(-1, 4, 4)

    def by_token(outputs, labels):
        return nn.functional.cross_entropy(outputs.flatten(0, 1), labels.flatten())

    given = {"dataset": [(steps, steps.argmax(2))], "model": lambda: nn.Linear(4, 4)}
    run = simulate(**given, loss=by_token, optimizer=adam, batch_size=8, num_rounds=10)
    assert run.scores["local-test-accuracy"].item() > 0.85


COUNTS = torch.poisson((INPUTS[:, 0] + 1).exp(), RANDOM)


@pytest.mark.parametrize(
    ("labels", "width", "loss", "learns"),
    [
        (COUNTS[:, None], 1, nn.PoissonNLLLoss(), True),
        (
            COUNTS.long(),
            2,
            lambda z, y: (z[:, 1] + (z[:, 0] - y) ** 2 / z[:, 1].exp()).mean(),
            True,
        ),
        (COUNTS, 1, lambda z, y: ((z - y) ** 2).mean(), False),  # It broadcasts by mistake.
    ],
)
def test_an_own_loss_on_numbers_is_set_against_a_constants(labels, width, loss, learns):
    given = {"dataset": [(INPUTS, labels)], "model": lambda: nn.Linear(6, width), "batch_size": 16}
    run = simulate(**given, loss=loss, optimizer=adam, num_rounds=15, test_fraction=0.3)
    assert run.summary["metrics"][0]["key"] == "loss" and not run.summary["classes"]
    assert any("no better than a constant" in note for note in run.summary["notes"]) != learns
