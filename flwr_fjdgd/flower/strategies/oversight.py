"""The hook by which `fjdgd run` and `fjdgd compare` control an app's FJDGD or LegacyFJDGD."""

from typing import TYPE_CHECKING, Protocol

from flwr_fjdgd.settings.model import Settings

if TYPE_CHECKING:
    from flwr_fjdgd.flower.server.app_fleet import AppWorkload


class Overseer(Protocol):
    def settings_for(self, own: Settings) -> Settings:
        """Return the settings to run with, in place of those that the app gave its strategy."""
        ...

    def adopt(self, workload: "AppWorkload") -> None:
        """Take over a run that is about to open. The overseer writes its folder."""
        ...


overseer: Overseer | None = None  # A process runs one ServerApp.
