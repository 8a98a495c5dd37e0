"""A node of an existing app, which hosts one agent."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from flwr.app import ArrayRecord, Context, Message, MessageType, RecordDict
from torch import Tensor

from flwr_fjdgd.apps import state as app_state
from flwr_fjdgd.apps.arrays import Flattener, read_arrays, write_arrays
from flwr_fjdgd.apps.calls import App, AppCalls
from flwr_fjdgd.apps.dialects import MessageApi
from flwr_fjdgd.apps.learner import AppLearner
from flwr_fjdgd.apps.metrics import metrics_in, quality_metrics
from flwr_fjdgd.apps.records import PREFIX, Metrics, Spec, copy_of, to_record
from flwr_fjdgd.apps.rounds import Call, Calls, pack_calls, unpack_calls
from flwr_fjdgd.apps.serialization import from_bytes, to_bytes
from flwr_fjdgd.clients.honest import FJDGDClient
from flwr_fjdgd.clients.node import Node
from flwr_fjdgd.clients.parts.derived import participation_of
from flwr_fjdgd.core.state import rows_of
from flwr_fjdgd.core.updates.stubbornness import candidate_places
from flwr_fjdgd.errors import InputError
from flwr_fjdgd.flower.commands import (
    COPIES,
    EXTREMES,
    IDENTITY,
    MESSAGES,
    MODELS,
    OTHERS_MODEL,
    ROUNDS,
    SETUP,
    START,
    STATE,
    TABLES,
    TRAINED,
    UNBLENDED_MODELS,
    Collect,
    Command,
    Evaluate,
    FineTune,
    Result,
    Save,
    SavedModelPath,
    Score,
    Scores,
    Show,
    Step,
    Train,
    Trained,
)
from flwr_fjdgd.flower.node.app_rounds import EvaluatingCarrier
from flwr_fjdgd.flower.node.best_round import Best, best_in, offer
from flwr_fjdgd.flower.node.host import Host
from flwr_fjdgd.flower.node.limits import TABLE_LIMITS, refuse_budget
from flwr_fjdgd.flower.node.state_dir import mark_as_unresumable
from flwr_fjdgd.links.transport import PeerCarrier
from flwr_fjdgd.notes import log
from flwr_fjdgd.results.arrays import save_model, save_unblended
from flwr_fjdgd.results.checkpoints import Checkpoints
from flwr_fjdgd.settings.description import Trait
from flwr_fjdgd.settings.model import Settings
from flwr_fjdgd.settings.queries import keys_with

UNKNOWN_SPENDING = "cannot know what an app's own training spends"
CONTEXT = "context"  # A checkpoint's key for the app's own state.
FINE_TUNED = (
    f"{PREFIX}.app.fine-tuned"  # Kept until training goes on. A + marks each further candidate.
)


class AppHost(Host):
    """Serves one Flower message on an app's node: trains, evaluates and saves its one agent."""

    learner: AppLearner

    def __init__(
        self,
        message: Message,
        api: MessageApi,
        context: Context,
        app: App,
        whole_app: Callable[[], App | None] = lambda: None,
    ) -> None:
        """Prepare to serve `message`. `whole_app` finds what `app` is one function of, if it is."""
        super().__init__(api.ours, context)
        self.message, self.api, self.app, self._whole_app = message, api, app, whole_app
        self._requests = unpack_calls(api.ours.array_records.get(ROUNDS))
        self._evaluations: Calls = {}
        self.kind = message.metadata.message_type.partition(".")[0]
        self.initial = api.ours.array_records.get(START, ArrayRecord())
        self.apps_reply = RecordDict()
        self._new_spec: Spec | None = None  # The model's arrays, if this message has fixed them.
        message.content.pop(MESSAGES, None)  # So that it is freed once it is read.

    @property
    def calls(self) -> AppCalls:
        kind = self.message.metadata.message_type
        parts = self.message, kind, self.api, self.setup, self.app, self.settings.seed
        is_alone = not self.plan.rule.channels or bool(self.envelope.find(FineTune))
        counts_rounds = bool(self.envelope.find(Train))
        metric = self.envelope.metric or self.settings.metric
        later = {c.round: r for c, r in self._requests.items() if c.kind == MessageType.TRAIN}
        return AppCalls(*parts, self.setup.seeds_calls, counts_rounds, is_alone, metric, later)

    def on_links(self, node: Node, carrier: PeerCarrier) -> PeerCarrier:
        if not self._requests:
            return carrier
        calls = replace(self.calls, app=self._whole_app() or self.app)
        evaluating = EvaluatingCarrier(
            carrier,
            self.learner,
            self._requests,
            lambda kind, content: replace(calls, kind=kind, api=self.api.asking(content)),
            partial(self._evaluate, node),
        )
        self._evaluations = evaluating.replies
        return evaluating

    def keep_models(self, node: Node) -> None:
        self._save_model(node)

    def _evaluate(self, node: Node | None, calls: AppCalls) -> RecordDict:
        arrays, records = self._latest_model(node)
        with app_state.records_replaced(self.context.state, records if node else {}):
            reply = calls.evaluate(
                arrays, self.context, int(self.agents[0]), "round", self.context.state
            )
        if node and self.plan.settings.keep_best:
            self._offer(node, metrics_in(reply, self.setup.weight_key))
        return reply

    def _offer(self, node: Node, numbers: Metrics) -> None:
        """Keep the latest model, which has scored these `numbers`, if it is the best so far."""

        def now() -> Best:
            client, row = self.client_and_row(node)
            model = app_state.join_model(*self._latest_model(node))
            return Best(model, node.round, float(client.stubbornness[row]))

        offer(self.context.state, self.calls.metric_for(numbers), numbers, now)

    @property
    def skips_training(self) -> bool:
        return any(
            isinstance(each, Step) and each.skips_training for each in self.envelope.commands
        )

    @property
    def returns_arrays(self) -> bool:
        return any(
            isinstance(each, Step) and each.returns_arrays for each in self.envelope.commands
        )

    def answer(self) -> Message:
        ours = self.serve()
        return Message(self.api.reply(self.kind, ours, self.apps_reply), reply_to=self.message)

    @contextmanager
    def enforcing_owners_limits(self) -> Iterator[None]:
        refuse_budget(self.context.node_config, self.label, UNKNOWN_SPENDING)
        yield

    def ineffective_config_keys(self) -> set[str]:
        # The app's own code may well read a key such as batch-size or seed.
        generic = {*keys_with(Trait.TASK_ONLY), "seed", "out-dir"}
        return {*Settings().flat()} - generic | {*keys_with(Trait.OWNER_MAY_SET), *TABLE_LIMITS}

    def extras(self) -> dict[str, Tensor]:
        state, others = self.context.state, (SETUP, STATE, IDENTITY, COPIES)
        records = RecordDict({key: record for key, record in state.items() if key not in others})
        return {CONTEXT: torch.from_numpy(np.frombuffer(to_bytes(records), np.uint8).copy())}

    def remove_leftover_files(self, checkpoints: Checkpoints) -> None:
        checkpoints.keep_only_the_last()
        if not self.setup.can_resume:
            mark_as_unresumable(checkpoints.folder, self.context.run_id)

    def build(self, state: Mapping[str, Tensor] | None) -> Node | None:
        """Return the node in its saved state, or a new one if it is to train.

        Otherwise return None: a node that has never trained has only the initial arrays.
        """
        tensors, private = dict(state or {}), self.plan.settings.private_keys
        calls = None if self.skips_training else self.calls
        self.learner = AppLearner(self.context, self.agents, calls)
        self.learner.returns_arrays = self.returns_arrays
        if CONTEXT in tensors:  # Records already in the context win over the checkpoint's.
            saved = from_bytes(tensors.pop(CONTEXT).numpy().tobytes())
            self.context.state.update({**saved, **self.context.state})
        flattener = AppLearner.stored_flattener(self.context.state, private) if tensors else None
        agreed = self.setup.spec and Flattener(self.setup.spec, private).shared_shapes
        if flattener and (not agreed or agreed == flattener.shared_shapes):
            self.learner.restore_layout(flattener)
            node = self.plan.node(self.agents, lambda _: self.learner)
            node.load_state_dict(tensors)
            if self.envelope.setup and not agreed:  # The server was stopped before it learned it.
                self._new_spec = flattener.spec
            return node
        self.context.state.pop(STATE, None)
        return self.begin() if self.envelope.trains else None

    def begin(self) -> Node | None:
        """Create the `Node`, taking the model's keys and shapes from a first training call.

        A node that does not train this round uses the initial arrays. Return None if training
        failed and there are no initial arrays either.
        """
        plan, learner, step = self.plan, self.learner, self.envelope.find(Step)
        round = step.round if step else 1
        if self.envelope.joins_after is not None and (agreed := self.setup.spec):
            learner.join(self.initial, plan.settings.private_keys, agreed, self.calls)
            learner.use(self.calls)
            return plan.node(self.agents, lambda _: learner)
        participation = participation_of(plan.settings, len(plan.names))
        is_absent = participation and participation.absence(round).now[self.agents].any()
        if not (is_absent or self.skips_training):
            is_honest = len(plan.honest_among(self.agents))
            learner.train_once_in_advance(
                self.initial, plan.rule.variables - 1 if is_honest else 0, round
            )
        try:
            learner.begin(self.initial, plan.settings.private_keys, self.setup.spec)
        except InputError:
            raise
        except Exception as error:  # Training failed, and there are no initial arrays either.
            learner.report(error)
            return None
        self._new_spec = learner.flattener.spec
        return plan.node(self.agents, lambda _: learner)

    def obey(self, command: Command, node: Node | None) -> Result | None:
        match command:
            case Evaluate():
                self.apps_reply = self._evaluate(node, self.calls)
            case FineTune():
                if node:
                    self._fine_tune(node)
            case Score():
                return self._score(node, command)
            case Show():
                if self.is_simulated:
                    self.content[MODELS] = self._whole_model(node, command.stubbornness)
            case Collect():
                self._collect(node)
            case Save():
                saved = self._save_model(node)
                super().obey(command, node)
                return saved
            case _:
                return super().obey(command, node)
        return None

    def describe_training(self, node: Node | None, trained: Trained, last: int) -> None:
        learner = self.learner
        for key in [key for key in self.context.state if key.startswith(FINE_TUNED)]:
            del self.context.state[key]
        self._tell_of_problem(learner)
        self.apps_reply = learner.replies.get(last, RecordDict())
        if self.envelope.find(Train):  # One message has lasted many rounds.
            replies = {Call(round, MessageType.TRAIN): r for round, r in learner.replies.items()}
            self.content[ROUNDS] = pack_calls(
                {c: _without_arrays(r) for c, r in {**replies, **self._evaluations}.items()}
            )
        if learner.replies or learner.problem:
            trained.examples = [0 if learner.problem else float(learner.examples[0])]
        if learner.last_trained and self.shares_models(False):
            self.content[TRAINED] = learner.last_trained
        if self._new_spec:  # The server's mean needs the kept values, which were not learned.
            trained.spec, public = self._new_spec, learner.layout.public_keys
            self.content[EXTREMES] = write_arrays(
                {k: v for k, v in learner.kept.items() if k in public}
            )
        trained.has_learned_state = bool(app_state.LearnedRecords.of(learner.context.state).written)

    def _save_model(self, node: Node | None) -> SavedModelPath:
        if self.folder:
            own = f"-{self.agents[0]}" if self.is_simulated else ""  # They share a folder.
            path = self.folder / f"model{own}.safetensors"
            with self.trying_to_write():
                save_model(path, read_arrays(self._whole_model(node)))
                if self.envelope.find(Collect) and not self.is_simulated:
                    save_unblended(self.folder, read_arrays(self._unblended(node)))
                log.info("The personalized model is saved in %s", path)
                return SavedModelPath(model_path=str(path))
        return SavedModelPath()

    def _tell_of_problem(self, learner: AppLearner) -> None:
        """Report a failed training. A deployed node keeps the traceback, which has its paths."""
        self.reply.problem = learner.problem
        self.reply.trace = learner.trace if self.is_simulated else ""

    def _collect(self, node: Node | None) -> None:
        """Add the agent's result tables to the reply, and its model if that may be shared."""
        agent = self.agents[0]
        if node and agent not in self.plan.attackers:
            client, row = self.client_and_row(node)
            edges = torch.from_numpy(client.pipeline.mixer.table()).double()
            best = best_in(self.context.state)
            own = edges.new_tensor(
                [[agent, best.stubbornness if best else client.stubbornness[row], 0]]
            )
            kept = {"best": edges.new_tensor([[agent, best.round]])} if best else {}
            self.content[TABLES] = to_record(
                {"edges": edges[edges[:, 0] == agent], "agents": own} | kept
            )
        if self.plan.settings.collect_models and self.shares_models(False):
            self.content[MODELS] = self._whole_model(node)
            self.content[UNBLENDED_MODELS] = self._unblended(node)

    def _score(self, node: Node | None, command: Score) -> Scores:
        """Return scores on this node's data: of its own model at each λ, then of those enclosed."""
        learner, state, values = self.learner, self.context.state, command.stubbornness
        enclosed, guests = self.received.array_records, []
        for at in range(sum(OTHERS_MODEL in key for key in enclosed)):
            arrays, records = app_state.split_model(enclosed[f"{OTHERS_MODEL}{at}"])
            guests.append(
                learner.score(arrays, self._model(node)[1] if command.lends_state else records)
            )
        scores = [learner.score(*self._model(node, value)) for value in values[1:]]
        if node and values == [None] and self.plan.settings.keep_best:
            self._offer(node, learner.score(*self._latest_model(node))[0])
        if values:  # The first λ is scored last, in case the evaluate function saves its model.
            arrays, records = self._model(node, values[0])
            without = {
                name: learner.score(arrays, {k: r for k, r in records.items() if k != name})[0]
                for name in records
            }
            scores.insert(0, learner.score(arrays, records))
            if without:
                learned, whole = app_state.LearnedRecords.of(state), quality_metrics(scores[0][0])
                learned.needed = frozenset(
                    k for k in without if quality_metrics(without[k]) != whole
                )
                state[app_state.LEARNED] = learned.record()
        return Scores(outcomes=scores + guests)

    def _fine_tune(self, node: Node) -> None:
        """Fine-tune the model on a copy of the state, so that the run can still be continued."""
        scratch = replace(self.context, state=copy_of(self.context.state))
        tuner = AppLearner(scratch, self.agents, self.calls)
        tuner.restore_layout(self.learner.flattener)
        for place, rows in enumerate(node.rule.finish(self._rows(node, None), tuner, node.round)):
            records = app_state.learned_records(scratch.state, 0)
            model = app_state.join_model(tuner.arrays(rows), records)
            self.context.state[FINE_TUNED + "+" * place] = model
        self._tell_of_problem(tuner)
        if app_state.LEARNED in scratch.state:
            self.context.state[app_state.LEARNED] = scratch.state[app_state.LEARNED]

    def client_and_row(self, node: Node) -> tuple[FJDGDClient, int]:
        """Return the client that runs this agent, and the agent's row there."""
        client = next(client for client in node.clients if self.agents[0] in client.agents)
        return client, int(np.searchsorted(client.agents, self.agents[0]))

    def _rows(self, node: Node, stubbornness: float | None) -> Tensor:
        client, row = self.client_and_row(node)
        state, own = rows_of(
            (client.shown(client.state), client.stubbornness), row, len(client.agents)
        )
        weight = own if stubbornness is None else torch.full_like(own, stubbornness)
        if self.learner.has_no_data:  # Its local model is still the untrained start.
            weight = torch.zeros_like(own)
        return client.pipeline.rule.model(state, weight)[:, : self.learner.layout.size]

    def _model(
        self, node: Node | None, stubbornness: float | None = None
    ) -> tuple[ArrayRecord, app_state.Records]:
        """Return the personalized model's arrays, and its records from `context.state`."""
        if stubbornness is None and (best := best_in(self.context.state)):
            return app_state.split_model(best.model)
        return self._latest_model(node, stubbornness)

    def _latest_model(
        self, node: Node | None, stubbornness: float | None = None
    ) -> tuple[ArrayRecord, app_state.Records]:
        state = self.context.state
        if not node:
            return ArrayRecord(dict(self.initial)), app_state.learned_records(state, 0)
        client, row = self.client_and_row(node)
        weight = float(client.stubbornness[row]) if stubbornness is None else stubbornness
        rule = client.pipeline.rule
        if FINE_TUNED in state:
            place = int(candidate_places(weight)[0]) * rule.chooses_rounds
            return app_state.split_model(state.array_records[FINE_TUNED + "+" * place])
        share = 1 if rule.predicts_with_local else weight * rule.blends_afterwards
        records = app_state.learned_records(state, share)
        return self.learner.arrays(self._rows(node, stubbornness)), records

    def _unblended(self, node: Node | None) -> ArrayRecord:
        """Return the shared and the local model in one record, if λ blends two models."""
        ends = {"shared.": 0, "local.": 1} if node and node.rule.blends_afterwards else {}
        models = {prefix: self._whole_model(node, value) for prefix, value in ends.items()}
        return ArrayRecord({p + key: a for p, model in models.items() for key, a in model.items()})

    def _whole_model(self, node: Node | None, stubbornness: float | None = None) -> ArrayRecord:
        arrays, records = self._model(node, stubbornness)
        needed = app_state.LearnedRecords.of(self.context.state).needed
        return app_state.join_model(arrays, {k: r for k, r in records.items() if k in needed})


def _without_arrays(reply: RecordDict) -> RecordDict:
    return RecordDict({k: v for k, v in reply.items() if not isinstance(v, ArrayRecord)})
