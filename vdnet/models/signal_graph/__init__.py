"""The fixed steps around a signal network, each written once, as ONNX.

`channels` leads from raw samples to the network's input, and `peaks` from its logits to breaths.
Training runs these same graphs, and `complete` joins them with a trained network.
"""
