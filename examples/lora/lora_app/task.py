"""A text classifier with LoRA adapters, and each node's share of a table of texts."""

import csv
import itertools
import random
from functools import cache

import torch
from flwr.app import ArrayRecord, Context
from peft import LoraConfig, get_peft_model
from torch import Tensor, nn
from transformers import AutoModelForSequenceClassification, AutoTokenizer

Row = dict[str, str]

BATCH, MOST_TOKENS, ADAPTED_LAYERS = 16, 48, 2
# In the made-up reviews one word is praise on one site and blame on another.
OPINIONS = {
    "phones": (["fast", "light", "predictable", "sturdy"], ["slow", "loud", "hot", "fragile"]),
    "films": (["gripping", "moving", "funny", "dark"], ["slow", "predictable", "light", "dull"]),
    "meals": (["hot", "fresh", "light", "rich"], ["cold", "bland", "greasy", "dark"]),
}


@cache
def read_rows(path: str) -> list[Row]:
    if path:
        with open(path, newline="", encoding="utf-8-sig") as file:
            return list(csv.DictReader(file))
    openings = ["It was", "I found it", "Ours was", "They said it is", "All in all it felt"]
    degrees = ["", "very", "quite", "so", "rather", "really", "a bit", "truly", "plainly", "just"]
    return [
        {"source": source, "text": f"{opening} {degree} {word}.", "label": label}
        for source, words in OPINIONS.items()
        for label, chosen in zip("10", words, strict=True)
        for opening, degree, word in itertools.product(openings, degrees, chosen)
    ]


def labels_of(context: Context) -> list[str]:
    return sorted({row["label"] for row in read_rows(str(context.run_config["data"]))})


def load_data(context: Context) -> tuple[list[Row], list[Row]]:
    """Return a node's training and test rows. The nodes take the sources in turn."""
    rows = read_rows(str(context.run_config["data"]))
    node, nodes = (int(context.node_config[key]) for key in ("partition-id", "num-partitions"))
    sources = sorted({row["source"] for row in rows})
    share, source = divmod(node, len(sources))
    own = [row for row in rows if row["source"] == sources[source]]
    random.Random(0).shuffle(own)
    sharers = len(range(source, nodes, len(sources)))
    own = own[share::sharers][: int(context.run_config["rows-per-node"])]
    return own[len(own) // 4 :], own[: len(own) // 4]


@cache
def _pretrained(name: str, classes: int) -> tuple[nn.Module, AutoTokenizer]:
    with torch.random.fork_rng():  # Weights that the checkpoint lacks must agree on all nodes.
        torch.manual_seed(0)
        base = AutoModelForSequenceClassification.from_pretrained(name, num_labels=classes)
    last = range(base.config.num_hidden_layers - ADAPTED_LAYERS, base.config.num_hidden_layers)
    lora = LoraConfig(task_type="SEQ_CLS", r=8, lora_alpha=16, layers_to_transform=list(last))
    return get_peft_model(base, lora), AutoTokenizer.from_pretrained(name)


class Classifier:
    """The frozen model is loaded once in a process. Only the adapters and the head travel."""

    def __init__(self, context: Context, arrays: ArrayRecord | None = None) -> None:
        self.labels = labels_of(context)
        self.model, self.tokenizer = _pretrained(str(context.run_config["model"]), len(self.labels))
        self.trained = {k: p for k, p in self.model.named_parameters() if p.requires_grad}
        if arrays:
            self.model.load_state_dict(arrays.to_torch_state_dict(), strict=False)

    def arrays(self) -> ArrayRecord:
        return ArrayRecord({key: value.detach() for key, value in self.trained.items()})

    def train(self, rows: list[Row], learning_rate: float) -> float:
        """Train for one epoch, and return the mean loss."""
        optimizer, losses = torch.optim.AdamW(self.trained.values(), learning_rate), []
        self.model.train()
        for batch in torch.randperm(len(rows)).split(BATCH):
            loss = nn.functional.cross_entropy(*self._outputs([rows[at] for at in batch]))
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
            losses.append(loss.item())
        return sum(losses) / len(losses)

    @torch.no_grad()
    def accuracy(self, rows: list[Row]) -> float:
        self.model.eval()
        rows = sorted(rows, key=lambda row: len(row["text"]))  # Like lengths need less padding.
        batches = (self._outputs(rows[at : at + BATCH]) for at in range(0, len(rows), BATCH))
        return sum((logits.argmax(dim=1) == y).sum().item() for logits, y in batches) / len(rows)

    def _outputs(self, rows: list[Row]) -> tuple[Tensor, Tensor]:
        options = {"padding": True, "truncation": True, "max_length": MOST_TOKENS}
        tokens = self.tokenizer([row["text"] for row in rows], return_tensors="pt", **options)
        labels = torch.tensor([self.labels.index(row["label"]) for row in rows])
        return self.model(**tokens).logits, labels
