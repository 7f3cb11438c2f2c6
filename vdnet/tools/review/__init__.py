"""The case review: the compressions, pauses and breaths of a resuscitation.

- `one_case`: `vdnet.review`, which runs the steps in order and adds the notes. Start here.
- `many_cases`: the same for each recording of a folder or a manifest, and `cases.csv`.
- `result`: the `Review`, and the figures of its `summary.json`. `rates` and `trials` compute some.
- `headlines`: those figures in words.
- `page`: the page and the tables.
"""
