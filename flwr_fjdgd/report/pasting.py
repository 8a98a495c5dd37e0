"""The lines that put an advised method into an app."""

import json
from collections.abc import Sequence

from flwr_fjdgd.report.cases import Case, Method
from flwr_fjdgd.settings.description import Trait
from flwr_fjdgd.settings.queries import settings_with


def lines_to_paste(case: Case, advised: Sequence[Method]) -> str:
    """Return the code for the advised methods, or "" if none of them would change the app."""
    advised = advised if case.rival else case.methods  # A lone method is the user's own choice.
    methods = [method for method in advised if method.entries[0].given.get("algorithm") != "app"]
    if not (case.app and methods):
        return ""
    kind = "LegacyFJDGD" if case.app["is-legacy"] else "FJDGD"
    client_fn = "client_fn=client_fn, " if case.app["is-legacy"] else ""
    first, *others = (f"strategy = {kind}({_arguments(case, method)})" for method in methods)
    choices = [f"# For {methods[0].name}:", first] if len(advised) > 1 else [first]
    for method, line in zip(methods[1:], others, strict=True):
        choices += [f"# Or for {method.name}:", f"# {line}"]
    return "\n".join(
        [
            "# In the ClientApp's module, first among its mods:",
            "from flwr_fjdgd import fjdgd_mod",
            f"app = ClientApp({client_fn}mods=[fjdgd_mod])\n",
            f"# In the ServerApp's, for {case.app['strategy']}. Keep those arguments that FedAvg "
            "takes:",
            f"from flwr_fjdgd import {kind}",
            *choices,
        ]
    )


def _arguments(case: Case, method: Method) -> str:
    entry = method.entries[0]
    # "kept" has the settings of an app that already uses our strategy.
    given = entry.summary["app"].get("kept", {}) | dict(entry.given)
    arguments = {"preset": "recommended"} if given.get("algorithm") != "local" else {}
    arguments |= {k: v for k, v in given.items() if k not in settings_with(Trait.TRIAL_ONLY)}
    if given.get("algorithm", "fj-dgd-2") != "fj-dgd-2":
        arguments["algorithm"] = given["algorithm"]
    if case.metric.basis not in ("name", "setting"):
        arguments["metric"] = "+-"[case.metric.is_loss] + case.metric.key
    if "proximal-mu" in case.app:
        arguments["proximal_mu"] = case.app["proximal-mu"]
    written = (f"{k}={json.dumps(v) if isinstance(v, str) else v}" for k, v in arguments.items())
    return ", ".join(each.replace('"<graph>"', "your_graph") for each in written)
