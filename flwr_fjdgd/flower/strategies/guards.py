"""Refusing code around a strategy that would only seem to work.

Agents never receive the server's model. So whatever a subclass or a wrapper does to that model, or
to the replies that it is made from, has no effect on training.
"""

from collections import Counter
from collections.abc import Sequence

from flwr.app import ArrayRecord
from flwr.server import strategy as legacy
from flwr.server.workflow import SecAggPlusWorkflow
from flwr.serverapp import strategy

from flwr_fjdgd.errors import InputError
from flwr_fjdgd.flower.strategies.workarounds import enclosing

Counted = tuple[float, ArrayRecord | None]  # A reply's number of examples, and its model.

PRIVATE_WRAPPERS = tuple(
    getattr(module, name)
    for module in (strategy, legacy)
    for name in module.__all__
    if name.startswith(("DifferentialPrivacy", "DPFedAvg"))
)


def refuse_central_wrappers() -> None:
    """Raise an `InputError` under a central differential privacy wrapper or secure aggregation.

    A wrapper tells its strategy nothing, so the call stack is searched for one.
    """
    if caller := enclosing(PRIVATE_WRAPPERS):
        raise InputError(
            f"{type(caller).__name__} adds its noise to a central model, which no agent "
            "receives, so it would protect nothing. Remove it, and add noise on the nodes: "
            "with LocalDpMod or Opacus in the shared call, as the manual's privacy guide shows."
        )
    if enclosing((SecAggPlusWorkflow,)):
        raise InputError(
            "Secure aggregation reveals only the sum of all models, but each agent needs its "
            "neighbors' own. Remove the workflow and its mod. To keep models from the server, "
            'use FJDGD(transport="hub").'
        )


def changed_model(owner: object, method: str) -> InputError:
    return InputError(
        f"{type(owner).__name__}.{method} has a model of its own making, as with a server "
        "optimizer, a robust rule, a mean of only some replies, noise or extra arrays. Agents "
        "keep their own models and never receive the server's, so it would have no effect. Leave "
        "the model as the base class gives it, and use defense= against attackers, a mod for "
        "noise, or the config for other data."
    )


def changed_replies(owner: object, method: str) -> InputError:
    return InputError(
        f"{type(owner).__name__}.{method} leaves out, reweighs or changes the nodes' replies. "
        "Neighbors mix each other's models as they were sent, so it would have no effect. Pass the "
        "replies on as they are, and use defense= to judge models."
    )


def unread_replies(owner: object, method: str) -> InputError:
    return InputError(
        f"The last round's replies never reached {type(owner).__name__}.{method}, which passes "
        "them on to the neighbors. Call it in each round."
    )


def are_unchanged(shown: Sequence[Counted], given: Sequence[Counted]) -> bool:
    """Tell whether two lists of replies, as (weight, model) pairs, are equal in any order.

    Replies of zero weight are ignored.
    """

    def digests(replies: Sequence[Counted]) -> Counter[object]:
        # A node with no examples has no say anyway, so it may be left out.
        return Counter(
            (weight, *(array.data for array in (arrays or {}).values()))
            for weight, arrays in replies
            if weight
        )

    return digests(shown) == digests(given)
