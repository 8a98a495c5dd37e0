"""The ClientApp."""

from flwr.app import Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp

from lora_app.task import Classifier, load_data

app = ClientApp()


@app.train()
def train(message: Message, context: Context) -> Message:
    classifier, (rows, _) = Classifier(context, message.content["arrays"]), load_data(context)
    loss = classifier.train(rows, float(context.run_config["learning-rate"]))
    metrics = MetricRecord({"loss": loss, "num-examples": len(rows)})
    content = RecordDict({"arrays": classifier.arrays(), "metrics": metrics})
    return Message(content, reply_to=message)


@app.evaluate()
def evaluate(message: Message, context: Context) -> Message:
    classifier, (_, rows) = Classifier(context, message.content["arrays"]), load_data(context)
    metrics = MetricRecord({"accuracy": classifier.accuracy(rows), "num-examples": len(rows)})
    return Message(RecordDict({"metrics": metrics}), reply_to=message)
