"""Measure how long a dataset takes to load from an archive, beside the same files in a folder.

python scripts/measure_archives.py

It fails if an archive takes over 1.5 times as long. The recordings are tiny, so that the cost of
the archive is not hidden by that of reading them.
"""

import shutil
import sys
import tempfile
import time
from pathlib import Path

from vdnet.data.datasets.opening import open_dataset

MAX_RATIO = 1.5
HEADER = "patient,recording,reference\n"


def write_folder(folder: Path, rows: int) -> None:
    folder.mkdir()
    samples = "".join(f"{n / 25},{85 + n % 7}\n" for n in range(20))
    for row in range(rows):
        (folder / f"{row}.csv").write_text(f"time_s,impedance_ohm\n{samples}")
        (folder / f"{row}-breaths.csv").write_text("peak_s\n0.4\n")
    write_manifest(folder / "dataset.csv", "", rows)


def write_manifest(path: Path, prefix: str, rows: int) -> Path:
    lines = (f"{row},{prefix}{row}.csv,{prefix}{row}-breaths.csv\n" for row in range(rows))
    path.write_text(HEADER + "".join(lines))
    return path


def seconds_to_load(data: Path) -> float:
    started = time.process_time()
    for _ in open_dataset(data).cases():
        pass
    return time.process_time() - started


def main() -> None:
    ratios = []
    print("| Rows | Data | CPU seconds | Ratio |\n| --- | --- | --- | --- |")
    for rows in 150, 1500:
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name, "study")
            write_folder(folder, rows)
            next(open_dataset(folder).cases())  # Imports the reader.
            folder_s = seconds_to_load(folder)
            print(f"| {rows} | A folder | {folder_s:.2f} | |")
            for form, suffix in ("zip", "zip"), ("gztar", "tar.gz"):
                whole = Path(shutil.make_archive(f"{name}/whole", form, folder))
                copy = Path(shutil.copy(whole, f"{name}/parts.{suffix}"))
                beside = write_manifest(Path(name, "list.csv"), f"{copy.name}/", rows)
                for what, data in ("with its manifest", whole), ("named in each row", beside):
                    ratios.append((taken_s := seconds_to_load(data)) / folder_s)
                    print(f"| {rows} | A {suffix} {what} | {taken_s:.2f} | {ratios[-1]:.2f} |")
    sys.exit(max(ratios) > MAX_RATIO)


if __name__ == "__main__":
    main()
