"""The case review: the compressions, pauses and breaths of one resuscitation.

- `review_recording`: `vdnet.review`, which runs the steps in order. Start here.
- `compressions/`: finds each compression. `training/` trains and scores its forest.
- `pauses`, `rates`, `trials`, `inflations`: measurements from the times of those events.
- `review`: the result, and the figures of its `summary.json`.
- `headlines`, `notes`, `page/`: those figures in words, the cautions, and the files.
- `manifest`: which recordings to review, and which of their time.
- `phases`: the compressions that a benchmark splits its scores by.
"""
