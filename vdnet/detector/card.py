"""A model file's metadata as a card for people to read."""

from pathlib import Path

import yaml

from vdnet.detector.file import open_model
from vdnet.resources import detector_path

_CAUTION = "Research software, not a medical device. Nothing here is a clinical validation."


def model_card(path: Path) -> str:
    """Describe a model file: its training data and scores first, then what it takes to run it."""
    metadata = dict(open_model(detector_path(path)).metadata)
    title = f"vdnet detector of {metadata.pop('task')}, file format {metadata.pop('format')}"
    card = {**metadata.pop("provenance", {}), **metadata}
    if "training_marks" in card:
        card["training_marks"] = "hashes by which vdnet knows its training recordings (not shown)"
    body = yaml.safe_dump(card, sort_keys=False, allow_unicode=True, width=96)
    return f"{title}\n{_CAUTION}\n\n{body}"
