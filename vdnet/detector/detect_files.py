"""`vdnet detect` on files."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from functools import lru_cache
from pathlib import Path

import numpy as np

from vdnet.data.io import find_recordings
from vdnet.data.io.folder import as_folder, no_recordings
from vdnet.data.io.reader import Reading, SignalFile
from vdnet.detector.detection import cannot_tell_spans
from vdnet.detector.detector import Detector, load_detector
from vdnet.detector.live import live_breaths
from vdnet.errors import warn
from vdnet.recording import Floats, covered_s
from vdnet.runtime.progress import track
from vdnet.runtime.workers import Failure, run_tasks

_SERIAL_BYTES = 2_000_000
_SERIAL_FILES = 16
"""A job that is smaller than both of these is done sooner without worker processes."""


def list_files(paths: Sequence[Path], recursive: bool = False) -> dict[Path, str]:
    """List the files that are named and those in the folders named, each with a unique name.

    The name of a file in a subfolder includes it, as `case 7/export.json`.
    """
    files: dict[Path, str] = {}
    for path in map(as_folder, paths):
        if not path.is_dir():
            files[path] = path.name
        elif found := find_recordings(path, recursive):
            files |= {file: file.relative_to(path).as_posix() for file in found}
        else:
            raise no_recordings(path, recursive)
    names = Counter(files.values())
    return {path: name if names[name] == 1 else path.as_posix() for path, name in files.items()}


@lru_cache(maxsize=1)
def _detector(path: Path | None) -> Detector:
    """Open the detector once in each process."""
    return load_detector(path)


def _detect_file(shared: tuple[Path | None, Reading, Path | None, bool], path: Path) -> Floats:
    model, how, plot, live = shared
    recording = SignalFile.open(path, how.fs).impedance(how.channel, how.invert)
    detection = _detector(model).detect(recording)
    unclear_s = covered_s(cannot_tell_spans(detection), recording.start_s, recording.end_s)
    if unclear_s:
        warn(
            f"{recording.name}: for {unclear_s:.0f} s of {recording.duration_s:.0f} s the detector "
            "cannot tell, so few breaths there do not mean apnoea. --plot shows where."
        )
    if plot:
        detection.plot(plot)
    if live:  # The detection above still gives the warnings.
        return live_breaths(_detector(model), recording)
    return np.column_stack(list(detection.columns().values()))


def detect_files(
    files: Sequence[Path],
    model: Path | None,
    how: Reading,
    plot: Path | None,
    jobs: int | None,
    live: bool,
) -> Iterator[tuple[Path, Floats | Failure]]:
    """Give each file's breaths, or the failure that stopped it, in the order of `files`.

    A breath is a row of the columns of `Ventilations`, or with `live` of those of `LiveBreath`.
    """
    _detector.cache_clear()
    _detector(model)  # A bad detector file is one error, not one for each recording.
    size = sum(path.stat().st_size for path in files if path.is_file())
    if size < _SERIAL_BYTES and len(files) < _SERIAL_FILES:
        jobs = 1
    done = run_tasks(_detect_file, (model, how, plot, live), files, jobs=jobs)
    results = dict(track(done, "Detecting", len(files)))
    return ((path, results[index]) for index, path in enumerate(files))
