"""The table of the models that come with vdnet."""

from typing import NamedTuple


class BuiltIn(NamedTuple):
    """A built-in model's class, and how reports describe it.

    Attributes:
        path: The import path of the class, which is imported only when the model is used.
        brief: A few words, for a report's glossary.
        full: The words for a methods section. A `{setting}` is filled in from the config.
    """

    path: str
    brief: str
    full: str


BUILT_IN = {
    "forest": BuiltIn(
        "vdnet.models.forest.Forest",
        "a random forest on measurements of each peak's size and shape",
        "a random forest of {trees} trees on 14 features of each candidate's size and shape, "
        "after Jaureguibeitia et al. (2020)",
    ),
    "cnn": BuiltIn(
        "vdnet.models.cnn.Cnn",
        "a convolutional neural network on the signal around each peak",
        "a one-dimensional convolutional neural network that saw {context_s} s of signal on "
        "each side of the candidate",
    ),
    "risdal-mlp": BuiltIn(
        "vdnet.models.risdal.RisdalMlp",
        "a small neural network that finds the onsets of inspiration and expiration",
        "a neural network with {hidden_units} hidden units that recognised the onsets of "
        "inspiration and expiration from polynomials fitted to {window_s} s of signal, after "
        "Risdal et al. (2005)",
    ),
    "lowpass": BuiltIn(
        "vdnet.models.lowpass.Lowpass",
        "a simple filter and peak finder, with no training",
        "a fixed band-pass filter followed by a peak finder",
    ),
    "emd": BuiltIn(
        "vdnet.models.emd.Emd",
        "a rule on the slow components of an empirical mode decomposition",
        "a rule on the slow components of an empirical mode decomposition, after Alonso et al. "
        "(2014), with thresholds chosen on the training patients",
    ),
    "forest-2020": BuiltIn(
        "vdnet.models.forest.Forest2020",
        "the random forest as it was published in 2020, with its own filters",
        "the random forest of Jaureguibeitia et al. (2020) as published: {trees} trees, "
        "{keep_features} of 14 features kept by recursive elimination in each training fold, and a "
        "majority vote without calibration or validation patients",
    ),
    "boosted": BuiltIn(
        "vdnet.models.boosted.Boosted",
        "gradient-boosted trees on each peak's shape and on the signal around it",
        "gradient boosting of {trees} trees on 14 features of each candidate and on summaries of "
        "25.6 s of signal on each side",
    ),
    "gru": BuiltIn(
        "vdnet.models.gru.Gru",
        "a recurrent neural network on the sequence of peaks",
        "a bidirectional recurrent network of {hidden_units} gated units that read {neighbours} "
        "candidates on each side, after Jaureguibeitia et al. (2023)",
    ),
    "unet": BuiltIn(
        "vdnet.models.unet.Unet",
        "a convolutional neural network that reads the whole signal",
        "a one-dimensional U-Net that gave the probability of a breath at each moment",
    ),
}
DEFAULT_MODELS = ("forest", "cnn", "risdal-mlp", "lowpass", "emd")
"""What a config without `models` runs."""
