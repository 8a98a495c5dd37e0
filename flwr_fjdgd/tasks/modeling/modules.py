"""Outputs and gradients of any torch module, by autograd."""

import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, nullcontext
from copy import deepcopy
from functools import cached_property

import torch
from torch import Tensor
from torch.func import functional_call

from flwr_fjdgd.tasks.data.batches import Batch
from flwr_fjdgd.tasks.data.dataset import as_slice
from flwr_fjdgd.tasks.modeling.models import MLP, Linear, Model
from flwr_fjdgd.tasks.modeling.per_sample import clipped_sums
from flwr_fjdgd.tasks.modeling.together import call_for_all_agents, drawing_from
from flwr_fjdgd.tasks.options import ModelOptions

ACTIVATIONS_AT_ONCE = 6_000_000  # The activations that fit in the last-level cache.
MOST_COPIED = 1_000_000  # A model of more parameters is not copied for each thread.

Streams = Sequence[torch.Generator]


class AnyModule(Model):
    """A model of any torch module, with gradients by autograd.

    Several agents run in one vmap call if that gives the same numbers, and else one after another.
    """

    is_by_formula = False
    _streams: Streams = ()
    _may_draw = True  # If the module may be random, single-agent calls lock the generator.

    @contextmanager
    def drawing(self, seeds: Iterable[int]) -> Iterator[None]:
        self._streams = list(map(_stream, seeds))
        with ExitStack() as stack:
            if self.options.device != "cpu":  # A GPU has its own generator, and one agent a group.
                stack.enter_context(torch.random.fork_rng(devices=[]))
                torch.manual_seed(self._streams[0].initial_seed())
            yield
        self._streams = ()

    def for_each(self, work: Callable[[Model, int], None], count: int) -> None:
        """Call `work(model, i)` for each i < `count`, on threads with model copies if possible.

        A thread per group keeps the cores busier than splitting a small layer among threads does.
        """
        threads = torch.get_num_threads()
        workers = min(threads, count)
        if workers < 2 or self.layout.size > MOST_COPIED or not self.runs_together:
            return super().for_each(work, count)
        own, draws = threading.local(), self._draws

        def start() -> None:
            torch.set_num_threads(threads // workers)
            own.model = deepcopy(self)
            own.model._may_draw = draws

        pool = ThreadPoolExecutor(workers, initializer=start)
        try:
            list(pool.map(lambda number: work(own.model, number), range(count)))
        finally:
            pool.shutdown(cancel_futures=True)
            torch.set_num_threads(threads)

    @torch.no_grad()
    def outputs(self, rows: Tensor, features: Tensor) -> Tensor:
        """Return [agents, outputs, samples], computed for one agent after another.

        With many samples for each agent, that is faster than vmap.
        """
        each = features if features.dim() > len(self.shape) + 1 else [features] * len(rows)
        self.module.eval()
        outputs = [
            functional_call(self.module, self.named(row), samples, tie_weights=False)
            for row, samples in zip(rows, each, strict=True)
        ]
        return _by_output(torch.stack(outputs))

    def gradient(self, rows: Tensor, batch: Batch) -> Tensor:
        """Return ∇(mean loss + γ‖x‖²), and update any running statistics in `rows` in place.

        Padding would disturb BatchNorm, so only agents with equal sample counts run together.
        """
        counts, gradient = batch.counts.cpu(), torch.empty_like(rows)
        gradient[(counts == 0).nonzero()] = 0
        streams = self._streams or [torch.default_generator] * len(rows)
        for count in counts[counts > 0].unique().tolist():
            for part in self._parts((counts == count).nonzero()[:, 0], count):
                at, own = as_slice(part), [streams[agent] for agent in part]
                data = batch.features[at, :count], batch.targets[at, 0, :count]
                for variable in range(rows.shape[1]):
                    models, out = rows[at, variable], gradient[at, variable]
                    self.with_penalty(models, self._slopes(models, *data, own), out)
                    if isinstance(at, Tensor):  # Indexing by a tensor made copies.
                        rows[at, variable], gradient[at, variable] = models, out
        return gradient

    def clipped_gradient(self, rows: Tensor, batch: Batch, bound: float) -> Tensor:
        """Return the gradient with per-sample clipping. `rows` must hold a single variable."""
        gradient, streams = (
            torch.empty_like(rows),
            self._streams or [torch.default_generator] * len(rows),
        )
        for agent, stream in enumerate(streams):
            weights = batch.weights[agent].flatten()
            features, targets = (
                batch.features[agent][weights > 0],
                batch.targets[agent, 0][weights > 0],
            )
            named = self.named(rows[agent, 0])
            with drawing_from(stream):
                sums = clipped_sums(self, named, features, targets, bound)
            slopes = {key: value * weights.max() for key, value in sums.items()}
            self.with_penalty(rows[agent, 0], slopes, gradient[agent, 0], decay=0)
        return gradient

    def _parts(self, agents: Tensor, samples: int) -> Sequence[Tensor]:
        most = ACTIVATIONS_AT_ONCE // max(1, samples * self.cost.activations, self.layout.size)
        is_together = min(most, len(agents), samples) > 1 and self.runs_together
        return agents.tensor_split(-(-len(agents) // most) if is_together else len(agents))

    @torch.enable_grad()
    def _slopes(
        self, rows: Tensor, features: Tensor, targets: Tensor, streams: Streams
    ) -> dict[str, Tensor]:
        self.module.train(targets.shape[1] > 1)  # BatchNorm cannot train on one sample.
        named = self.layout.unflatten(rows)
        if len(rows) == 1:
            live, leaves = self.module.state_dict(), self.trainable
            for key, value in named.items():
                live[key].copy_(value[0])
            with drawing_from(streams[0]) if self._may_draw else nullcontext():
                outputs = self.module(features[0])[None]
        else:
            leaves = {key: named[key].detach().requires_grad_() for key in self.trainable}
            live = {key: value.clone() for key, value in named.items() if key not in leaves}
            outputs = call_for_all_agents(self.module, live | leaves, features, streams)
        loss = self.objective.loss(_by_output(outputs), targets).mean(dim=-1).sum()
        if len(rows) == 1:  # A module that checkpoints its activations works only this way.
            self.module.zero_grad()
            loss.backward()
            self.buffers.restore()
            slopes: Sequence[Tensor | None] = [leaf.grad for leaf in leaves.values()]
        else:
            slopes = torch.autograd.grad(loss, list(leaves.values()), allow_unused=True)
        for key in named.keys() - leaves.keys():
            named[key].copy_(live[key])
        return {key: slope for key, slope in zip(leaves, slopes, strict=True) if slope is not None}

    @cached_property
    def runs_together(self) -> bool:
        """Whether vmap gives the same gradients as separate calls, in a trial on two models.

        vmap refuses some modules, and gets others wrong.
        """
        is_tied = len(set(self.trainable.values())) < len(self.trainable)
        has_hooks = any(parameter._backward_hooks for parameter in self.trainable.values())
        if self.options.device != "cpu" or is_tied or has_hooks:
            return False
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("error", "There is a performance drop")
                alone = torch.cat([self._trial([_stream(seed)]) for seed in (1, 2)])
                together = deepcopy(self)._trial([_stream(1), _stream(2)])
                return bool((together - alone).norm() < 1e-4 * alone.norm())
        except Exception:  # The user's code can raise anything.
            return False

    @cached_property
    def _draws(self) -> bool:
        """Whether the module draws random numbers in training."""
        self._trial([stream := _stream(1)])
        return not torch.equal(stream.get_state(), _stream(1).get_state())

    def _trial(self, streams: Streams) -> Tensor:
        """Return the gradients and the change in running statistics, on random models and data."""
        seeds = [stream.initial_seed() for stream in streams]
        start = torch.stack([self.layout.flatten(self.new_module(s).state_dict()) for s in seeds])
        noise = torch.stack([torch.rand(self.layout.size, generator=_stream(s)) for s in seeds])
        start += (start == 0) * noise / 10  # A layer of zeros would hide those below it.
        features = torch.stack([torch.randn(4, *self.shape, generator=_stream(s)) for s in seeds])
        rows, targets = start.clone(), torch.zeros(len(seeds), 4).long()
        slopes = self._slopes(rows, features.to(rows), targets, streams)
        return rows - start + self.with_penalty(torch.zeros_like(rows), slopes)


def build_model(options: ModelOptions, sample_shape: Sequence[int], classes: int) -> Model:
    kind = {"logistic": Linear, "mlp": MLP}.get(options.model, AnyModule)
    return kind(options, sample_shape, classes)


def _stream(seed: int) -> torch.Generator:
    return torch.Generator().manual_seed(seed)


def _by_output(outputs: Tensor) -> Tensor:
    return outputs.reshape(*outputs.shape[:2], -1).mT
