"""The built-in ClientApp, which trains the task that the settings describe."""

import atexit
import gc

from flwr.app import Context, Message
from flwr.clientapp import ClientApp

from flwr_fjdgd.flower.node.task_host import TaskHost

app = ClientApp()

# A deployed message has a process of its own, which would spend a second sweeping torch at exit.
atexit.register(gc.freeze)


@app.train()
def train(message: Message, context: Context) -> Message:
    return Message(TaskHost(message.content, context).serve(), reply_to=message)
