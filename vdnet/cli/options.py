"""Options that several commands share."""

from collections.abc import Callable
from inspect import Parameter, signature
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Argument, Option

_READING_PANEL = "Reading recordings"
_READING_OPTIONS = (
    ("fs", float | None, None, "HZ", "Sampling rate in Hz, if the file has none."),
    ("channel", str | None, None, "NAME", "Name of the impedance channel."),
    ("co2_channel", str | None, None, "NAME", "Name of the CO2 channel."),
    ("invert", bool, False, "", "Breaths go downward in the file."),
)
"""The name, type, default, metavar and help of the option for each field of `Reading`."""

Overwrite = Annotated[bool, Option("--overwrite", help="Replace what is at --out.")]
Recursive = Annotated[
    bool,
    Option(
        "--recursive",
        help="Search a folder's subfolders too. In DATA, each subfolder is one patient.",
        rich_help_panel=_READING_PANEL,
    ),
]
Jobs = Annotated[
    int | None, Option("--jobs", metavar="N", min=1, help="Cores to use. Default: all.")
]
Seed = Annotated[
    int | None, Option("--seed", metavar="N", min=0, help="Seed of every random choice.")
]
Data = Annotated[
    Path | None,
    Argument(
        metavar="DATA",
        help="A manifest, a folder with dataset.csv, a folder of exports with CO2, BIDMC, or the "
        "Paris folder or its zip. Default: a simulated cohort.",
    ),
]
DetectorFile = Annotated[
    Path | None,
    Option(
        "--model",
        metavar="FILE.onnx",
        help="A detector file, `shipped-unet` (the default) or `shipped`.",
    ),
]
ConfigName = Annotated[
    str, Option("--config", metavar="NAME|FILE", help="A shipped config or a YAML file.")
]
Assignments = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Change a setting, as in models.cnn.epochs=20."),
]
Offset = Annotated[
    str | None,
    Option(
        "--offset",
        metavar="S|auto",
        help="Seconds to add to the references' times. Default: auto for a flow monitor's log, "
        "else 0.",
        rich_help_panel=_READING_PANEL,
    ),
]
MinVolume = Annotated[
    float | None,
    Option(
        "--min-volume", metavar="ML", min=0, help="Do not score breaths of a smaller tidal volume."
    ),
]
Device = Annotated[
    Literal["auto", "cpu", "cuda", "mps"] | None,
    Option(
        "--device",
        metavar="auto|cpu|cuda|mps",
        help="Where networks train. Default: the config's, or a GPU if there is one.",
    ),
]
Folds = Annotated[int | None, Option("--folds", metavar="N", help="Number of patient-wise folds.")]
Repeats = Annotated[
    int | None, Option("--repeats", metavar="N", help="Times to repeat with new folds.")
]
ModelOut = Annotated[Path, Option("--out", metavar="FILE.onnx", help="The file to write.")]
CsvOut = Annotated[
    Path | None, Option("--out", metavar="FILE", help="Write there, not to standard output.")
]
Delay = Annotated[str, Option(metavar="S|auto", help="Seconds by which the CO2 is late.")]
CapnogramRule = Annotated[
    str, Option(metavar="adaptive|paper", help="How to find breaths in CO2. `paper` is 3 mmHg.")
]
Artefacts = Annotated[
    list[Path] | None,
    Option(
        "--artefacts",
        metavar="DIR",
        help="Take movements and compressions from these unlabelled recordings. Can be repeated.",
    ),
]


def with_reading_options(command: Callable[..., None]) -> Callable[..., None]:
    """Replace `**reading` in a command's signature by the options that say how to read a file.

    Typer builds a command's options from its signature. The values arrive in `reading`.
    """
    declared = signature(command, eval_str=True)
    parameters = [each for each in declared.parameters.values() if each.name != "reading"]
    if "reading" in declared.parameters:
        for name, kind, default, metavar, text in _READING_OPTIONS:
            flag = f"--{name.replace('_', '-')}"
            option = Option(flag, metavar=metavar, help=text, rich_help_panel=_READING_PANEL)
            hint: Any = Annotated[kind, option]
            parameters.append(
                Parameter(name, Parameter.KEYWORD_ONLY, default=default, annotation=hint)
            )
            command.__annotations__[name] = hint
    command.__signature__ = declared.replace(parameters=parameters)  # type: ignore[attr-defined]
    return command
