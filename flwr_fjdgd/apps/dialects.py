"""Where each of Flower's two APIs keeps a model, a config and the metrics in a message."""

from collections.abc import Mapping
from copy import copy
from typing import NamedTuple, Self, cast

from flwr.app import Array, ArrayRecord, ConfigRecord, MessageType, MetricRecord, RecordDict

from flwr_fjdgd.apps.records import PREFIX, RecordKeys, apps_records, copy_of, own_records
from flwr_fjdgd.apps.serialization import from_bytes, to_bytes
from flwr_fjdgd.errors import InputError


class TrainReply(NamedTuple):
    arrays: ArrayRecord | None
    examples: float | None
    rest: RecordDict  # The reply without its model.


class MessageApi:
    """Reads and writes messages in the format of Flower's Message API.

    This package's records travel in the same `RecordDict` as the app's.
    """

    def __init__(self, content: RecordDict) -> None:
        self.ours, self.theirs = own_records(content), apps_records(content)

    def asking(self, content: RecordDict) -> Self:
        """Return this format for another of the strategy's requests."""
        other = copy(self)
        other.theirs = content
        return other

    def request(
        self,
        keys: RecordKeys,
        kind: str,
        arrays: ArrayRecord,
        round: int | None,
        extras: Mapping[str, str],
    ) -> RecordDict:
        """Return a new copy of the request that FedAvg would send, with `extras` in its config."""
        content = copy_of(self.theirs)
        config = content.config_records.setdefault(keys.config_key, ConfigRecord())
        config.update(extras)
        if round is not None:
            config["server-round"] = round
        return RecordDict({keys.arrays_key: arrays, **content})

    def trained(self, keys: RecordKeys, reply: RecordDict) -> TrainReply:
        key = model_key(reply, keys.arrays_key) or keys.arrays_key
        counts = (m[keys.weight_key] for m in reply.metric_records.values() if keys.weight_key in m)
        rest = RecordDict({name: record for name, record in reply.items() if name != key})
        return TrainReply(
            reply.array_records.get(key), cast(float | None, next(counts, None)), rest
        )

    def reply(self, kind: str, ours: RecordDict, theirs: RecordDict) -> RecordDict:
        return RecordDict({**theirs, **ours})

    def check_failure(self, error: Exception) -> None:
        """Raise a helpful `InputError` if the app's `error` has a known cause.

        The causes are a ClientApp written for Flower's older API, and a missing `proximal-mu`.
        """
        if isinstance(error, KeyError) and str(error).strip("'").startswith(INSTRUCTIONS):
            raise InputError(
                "The ClientApp has a client_fn, from Flower's older API, which FJDGD does not "
                "speak. In server_app.py, put LegacyFJDGD into ServerAppComponents instead."
            )
        _check_proximal_mu(error)


class LegacyApi(MessageApi):
    """The message format of Flower's older API.

    `FitIns` and `FitRes` have no room for records, so this package's are packed into one value of
    their dicts. Flower sends only arrays in chunks, so a large value goes among the parameters
    instead.
    """

    def __init__(self, content: RecordDict) -> None:
        self.config = dict(_legacy_config(content))
        packed = cast(bytes, self.config.pop(PREFIX))
        if not packed:
            name = next(name for name in INSTRUCTIONS if f"{name}parameters" in content)
            packed = b"".join(
                a.data for a in content.array_records.pop(f"{name}parameters").values()
            )
        self.ours = from_bytes(packed)

    def asking(self, content: RecordDict) -> Self:
        other = copy(self)
        other.config = dict(content.config_records.get("config", {}))
        return other

    def request(
        self,
        keys: RecordKeys,
        kind: str,
        arrays: ArrayRecord,
        round: int | None,
        extras: Mapping[str, str],
    ) -> RecordDict:
        name = "fitins" if kind == MessageType.TRAIN else "evaluateins"
        config = ConfigRecord({**self.config, **extras})
        return RecordDict({f"{name}.parameters": arrays, f"{name}.config": config})

    def trained(self, keys: RecordKeys, reply: RecordDict) -> TrainReply:
        if (status := reply.config_records["fitres.status"])["code"]:
            raise ValueError(status["message"])
        examples = cast(int, reply.metric_records["fitres.num_examples"]["num_examples"])
        rest = RecordDict({k: v for k, v in reply.items() if k != "fitres.parameters"})
        return TrainReply(reply.array_records["fitres.parameters"], examples, rest)

    def reply(self, kind: str, ours: RecordDict, theirs: RecordDict) -> RecordDict:
        name = "fitres" if kind == MessageType.TRAIN else "evaluateres"
        content = RecordDict(
            {
                f"{name}.status": ConfigRecord({"code": 0, "message": "Success"}),
                f"{name}.num_examples": MetricRecord({"num_examples": 0}),
                f"{name}.parameters": ArrayRecord(),
                f"{name}.loss": MetricRecord({"loss": 0.0}),
                f"{name}.metrics": ConfigRecord(),
                **theirs,
            }
        )
        packed = to_bytes(ours)
        if len(packed) > LONGEST_VALUE and kind == MessageType.TRAIN:
            array = Array(dtype="", shape=(), stype=PREFIX, data=packed)
            content["fitres.parameters"], packed = ArrayRecord({"0": array}), b""
        content.config_records[f"{name}.metrics"][PREFIX] = packed
        return content

    def check_failure(self, error: Exception) -> None:
        if isinstance(error, KeyError) and error.args in (("arrays",), ("config",)):
            raise InputError(
                "The ClientApp has @app.train(), from Flower's Message API, which LegacyFJDGD "
                "does not speak. In server_app.py, call FJDGD(...).start(grid, ...) instead."
            )
        _check_proximal_mu(error)


class LegacyBeside(LegacyApi):
    """A message in Flower's older format, with this package's records left unpacked.

    `fjdgd run` and `fjdgd compare` intercept whole Flower messages, which have room for records.
    """

    def __init__(self, content: RecordDict) -> None:
        self.config, self.ours = dict(_legacy_config(content)), own_records(content)

    reply = MessageApi.reply


LONGEST_VALUE = 2**20
INSTRUCTIONS = ("fitins.", "evaluateins.")


def dialect_of(content: RecordDict) -> MessageApi | None:
    """Return the format of a Flower message, or None if it comes from another strategy."""
    if PREFIX in content:
        return LegacyBeside(content) if is_legacy(content) else MessageApi(content)
    return LegacyApi(content) if PREFIX in _legacy_config(content) else None


def own_records_in(reply: RecordDict) -> tuple[RecordDict, RecordDict]:
    """Split a reply of either API into this package's records and the app's."""
    name = next(
        (k for k in reply.config_records if PREFIX in reply[k] and k.endswith(".metrics")), ""
    )
    if not name:
        return own_records(reply), apps_records(reply)
    theirs = copy_of(reply)
    packed = cast(bytes, theirs.config_records[name].pop(PREFIX))
    ours = from_bytes(packed or theirs.array_records.pop("fitres.parameters")["0"].data)
    is_blank = not theirs[name.replace("metrics", "num_examples")]["num_examples"]
    return ours, RecordDict() if is_blank and not theirs[name] else theirs


def _check_proximal_mu(error: Exception) -> None:
    if isinstance(error, KeyError) and error.args in (("proximal-mu",), ("proximal_mu",)):
        raise InputError(
            f"The train function reads {error} from its config, as under FedProx. Give the "
            "strategy proximal_mu=, as FedProx had it."
        )


def is_legacy(content: RecordDict) -> bool:
    return any(key.startswith(INSTRUCTIONS) for key in content)


def model_key(content: RecordDict, usual: str) -> str | None:
    """Return the name of the record that holds the model: the usual one, or else the only one."""
    keys = [key for key, record in content.items() if isinstance(record, ArrayRecord)]
    return usual if usual in keys else keys[0] if len(keys) == 1 else None


def _legacy_config(content: RecordDict) -> ConfigRecord:
    found = (content.config_records.get(f"{name}config") for name in INSTRUCTIONS)
    return next(filter(None, found), ConfigRecord())
