"""Creating messages outside Flower's runtime, through `TaskIdentity`, our one private import."""

from flwr.app import Message, MessageType, RecordDict

RUN_ID = SERVER_ID = 1


def can_make_messages() -> bool:
    """Set this process's Flower run identity, and return whether messages can now be created."""
    try:
        from flwr.supercore.task_identity import TaskIdentity

        TaskIdentity.run_id, TaskIdentity.node_id, TaskIdentity.task_id = RUN_ID, SERVER_ID, 1
    except ImportError:  # Older releases of Flower make messages without it.
        pass
    try:
        Message(RecordDict(), SERVER_ID, MessageType.TRAIN)
    except Exception:  # A later release may need something else.
        return False
    return True
