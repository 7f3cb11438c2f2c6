"""The three-class onset network of Risdal et al. 2005, as a classifier of candidates."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from vdnet.frontend.inputs import Arrays, Features, Polynomials
from vdnet.models.hyperparameters import RisdalSettings
from vdnet.models.protocol import Classifier, Examples
from vdnet.recording import Floats

if TYPE_CHECKING:
    import onnx


class RisdalMlp(Classifier):
    """The model `risdal-mlp`: a breath is an inspiration onset paired with an expiration onset."""

    uses_validation = True
    _uses_device = True

    def __init__(self, **settings: Any) -> None:
        self.settings = parsed = RisdalSettings.parse(settings, "settings")
        polynomials = Polynomials(window_s=parsed.window_s, time_origin=parsed.time_origin)
        self.inputs = {"polynomials": polynomials, "features": Features()}

    def fit(self, train: Examples, validation: Examples | None, seed: int) -> None:
        from vdnet.models.networks import training
        from vdnet.models.networks.risdal import fit

        with training.one_thread(seed):
            self._network, self.history = fit(self.settings, train, validation)

    def predict(self, inputs: Arrays) -> Floats:
        from vdnet.models.networks import inference

        return inference.predict(self._network, self.inputs, inputs)

    def to_onnx(self) -> onnx.ModelProto:
        from vdnet.models.networks import inference

        return inference.to_onnx(self._network, self.inputs)

    def describe(self) -> dict[str, Any]:
        return self.settings.model_dump(mode="json")

    def diagnose(self, test: Examples) -> dict[str, float]:
        return self._network.onsets.pairwise_aucs(test)
