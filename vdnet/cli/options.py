"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

_READING = "Reading recordings"

Fs = Annotated[
    float | None,
    Option("--fs", help="Sampling rate in Hz, if the file has none.", rich_help_panel=_READING),
]
Channel = Annotated[
    str | None,
    Option("--channel", help="Name of the impedance channel.", rich_help_panel=_READING),
]
Co2Channel = Annotated[
    str | None,
    Option("--co2-channel", help="Name of the CO2 channel.", rich_help_panel=_READING),
]
Invert = Annotated[
    bool,
    Option("--invert", help="Breaths go downward in the file.", rich_help_panel=_READING),
]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace what is at --out.")]
Jobs = Annotated[int | None, Option("--jobs", min=1, help="Cores to use. Default: all.")]
Seed = Annotated[int | None, Option("--seed", min=0, help="Seed of every random choice.")]
Data = Annotated[
    Path | None,
    Argument(
        help="A manifest, a folder with dataset.csv, a folder of exports with CO2, or BIDMC. "
        "Default: a simulated cohort.",
        show_default=False,
    ),
]
DetectorFile = Annotated[
    Path | None,
    Option("--model", metavar="FILE.onnx", help="A detector file. Default: the shipped detector."),
]
ConfigName = Annotated[
    str, Option("--config", metavar="NAME_OR_FILE", help="A shipped config or a YAML file.")
]
Assignments = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Change a setting, as in models.cnn.epochs=20."),
]
Folds = Annotated[int | None, Option("--folds", help="Number of patient-wise folds.")]
Repeats = Annotated[int | None, Option("--repeats", help="Times to repeat with new folds.")]
ModelOut = Annotated[Path, Option("--out", metavar="FILE.onnx", help="The file to write.")]
CsvOut = Annotated[
    Path | None, Option("--out", metavar="FILE", help="Write there, not to standard output.")
]
