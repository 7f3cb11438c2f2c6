"""The models that vdnet compares, each in a file of its name.

- `forest`, `boosted`, `cnn`, `gru` and `risdal` judge candidates, `unet` reads the whole signal,
  and `lowpass` and `emd` are rules. A network's layers are under the same name in `networks`,
  which holds all that imports torch.
- `protocol` says what a model is, and `registry` builds one from its entry in a config.
  `estimator` and `networks.user_network` make models of a user's estimator or torch module.
- `calibration`, `graphs`, `signal_graph` and `starting_weights` turn a fitted model into a graph.
"""
