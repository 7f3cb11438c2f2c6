"""The stress test: detectors on labelled recordings that are disturbed more and more.

- `perturbations`: the kinds of disturbance. A new kind needs an edit of that file alone.
- `artefacts`: real movements and compressions to disturb with, from `--artefacts`.
- `detectors`: the detectors under test, by name.
- `sweep`: runs each detector at each severity, and counts what it gets right.
- `tables`, `summary`, `page`: those counts as tables, as `summary.json`, and for a reader.
- `result`: `StressResult`, and its files.
- `overlay`: whole disturbed datasets, for `vdnet simulate --onto` and for training.

`vdnet.tools.stress.stress` opens the data and calls these in order.
"""
