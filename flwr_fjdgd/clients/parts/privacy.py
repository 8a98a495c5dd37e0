"""Refusing the settings that differential privacy cannot cover, with a reason and a remedy."""

from flwr_fjdgd.clients.parts.catalog import arguments_of, rule_of, users_classes
from flwr_fjdgd.core.privacy.accounting import check_library
from flwr_fjdgd.errors import InputError, listing
from flwr_fjdgd.settings.choices import PARTS, SYNTHETIC
from flwr_fjdgd.settings.model import Settings

CLIP_RANGE = 1e-6, 1e6  # Beyond it, single precision could round the noise away.


def check_privacy(settings: Settings, is_deployed: bool = False) -> None:
    """Refuse settings under which data would reach a message other than through DP-SGD's steps."""
    if settings.bounds and not settings.is_table:
        raise InputError("bounds declares a table's columns. Remove it, or set dataset to a table.")
    if not settings.epsilon:
        return
    rule, flat = rule_of(settings), settings.flat()
    is_chosen = rule.needs_stubbornness and isinstance(settings.stubbornness, str)
    own = next((kind.__name__ for kind in users_classes(settings)), None)
    conflicts = {
        f"{own}, since a class of your own may send anything. Use a built-in one.": own,
        **{
            f"{key}={flat[key]}, through which data could leave without noise. Choose from "
            f"{listing(private, 5)}.": flat[key] not in private
            for key, parts in PARTS.items()
            for private in [[name for name, part in parts.items() if part.is_private]]
        },
        "tie=1, which makes the local model the message. Set a lower tie.": (
            "tie" in arguments_of(type(rule)) and settings.tie == 1
        ),
        "tune=true, which sends clean sums. Remove it.": settings.tune,
        "that clip-norm. Set one from {:g} to {:g}.".format(*CLIP_RANGE): (
            is_deployed and not CLIP_RANGE[0] <= settings.clip_norm <= CLIP_RANGE[1]
        ),
        "subject-column: ε protects a row, not a subject. Give each subject one row.": (
            settings.subject_column
        ),
        "keep-best, which goes by clean scores. Remove it.": settings.keep_best,
        "early-stopping, which goes by clean scores. Remove it.": settings.early_stopping,
        f"stubbornness={flat['stubbornness']}, which goes by the agents' clean scores. Give a "
        "number. Each site can read its own λ curve in its folder.": is_chosen,
        "finetune-rounds=auto, which goes by the agents' clean scores. Give a number.": (
            rule.chooses_rounds
        ),
        "standardize=true on synthetic data, which takes the samples' means. Remove it.": (
            settings.dataset in SYNTHETIC and settings.standardize is True
        ),
        "a table's own means and categories. Declare its columns from what you know beforehand, "
        "as in bounds='age=18:90,ward=east/west,label=ill/well'.": (
            settings.is_table and not settings.bounds
        ),
    }
    for conflict, applies in conflicts.items():
        if applies:
            raise InputError(f"epsilon cannot cover {conflict}")
    check_library()
