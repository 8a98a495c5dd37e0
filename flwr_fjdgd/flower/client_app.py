"""The built-in ClientApp, which trains the task that the settings describe."""

import atexit
import gc

from flwr.app import Context, Message
from flwr.clientapp import ClientApp

from flwr_fjdgd.flower.node.auditing import audited
from flwr_fjdgd.flower.node.task_host import TaskHost

app = ClientApp()

# A deployed message has a process of its own, which would spend a second sweeping torch at exit.
atexit.register(gc.freeze)


@app.train()
def train(message: Message, context: Context) -> Message:
    host = TaskHost(message.content, context)
    return audited(lambda: Message(host.serve(), reply_to=message), message, host.audit)
