"""Writing results safely.

- `atomic_write`: a file appears whole or not at all.
- `claims`: a job overwrites nothing unasked, never its own input, and no other run's output.
- `text_files`: text, JSON and CSV, in which no cell can become a spreadsheet formula.
- `temporary`: a private folder that is deleted even if the process is killed.
"""

from vdnet.storage.atomic_write import atomic, atomic_folder, write_bytes
from vdnet.storage.claims import claim_file, claim_folder, is_empty, refuse_inputs, refuse_overwrite
from vdnet.storage.locks import Busy
from vdnet.storage.temporary import TemporaryFolder
from vdnet.storage.text_files import (
    as_json_types,
    csv_text,
    protect_text,
    unprotect_text,
    without_paths,
    write_csv,
    write_frame,
    write_json,
    write_text,
)

__all__ = [
    "Busy",
    "TemporaryFolder",
    "as_json_types",
    "atomic",
    "atomic_folder",
    "claim_file",
    "claim_folder",
    "csv_text",
    "is_empty",
    "protect_text",
    "refuse_inputs",
    "refuse_overwrite",
    "unprotect_text",
    "without_paths",
    "write_bytes",
    "write_csv",
    "write_frame",
    "write_json",
    "write_text",
]
