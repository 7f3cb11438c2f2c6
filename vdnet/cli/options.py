"""Options that several commands share."""

from collections.abc import Callable
from inspect import Parameter, signature
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Argument, Option

READING = (
    ("fs", float | None, None, "HZ", "Sampling rate in Hz, if the file has none."),
    ("channel", str | None, None, "NAME", "Name of the impedance channel."),
    ("co2_channel", str | None, None, "NAME", "Name of the CO2 channel."),
    ("invert", bool, False, "", "Breaths go downward in the file."),
)
"""The fields of `Reading`, as the options of every command that takes `**reading`."""
Overwrite = Annotated[bool, Option("--overwrite", help="Replace what is at --out.")]
Recursive = Annotated[
    bool,
    Option(
        "--recursive",
        help="Search a folder's subfolders too. In DATA, each subfolder is one patient.",
        rich_help_panel="Reading recordings",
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
        help="A manifest, a folder with dataset.csv, a folder of exports with CO2, BIDMC, or the "
        "Paris folder or its zip. Default: a simulated cohort.",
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
Offset = Annotated[
    str | None,
    Option(
        "--offset",
        metavar="S|auto",
        help="Seconds to add to the references' times. Default: auto for a flow monitor's log, "
        "else 0.",
        rich_help_panel="Reading recordings",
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


def with_reading(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer the options that a command's `**reading` stands for."""
    declared = signature(command, eval_str=True)
    parameters = [each for each in declared.parameters.values() if each.name != "reading"]
    for name, kind, default, metavar, text in READING if "reading" in declared.parameters else ():
        flag = Option(
            f"--{name.replace('_', '-')}",
            metavar=metavar,
            help=text,
            rich_help_panel="Reading recordings",
        )
        hint: Any = Annotated[kind, flag]
        parameters.append(Parameter(name, Parameter.KEYWORD_ONLY, default=default, annotation=hint))
        command.__annotations__[name] = hint
    command.__signature__ = declared.replace(parameters=parameters)  # type: ignore[attr-defined]
    return command
