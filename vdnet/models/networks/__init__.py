"""The torch side of the networks: settings, training, augmentation, layers and export."""
