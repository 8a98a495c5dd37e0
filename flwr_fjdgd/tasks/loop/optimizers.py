"""The optimizers of a block of agents, which keep their state from round to round."""

from collections import defaultdict
from collections.abc import Mapping
from copy import deepcopy

import torch
from torch import Tensor
from torch.optim import SGD, Optimizer

from flwr_fjdgd.errors import InputError
from flwr_fjdgd.tasks.loop.model import LoopModel

NUMBER = "#"  # Ends the key of a state that is a plain number.


class Optimizers:
    """An optimizer for each model of each agent. All work on the one module's parameters.

    Without a user's `optimizer` it is SGD, whose momentum lasts for a round as on the batched path.
    """

    def __init__(self, model: LoopModel) -> None:
        self.model, self.parameters = model, list(model.trainable.values())
        self._kept: dict[str, Optimizer] = {}

    def get(self, name: str, step_size: float) -> Optimizer:
        loop = self.model.loop
        if not loop.optimizer:
            return SGD(self.parameters, step_size, loop.momentum, weight_decay=self.model.decay)
        if name not in self._kept:
            made = self._kept[name] = loop.optimizer(list(self.parameters))
            if not isinstance(made, Optimizer):
                raise InputError(f"optimizer returned a {type(made).__name__}, not an Optimizer.")
            held = {id(each) for group in made.param_groups for each in group["params"]}
            if not held <= set(map(id, self.parameters)):
                raise InputError("optimizer must train the parameters that it is given.")
        return self._kept[name]

    def copy(self, name: str, to: str) -> None:
        """Let the optimizer `to` go on from the state that `name` has now."""
        self._kept.pop(to, None)
        for parameter, state in self._kept[name].state.items() if name in self._kept else ():
            self.get(to, 0).state[parameter] = deepcopy(state)

    def end_round(self, optimizer: Optimizer) -> None:
        """Forget a state that no checkpoint can hold, such as the history of L-BFGS."""
        values = (value for state in optimizer.state.values() for value in state.values())
        if not all(isinstance(value, Tensor | int | float | None) for value in values):
            optimizer.state.clear()

    def state_dict(self) -> dict[str, Tensor]:
        return {
            f"{name}/{at}/{key}{NUMBER * (not isinstance(value, Tensor))}": torch.as_tensor(
                value, dtype=torch.float64 if isinstance(value, float) else None
            )
            for name, optimizer in self._kept.items()
            for at, parameter in enumerate(self.parameters)
            for key, value in optimizer.state.get(parameter, {}).items()
            if value is not None
        }

    def load_state_dict(self, tensors: Mapping[str, Tensor]) -> None:
        states = defaultdict[str, dict[int, dict[str, object]]](dict)
        for path, value in tensors.items():
            name, at, key = path.split("/", 2)
            own = value.to(self.parameters[0].device if value.dim() else "cpu", copy=True)
            state = states[name].setdefault(int(at), {})
            state[key.removesuffix(NUMBER)] = value.item() if key.endswith(NUMBER) else own
        self._kept = {}
        for name, by_place in states.items():
            self.get(name, 0).state.update({self.parameters[at]: s for at, s in by_place.items()})
