"""The run folder while a benchmark runs: claiming it, and reusing what earlier runs left."""

from __future__ import annotations

import sys
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from types import TracebackType

from vdnet.harness import run_folder
from vdnet.harness.building import is_user_code
from vdnet.harness.cases.signal_cache import SignalCache
from vdnet.harness.config import config_files
from vdnet.harness.dispatch import ModelPlan
from vdnet.harness.folds import Split
from vdnet.harness.model_code import digest_of
from vdnet.harness.study import StrPath, Study
from vdnet.runtime.claims import Busy, claim_folder
from vdnet.runtime.digests import core_versions, vdnet_digest
from vdnet.runtime.temporary import TemporaryFolder
from vdnet.words import join_first_few

RUNS = Path("runs")


class RunOutput:
    """Where a benchmark writes. Use it as a context manager, and call `open` and then `begin`.

    Args:
        out: The run folder. True picks one under `runs/`, and None keeps nothing.
        overwrite: Whether to start afresh.

    Attributes:
        folder: The run folder. One under `runs/` is known only after `begin`, as it depends on the
            data's content.
        signals: The front end's saved output. What is new waits in a temporary folder for `begin`.
    """

    def __init__(self, out: StrPath | bool | None, overwrite: bool) -> None:
        self.folder = Path(out) if out and out is not True else None
        self.signals = SignalCache()
        self._picks_folder, self._overwrite = out is True, overwrite
        self._claims = ExitStack()
        self._saves_folds = False

    def __enter__(self) -> RunOutput:
        return self

    def __exit__(self, _: object, error: BaseException | None, __: TracebackType | None) -> None:
        if isinstance(error, KeyboardInterrupt) and self._saves_folds:
            how = " without --overwrite" if self._overwrite else ""
            error.add_note(
                f"The finished folds are saved in {self.folder}. "
                f"To resume, repeat the command{how}."
            )
        self._claims.close()

    @property
    def fold_cache(self) -> Path | None:
        """The folder of saved folds, or None if nothing is kept."""
        return self.folder / run_folder.CACHE if self.folder else None

    def open(
        self, studies: Sequence[Study], config: StrPath, plans: Mapping[str, ModelPlan]
    ) -> None:
        """Refuse a folder that is busy or holds an input, and find the saved signals."""
        self._data_name, self._plans = studies[0].source.name, plans
        self._inputs = [
            *(file for study in studies for file in study.files()),
            *(file for file in config_files(config) if not _is_copy_in_run(file)),
            *(file for plan in plans.values() for file in plan.code.inputs()),
        ]
        if self.folder:
            self._claim(self.folder)
            self._open_signals([self.folder])
        elif self._picks_folder:
            self._open_signals(run_folder.numbered_folders(RUNS, self._data_name))

    def begin(self, run: run_folder.Run, splits: list[Split]) -> None:
        """Settle on the folder, and write what is about to run."""
        if self._picks_folder:
            self.folder = self._claim_free_folder(run)
        if not self.folder:
            return
        run_folder.begin(self.folder, run, self._overwrite)
        run_folder.write_folds(self.folder, splits)
        self._announce_changes(self.folder)
        self.signals.move_to(self.folder / run_folder.SIGNALS)
        plans = self._plans.values()
        self._saves_folds = any(not plan.code.known.incomplete_because for plan in plans)

    def _claim(self, folder: Path) -> None:
        # `run_folder.begin` decides later whether what is in the folder may be replaced.
        claim = claim_folder(folder, overwrite=True, inputs=self._inputs, writes=run_folder.WRITES)
        self._claims.enter_context(claim)

    def _claim_free_folder(self, run: run_folder.Run) -> Path:
        folders = run_folder.free_folders(RUNS, self._data_name, run)
        while True:
            with suppress(Busy):
                folder = next(folders)
                self._claim(folder)
                return folder

    def _open_signals(self, earlier_runs: list[Path]) -> None:
        reusable = [] if self._overwrite else earlier_runs
        scratch = self._claims.enter_context(TemporaryFolder())
        built_in = [plan for plan in self._plans.values() if not is_user_code(plan.entry)]
        self.signals = SignalCache(
            [folder / run_folder.SIGNALS for folder in reusable],
            scratch,
            code=digest_of(vdnet_digest(), core_versions()),
            rules={plan.name: digest_of(plan.entry) for plan in built_in},
        )

    def _announce_changes(self, folder: Path) -> None:
        """Tell the user whose code has changed since the last run in this folder."""
        for name, then in run_folder.read_code(folder).items():
            if name not in self._plans:
                continue
            redefined = self._plans[name].code.changed_since(then)
            changes = dict.fromkeys([*redefined, *then.edited_files(), *then.changed_libraries()])
            if changes:
                message = f"The code of '{name}' has changed: {join_first_few(changes)}."
                print(message, file=sys.stderr)


def _is_copy_in_run(config: Path) -> bool:
    """Whether a config is a run folder's copy, which may be written again."""
    return config.name == "config.yaml" and config.with_name("run.json").is_file()
