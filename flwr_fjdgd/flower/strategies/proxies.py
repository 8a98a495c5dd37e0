"""Converting requests and responses to and from the types of Flower's older API."""

import threading
from collections.abc import Sequence
from itertools import count
from typing import Any, NoReturn, cast

from flwr.app import Array, ArrayRecord, MessageType, RecordDict
from flwr.common import Code, EvaluateIns, EvaluateRes, FitIns, FitRes, Parameters, Scalar, Status
from flwr.server import ClientManager
from flwr.server.client_proxy import ClientProxy

from flwr_fjdgd.apps import dialects
from flwr_fjdgd.apps.records import PREFIX, own_records
from flwr_fjdgd.apps.serialization import from_bytes, to_bytes
from flwr_fjdgd.flower.connection import LIFETIME_SECONDS, Request, Response, last_line

NUMPY = "numpy.ndarray"


def to_arrays(parameters: Parameters) -> ArrayRecord:
    kind = parameters.tensor_type
    tensors = (Array(dtype="", shape=(), stype=kind, data=data) for data in parameters.tensors)
    return ArrayRecord({str(at): array for at, array in enumerate(tensors)})


def to_parameters(arrays: ArrayRecord | None) -> Parameters:
    return Parameters([array.data for array in (arrays or {}).values()], NUMPY)


def instruction_for(request: Request) -> tuple[Parameters, dict[str, Scalar]]:
    """Return the parameters and the config of a request's `FitIns` or `EvaluateIns`.

    This package's records go in the config, or in the parameters if they are large.
    """
    config = cast(dict[str, Scalar], dict(request.content.config_records.get("config", {})))
    if len(packed := to_bytes(own_records(request.content))) > dialects.LONGEST_VALUE:
        return Parameters([packed], PREFIX), config | {PREFIX: b""}
    return to_parameters(None), config | {PREFIX: packed}


def response_from(proxy: ClientProxy, result: FitRes | EvaluateRes) -> Response:
    """Convert a result to a `Response`, moving this package's records out of the result."""
    packed = result.metrics.get(PREFIX)
    if packed == b"" and isinstance(result, FitRes):
        packed, result.parameters = b"".join(result.parameters.tensors), to_parameters(None)
    result.metrics = {key: value for key, value in result.metrics.items() if key != PREFIX}
    content = from_bytes(packed) if isinstance(packed, bytes) else RecordDict()
    return Response(int(proxy.cid), content, None, (proxy, result))


def result_in(reply: RecordDict) -> FitRes | EvaluateRes:
    """Return the result that a ClientApp's reply stands for, without its parameters."""
    parts: dict[str, Any] = {key.partition(".")[2]: dict(record) for key, record in reply.items()}
    status = Status(Code(parts["status"]["code"]), parts["status"]["message"])
    examples = parts["num_examples"]["num_examples"]
    if "loss" in parts:
        return EvaluateRes(status, parts["loss"]["loss"], examples, parts["metrics"])
    return FitRes(status, to_parameters(None), examples, parts["metrics"])


class Replay(ClientProxy):
    """The proxy of a node that has made its call already, and gives that call's result."""

    def __init__(self, node: int, result: Any) -> None:
        super().__init__(str(node))
        self.node_id, self._result = node, result

    def fit(self, *_: Any, **__: Any) -> Any:
        return self._result

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise NotImplementedError("This proxy only repeats a result of fit or evaluate.")

    evaluate = fit
    get_properties = get_parameters = reconnect = _refuse


class ProxyConnection:
    """A `Connection` over the client proxies of Flower's older API.

    A proxy's call blocks until its node replies, so each call gets a thread.
    """

    def __init__(self, manager: ClientManager) -> None:
        self.manager = manager
        self.proxies: dict[int, ClientProxy] = {}
        self._responses: dict[str, Response] = {}
        self._ids = map(str, count())

    def nodes(self) -> set[int]:
        online = {int(cid): proxy for cid, proxy in self.manager.all().items()}
        self.proxies |= online
        return set(online)

    def push(self, requests: Sequence[Request]) -> dict[str, int]:
        sent = {next(self._ids): request for request in requests}
        for key, request in sent.items():
            threading.Thread(target=self._call, args=(key, request), daemon=True).start()
        return {key: request.node for key, request in sent.items()}

    def pull(self, ids: Sequence[str]) -> dict[str, Response]:
        return {key: self._responses.pop(key) for key in ids if key in self._responses}

    def is_alive(self) -> bool:
        return True

    def _call(self, key: str, request: Request) -> None:
        proxy, parts = self.proxies[request.node], instruction_for(request)
        result: FitRes | EvaluateRes
        try:
            if request.kind == MessageType.EVALUATE:
                result = proxy.evaluate(EvaluateIns(*parts), LIFETIME_SECONDS, group_id=None)
            else:
                result = proxy.fit(FitIns(*parts), LIFETIME_SECONDS, group_id=None)
            response = response_from(proxy, result)
        except Exception as error:  # Flower raises whatever went wrong on the node.
            response = Response(request.node, RecordDict(), last_line(str(error)))
        self._responses[key] = response
