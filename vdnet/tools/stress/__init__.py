"""The stress test: detectors on labelled recordings that are disturbed more and more.

- `stress`: `vdnet.stress`, which runs the steps in order, and its result. Start here.
- `perturbations`: the kinds of disturbance. A new kind needs an edit of that file alone.
- `sweep`: runs each detector at each severity, and counts what it gets right.
- `tables`, `page`: those counts as tables and as `summary.json`, and for a reader.
- `overlay`: real artefacts to disturb with, and whole disturbed datasets for `simulate --onto`.
"""
