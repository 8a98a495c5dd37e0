"""A summary in words, for the terminal and the report alike."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from flwr_fjdgd.errors import listing
from flwr_fjdgd.settings.choices import ALGORITHMS

GAINS, LOSES, CANNOT_TELL, TOO_FEW = "gains", "loses", "cannot tell", "too few rows to tell"
SCOPES = {"local": "own data", "global": "everyone's data"}
ACRONYMS = ("auc", "auroc", "auprc", "rmse", "mse", "mae", "mape", "mcc", "ndcg", "psnr", "ssim")
MOST_JOINED = 8
RARE_CLASS_SHARE = 0.75  # Beside a majority of this share, another class is rare.
USEFUL_AUC = 0.65  # Below it, a model has not just set its threshold badly.


def measure_of(summary: Mapping[str, Any]) -> str:
    """Return the name of the score that a run is judged by."""
    return str(judge_of(summary)["measure"])


def judge_of(summary: Mapping[str, Any]) -> Mapping[str, Any]:
    """Return the metric that judges a run. Only an app's run has a `metric`."""
    usual = {
        "measure": "accuracy" if summary["classes"] else "rmse",
        "is-loss": not summary["classes"],
    }
    return summary.get("metric") or summary.get("metrics", [usual])[0]


def measures_of(summary: Mapping[str, Any]) -> list[str]:
    """Return the names of the scores to show, of which the first judges."""
    return [each["measure"] for each in summary.get("metrics", ())] or [measure_of(summary)]


def is_loss(summary: Mapping[str, Any]) -> bool:
    """Tell whether a lower score is the better one."""
    return bool(judge_of(summary)["is-loss"])


def label_of(key: str) -> str:
    return key.replace("-", " ").replace("rmse", "RMSE").replace("auc", "AUC")


def metric_label(key: str) -> str:
    """Return the name by which a comparison calls a metric: its key, as the app wrote it."""
    return key.upper() if key in ACRONYMS else key


def capitalized(text: str) -> str:
    return text[:1].upper() + text[1:]


def joined(names: Iterable[str], word: str = "and") -> str:
    """Join names for a sentence, cutting a long list short."""
    *first, last = names = list(names)
    if len(names) > MOST_JOINED:
        first, last = first[: MOST_JOINED - 1], f"{len(names) - MOST_JOINED + 1} more"
    return f"{', '.join(first)} {word} {last}" if first else last


def of_sites(note: str, names: Mapping[str, str] | None = None) -> str:
    """Return a run's note in the words of a comparison, which calls each node and agent a site.

    `names` has the sites' own names, by agent. What follows the note's first line is a traceback,
    and stays as it is.
    """
    line, *rest = note.split("\n", 1)
    words = r"(?<![\w'\"/.=-])(?:([Aa])n )?(?:[Nn]ode|[Aa]gent)(?=s?(?![\w\"/=(-]))"
    line = re.sub(
        words, lambda m: f"{m[1]} site" if m[1] else "Site" if m[0].istitle() else "site", line
    )
    own = {repr(agent): name for agent, name in (names or {}).items() if name != agent}
    line = re.sub(r"(?<=[Ss]ite )'[^']*'", lambda m: own.get(m[0], m[0]), line)
    return "\n".join([line, *rest])


def cause_of_missing(summary: Mapping[str, Any], scope: str, agent: str, key: str) -> str:
    """Return why an agent has no score under `key`, on own ("local") or everyone's data."""
    causes = summary.get("missing", {}).get(scope, {}).get(agent, {})
    numbers = summary.get("numbers", {})
    if cause := causes.get(key, causes.get("")):
        return str(cause)
    if agent in summary["attackers"] or agent in summary.get("lost-agents", ()):
        return "it is an attacker" if agent in summary["attackers"] else "its node was lost"
    if "metric" in summary and not numbers:  # An earlier release kept no cause.
        return "its evaluation gave no finite number"
    if not numbers:
        is_tested = agent in summary["test-examples"] or (
            scope == "global" and summary["test-examples"]
        )
        if scope == "global" and not summary["global-samples"]:
            return "the sites keep their rows to themselves"
        return "its score is not finite" if is_tested else "it has no test rows"
    if "metric" not in summary:
        return (
            "its score is not finite"
            if agent in summary["test-examples"]
            else "it has no test rows"
        )
    if agent in numbers[scope]:
        return f"its evaluation gives no {key!r}"
    if scope == "local":
        return "the app does not evaluate on its nodes"
    if numbers["local"]:
        return "its model did not leave its node, as in a deployment or with collect-models=false"
    return "the app gives no score, on its nodes or on its server"


def method_name(algorithm: str, strategy: str) -> str:
    """Return an algorithm's name for use in a sentence. `strategy` names the app's own strategy."""
    names = {"app": f"the app's {strategy.removeprefix('the ')}", "local": "training alone"}
    names |= {"fedavg": "FedAvg", "fedavg-finetune": "fine-tuned FedAvg", "fedper": "FedPer"}
    names |= {"fedmedian": "FedMedian", "fedtrimmedavg": "FedTrimmedAvg", "ditto": "Ditto"}
    return names.get(
        algorithm,
        algorithm.upper() if "dgd" in algorithm and algorithm in ALGORITHMS else algorithm,
    )


def count_seeds(comparison: Mapping[str, Any]) -> int:
    return len({row["seed"] for row in comparison["results"]})


def over_seeds_clause(comparison: Mapping[str, Any]) -> str:
    seeds = count_seeds(comparison)
    return f", as a mean over {seeds} seeds" if seeds > 1 else ""


def margins_note(comparison: Mapping[str, Any]) -> str:
    opening = (
        "A ± gives the 95% interval of a mean over sites. It counts the luck of which sites and "
        "test rows were drawn, by how much the sites disagree"
    )
    if count_seeds(comparison) > 1:
        return f"{opening}, and that of the seeds."
    return f"{opening}. It leaves out the luck of the one seed: add --seeds 3."


def size_of(count: float) -> str:
    """Return a number of bytes as people write it."""
    for unit, size in {"GB": 1e9, "MB": 1e6, "kB": 1e3}.items():
        if count >= size:
            return f"{count / size:,.1f} {unit}"
    return f"{count:.0f} bytes"


def headline_split(summary: Mapping[str, Any]) -> str:
    """Return the split to report: "test", or "train" if there are no test scores."""
    is_tested = any(summary[f"{scope}-test-{measure_of(summary)}"] for scope in ("local", "global"))
    return "test" if is_tested else "train"


def headline_measures(summary: Mapping[str, Any]) -> dict[str, dict[str, float]]:
    if "gains" in summary and headline_split(summary) == "train":
        return {}  # A tuned run's cross-validated gains say more than its training scores.
    split = headline_split(summary)
    keys = (f"{scope}-{split}-{measure}" for measure in measures_of(summary) for scope in SCOPES)
    return {label_of(key): summary[key] for key in keys if summary.get(key)}


def described_groups(groups: Mapping[str, str]) -> str:
    """Return the number of groups and their members, given each agent's group."""
    names = list(dict.fromkeys(groups.values()))
    members = (f"{g} ({listing((a for a in groups if groups[a] == g), 8)})" for g in names[:8])
    return f"{len(names)} groups: {', '.join(members)}" if len(names) > 1 else "one group"


def findings(summary: Mapping[str, Any]) -> list[str]:
    """Return sentences on a run's privacy, scores, attackers, lost messages and estimates."""
    lines = [
        f"{title}: {listing(summary[key])}."
        for key, title in {
            "attackers": "Attackers, left out of the figures",
            "suspects": "Suspects",
            "stopped": "Stopped early",
            "lost-agents": "Lost with their nodes",
        }.items()
        if summary.get(key)
    ]
    if key := judge_of(summary).get("key"):
        way, whose = "lower" if is_loss(summary) else "higher", "the app's " * ("metric" in summary)
        lines.insert(0, f"The models are judged by {whose}{key!r}, where {way} is better.")
        lines += _unscored(summary, key)
    if rounds := summary.get("best-rounds"):
        lines.append(
            f"Each agent keeps the model of its best round, from {min(rounds.values())} to "
            f"{max(rounds.values())}. The scores on own data picked those rounds, so they flatter."
        )
        is_chosen = summary["config"]["stubbornness"] in ("auto", "by-peers")
        if is_chosen and min(rounds.values()) < summary["rounds"]:
            lines.append("Each kept model has the λ of its round, not one chosen at the end.")
    if groups := summary.get("groups"):
        lines.append(f"The agents mixed in {described_groups(groups)}.")
    if success := summary.get("backdoor-success"):
        lines.append(
            f"The backdoor's trigger turns {success['mean']:.1%} of the other classes' samples."
        )
    if invalid := summary["invalid-messages"]:
        lines.append(
            f"{invalid:,} messages were misshapen, not finite or too large, and were left out."
        )
    if ways := [pair["way"] for pair in summary.get("links", ())]:
        lines.append(
            f"Of {len(ways):,} pairs of neighbors, {ways.count('direct'):,} were joined directly "
            f"and {ways.count('hub'):,} through the hub."
        )
    if missed := sum(edge["messages"] for edge in summary["missed"]):
        lines.append(f"{missed:,} messages did not arrive; summary.json says whose.")
    return [*_on_privacy(summary), *_on_scores(summary.get("scores")), *lines, *_estimates(summary)]


def score_table(summary: Mapping[str, Any]) -> tuple[list[str], list[list[str]]] | None:
    """Return the table of the agents' scores on their own rows, beside a constant predictor's.

    Return None for a run without such scores, as in format 1.
    """
    if not (scores := summary.get("scores")):
        return None
    keys = ("all-rows", "constant-all-rows", "site-mean", "constant-site-mean")
    constant = "majority" if summary["classes"] else "a constant"
    rows = [
        [label_of(name), *("" if values[key] is None else shown(values[key], name) for key in keys)]
        for name, values in scores["measures"].items()
    ]
    return [
        f"own {scores['split']} rows",
        "all rows",
        f"{constant}, all rows",
        "mean over agents",
        f"{constant}, over agents",
    ], rows


def plain(value: float, digits: int = 4) -> str:
    """Format a number with thousands separators, and an exponent only if it is tiny or huge."""
    if not math.isfinite(value) or (value and not 1e-6 <= abs(value) < 1e15):
        return f"{value:.{digits}g}"
    places = max(0, digits - 1 - math.floor(math.log10(abs(value)))) if value else 0
    text = f"{value + 0.0:,.{places}f}"
    return text.rstrip("0").rstrip(".") if places else text


def shown(value: float, measure: str) -> str:
    """Format a score with the digits that suit its measure."""
    if "rmse" in measure.lower():
        return plain(value)
    is_far = abs(value) >= 100 or (0 < abs(value) < 0.01 and "accuracy" not in measure)
    return plain(value, 3) if is_far else f"{value:.3f}"


def no_better_than_constant(
    scores: Mapping[str, Any] | None, config: Mapping[str, Any]
) -> str | None:
    """Return a warning if the models do not beat a constant predictor, and otherwise None."""
    if not scores:
        return None
    is_own, has_loss = config["dataset"] == "<samples>", bool(config.get("loss"))
    share = 0.97 if is_own else 1  # A network that has learned nothing comes that close by luck.
    is_beaten = {
        name: None not in (pair := (values["all-rows"], values["constant-all-rows"]))
        and (pair[0] > pair[1] if "accuracy" in name else pair[0] < share * pair[1])
        for name, values in scores["measures"].items()
    }
    cure = f" {_why_unlearned(scores, config)}" if is_own else ""
    if "rmse" in is_beaten:
        doubt = "The models do no better than a constant, the mean."
        return None if is_beaten["rmse"] else doubt + (cure or " Check the features.")
    # A loss that weighs the classes gives up accuracy and calibration on purpose.
    if not is_beaten["balanced-accuracy" if has_loss else "accuracy"]:
        return (
            f"The models' accuracy is no better than a constant's, which always says "
            f"{scores['majority']!r}. Go by the AUC, the log loss and each class's recall.{cure}"
        )
    if not (has_loss or is_beaten["log-loss"]):
        doubt = "The models' log loss is no better than a constant's."
        return f"{doubt} Do not trust their probabilities.{cure}"
    return None


def _why_unlearned(scores: Mapping[str, Any], config: Mapping[str, Any]) -> str:
    missed = [name for name, recall in scores.get("recall", {}).items() if recall == 0]
    opening, measures = "", scores["measures"]
    if missed and measures["accuracy"]["constant-all-rows"] > RARE_CLASS_SHARE:
        opening = f"They never find the rare class {missed[0]!r}"
        if (auc := measures["auc"]["all-rows"]) is None or auc >= USEFUL_AUC:
            return f"{opening}: give a loss that weighs it more."
        opening += f", and their AUC is only {auc:.2f}. A loss that weighs it may not be enough. "
    if config.get("optimizer"):
        return (
            f"{opening}Train longer, try another learning rate or less weight decay, scale the "
            "inputs to about 1, and check that labels match their inputs."
        )
    penalty = "regularization=0 and " * bool(config["regularization"])
    return (
        f"{opening}Plain SGD may be too slow for this model. Try {penalty}a larger step_size, "
        "more rounds, or optimizer=lambda parameters: torch.optim.AdamW(parameters, 1e-3)."
    )


def _unscored(summary: Mapping[str, Any], key: str) -> Iterator[str]:
    everyones = summary.get("missing", {}).get("global", {})
    own = summary.get("missing", {}).get("local", {})
    lacking = {"local": summary.get("unscored-agents") or [a for a in own if key in own[a]]}
    lacking["global"] = [agent for agent in everyones if key in everyones[agent]]
    for scope, agents in lacking.items():
        causes = {agent: cause_of_missing(summary, scope, agent, key) for agent in agents}
        for cause in list(dict.fromkeys(causes.values()))[:MOST_JOINED]:
            group = [agent for agent in causes if causes[agent] == cause]
            sites = list(filter(None, map(summary.get("site-names", {}).get, group)))
            names = listing(group) + (f" ({joined(sites)})" if sites else "")
            yield f"No score on {SCOPES[scope]} for {names}: {cause}."


def _on_privacy(summary: Mapping[str, Any]) -> Iterator[str]:
    if spent := summary.get("privacy"):
        yield (
            f"The messages have spent ε = {spent['epsilon']:.3g} at δ = {spent['delta']:g} of each "
            f"row's privacy, in {spent['steps']:,} steps with a noise multiplier of "
            f"{spent['noise-multiplier']:.3g}. Scores and personal models are not covered."
        )


def _on_scores(scores: Mapping[str, Any] | None) -> Iterator[str]:
    if not scores:
        return
    right = (
        f"{scores['right']:,} of {scores['rows']:,} rows right"
        if "right" in scores
        else f"{scores['rows']:,} rows"
    )
    yield f"{right}; {scores['scored-sites']:,} of {scores['sites']:,} sites scored."
    if recall := [(v, name) for name, v in scores.get("recall", {}).items() if v is not None]:
        lowest = ", ".join(f"{value:.3f} for {name[:40]!r}" for value, name in sorted(recall)[:3])
        yield f"{'Lowest recall' if len(recall) > 3 else 'Recall'}: {lowest}."


def _estimates(summary: Mapping[str, Any]) -> Iterator[str]:
    if nodes := summary.get("global-scored-on"):
        yield f"Global figures are estimated: each model was scored on {nodes} of the nodes."
    is_shown = headline_measures(summary)
    samples = is_shown and (summary["global-samples"] or {}).get(headline_split(summary))
    if samples and samples["final"] < samples["all"]:
        yield (
            f"Global figures are estimated from a fixed sample of {samples['final']:,} "
            f"of the {samples['all']:,} samples."
        )
    has_interim = 0 < summary["config"]["eval-every"] < summary["rounds"]
    if samples and samples["interim"] < samples["final"] and has_interim:
        yield f"Before the last round, global figures use a fixed sample of {samples['interim']:,}."
