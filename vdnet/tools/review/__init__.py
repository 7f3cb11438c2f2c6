"""The case review: the compressions, pauses and breaths of a resuscitation.

- `one_case`: `vdnet.review`, which runs the steps in order. Start here.
- `many_cases`: the same for each recording of a folder or a manifest, and `cases.csv`.
- `result`: the `Review`, and the figures of its `summary.json`. `rates` and `trials` compute some.
- `wording`: those figures in words, and the notes that go with them.
- `page`: the page and the tables.
"""
