from tests.trials.conftest import apps  # noqa: F401
