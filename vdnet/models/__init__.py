"""The models that vdnet compares, and what they share.

- `protocol` says what a model is, and `registry` builds one from its entry in a config.
- `built_in` lists the models that come with vdnet. Each has a file: `forest`, `boosted`, `cnn`,
  `gru`, `risdal`, `unet`, and the rules `lowpass` and `emd`.
- `estimator`, `network`, `signal_network` and `user_network` are the base classes and wrappers for
  scikit-learn estimators and torch modules. The code that imports torch is in `networks`.
- `calibration`, `graphs` and `signal_graph` turn a fitted model into an ONNX graph.
"""
