"""The three-class onset network of Risdal et al. 2005, as a classifier of candidates.

Its layers and their training are in `networks/risdal.py`.
"""

from typing import Any

from pydantic import Field

from vdnet.frontend.inputs import Features, Polynomials
from vdnet.frontend.polynomials import WINDOW_S, Origin
from vdnet.models.networks.base import TorchClassifier
from vdnet.models.protocol import Examples
from vdnet.settings import Settings


class RisdalSettings(Settings):
    window_s: float = Field(default=WINDOW_S, ge=0.1, le=10)
    """The paper tries 0.5 to 1.5 s (its Fig. 3)."""
    time_origin: Origin = "start"
    hidden_units: int = Field(default=5, ge=1)
    epochs: int = Field(default=1000, ge=1)
    correlation_limit: float = Field(default=0.9, gt=0, le=1)
    """Of two features that correlate more than this, only one is used."""
    max_windows: int = Field(default=40_000, ge=100)
    """Rprop takes all windows in each step, so more than this are sampled down."""


class RisdalMlp(TorchClassifier):
    """The model `risdal-mlp`: a breath is an inspiration onset paired with an expiration onset."""

    def __init__(self, **settings: Any) -> None:
        self.settings = parsed = RisdalSettings.parse(settings, "settings")
        polynomials = Polynomials(window_s=parsed.window_s, time_origin=parsed.time_origin)
        self.inputs = {"polynomials": polynomials, "features": Features()}

    def fit(self, train: Examples, validation: Examples | None, seed: int) -> None:
        from vdnet.models.networks import inference, risdal

        settings = self.settings.model_dump(exclude={"window_s", "time_origin"})
        with inference.one_thread(seed):
            self._network, fit = risdal.fit(train, validation, **settings)
        self.history, self.training_facts = fit

    def describe(self) -> dict[str, Any]:
        return self.settings.model_dump(mode="json")

    def diagnose(self, test: Examples) -> dict[str, float]:
        return self._network.onsets.pairwise_aucs(test)
