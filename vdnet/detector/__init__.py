"""A trained model that is ready to run.

`detector` and `live` are the entry points, for a whole recording and for a stream. Both run a
`pipeline`, which `file` reads from disk. `rates` turns its decisions into rates, or into "cannot
tell".
"""
