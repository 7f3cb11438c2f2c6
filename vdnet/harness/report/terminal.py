"""Results as tables in the terminal."""

from __future__ import annotations

import io
from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console, RenderableType
from rich.table import Table

from vdnet.harness.report import breakdown, wording
from vdnet.harness.summary import Summary

_WIDTH = 120


def text_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> Table:
    """Make a table in the style of all vdnet's terminal output."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, padding=(0, 1, 0, 0))
    for title in header:
        table.add_column(title, overflow="fold")
    for row in rows:
        table.add_row(*row)
    return table


def _print_models(console: Console, summary: Summary) -> None:
    """Print the comparison table. In a narrow window, the costs get a second table below."""
    header, rows = wording.comparison_table(summary)
    table = text_table(header, rows)
    width = console.measure(table, options=console.options.update_width(1000)).maximum
    first_cost = sum(title not in wording.COST_TITLES for title in header)
    if width <= console.width or first_cost == len(header):
        console.print(table)
    else:
        console.print(text_table(header[:first_cost], (row[:first_cost] for row in rows)), "")
        costs = ((row[0], *row[first_cost:]) for row in rows[: len(summary["models"])])
        console.print(text_table((header[0], *header[first_cost:]), costs))


def _print_comparison(console: Console, summary: Summary) -> None:
    console.print(wording.scope(summary) + "\n", style="bold")
    _print_models(console, summary)
    console.print("\n" + wording.verdict(summary), style="bold")
    if agreement := wording.agreement(summary):
        console.print(agreement)
    for line in wording.warnings(summary):
        console.print(line, style="yellow")
    for line in wording.remarks(summary):
        console.print(line)
    if table := breakdown.against_best_table(summary):
        console.print("", text_table(*table), "", breakdown.against_best_note(summary), sep="\n")
    if table := breakdown.interval_table(summary):
        console.print("\nThe scores with their 95% confidence intervals over patients.\n")
        console.print(text_table(*table))
    if table := breakdown.phase_table(summary):
        console.print("", text_table(*table), "", breakdown.phase_note(summary), sep="\n")
    if table := breakdown.volume_table(summary):
        console.print("\nSensitivity by tidal volume, over all breaths together.\n")
        console.print(text_table(*table))


def show(summary: Summary, console: Console | None = None) -> None:
    """Print the tables and the verdict of a benchmark or an evaluation."""
    if console is None:
        console = Console(markup=False, highlight=False, emoji=False)
        if not console.is_terminal:
            console.width = _WIDTH
    _print_comparison(console, summary)
    if summary.get("by_training_patients"):
        console.print("\nF1 by the number of training patients, on the same test folds.\n")
        console.print(text_table(*breakdown.size_table(summary)))
        console.print(f"\n{breakdown.worth_labelling(summary)}\n", style="bold")
    if summary.get("repeats") == 1:  # With more, these tables are too long for a terminal.
        for name in summary.get("searches", ()):
            console.print(
                f"\nWhat the search of {name} chose among each fold's training patients.\n"
            )
            console.print(text_table(*breakdown.search_table(summary, name)))
    if "external" in summary:
        console.print("\nExternal validation, after training on all patients above.")
        _print_comparison(console, summary["external"])
    terms = wording.terms(summary).items()
    console.print("\n" + " ".join(f"{term}: {meaning}." for term, meaning in terms), style="dim")


def plain_text(*items: RenderableType, width: int = _WIDTH) -> str:
    """Lay out sentences and tables, one under the other, as text without colours."""
    buffer = io.StringIO()
    _plain_console(buffer, width).print(*items, sep="\n")
    return buffer.getvalue()


def _plain_console(buffer: io.StringIO, width: int = _WIDTH) -> Console:
    """Make a console without the colours that a notebook would ask for: a repr must have none."""
    return Console(
        file=buffer, markup=False, emoji=False, color_system=None, width=width, force_jupyter=False
    )


def as_text(summary: Summary) -> str:
    """Return what `show` prints."""
    buffer = io.StringIO()
    show(summary, _plain_console(buffer))
    return buffer.getvalue()
