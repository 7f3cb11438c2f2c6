"""Training a user's `LightningModule` as Lightning does: the trainer gets the module itself.

vdnet supplies the batches, and those of `training_step`, `validation_step` and
`configure_optimizers` that the module lacks.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from itertools import chain, islice, repeat
from tempfile import TemporaryDirectory
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.loggers import Logger
from torch import Tensor

from vdnet.errors import VdnetError, warn
from vdnet.models.networks.base import TrainingSettings
from vdnet.models.networks.batches import Batch, Batches, split_rows
from vdnet.models.networks.inference import Scaled
from vdnet.models.networks.training import Fit, Progress, Task, adamw, run_trainer
from vdnet.words import class_names

_REFUSED_HOOKS = {
    "_dataloader": "vdnet supplies the batches, so that every model sees the same patients",
    "test_": "vdnet scores the test patients itself, through forward",
    "predict_": "scores and exported files come from forward alone",
    "batch_transfer": "scores and exported files come from forward alone",
    "transfer_batch": "scores and exported files come from forward alone",
    "configure_model": "the layers must exist once __init__ has run",
}
"""A part of the name of each hook that cannot be honoured, with the reason."""
_REPLACED_BY_HOOK = {
    "learning_rate": "configure_optimizers",
    "weight_decay": "configure_optimizers",
    "loss": "training_step",
}


def _defines(kind: type, hook: str) -> bool:
    return getattr(kind, hook) is not getattr(pl.LightningModule, hook)


def check_hooks(kind: type, given: Mapping[str, Any], defaults: Mapping[str, Any]) -> list[str]:
    """Refuse a hook that cannot be honoured. Return the settings that its hooks replace.

    Such a setting must not be among those `given`.
    """
    name = kind.__name__
    if not issubclass(kind, pl.LightningModule):
        raise VdnetError(f"{name} must take its LightningModule from pytorch_lightning.")
    for hook in dir(pl.LightningModule):
        for part, reason in _REFUSED_HOOKS.items():
            if part in hook and _defines(kind, hook):
                raise VdnetError(f"{name}.{hook} cannot be honoured: {reason}. Remove it.")
    replaced = [setting for setting, hook in _REPLACED_BY_HOOK.items() if _defines(kind, hook)]
    for setting in replaced:
        if given.get(setting) is not None:
            problem = f"{setting} has no effect, since {name} has a {_REPLACED_BY_HOOK[setting]}."
            if given[setting] != defaults[setting]:
                raise VdnetError(f"{problem} Leave it out, or pass it under `arguments`.")
            warn(problem)  # The configs in earlier releases' run folders spell out every default.
    return replaced


class _Weights(Tensor):
    """Weights whose use can be seen, since torch gives this class to all that is made from them."""

    def __deepcopy__(self, _: Any) -> Tensor:
        return self.detach().as_subclass(Tensor).clone()  # Callbacks copy the logged losses.


class _Epoch:
    """A data loader: each pass gives the next `length` batches of a source that starts over."""

    def __init__(self, source: Iterable[Any], length: int, feed: Callable[[Any], Batch]) -> None:
        self._batches, self._length = map(feed, chain.from_iterable(repeat(source))), length

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[Batch]:
        return islice(self._batches, self._length)


class _CurveLogger(Logger):
    """Keeps what the module logs, for the learning curve."""

    name, version = "vdnet", 0

    def __init__(self, latest: dict[str, float]) -> None:
        self._latest = latest

    def log_metrics(self, metrics: dict[str, float], step: int | None = None) -> None:
        self._latest.update({name: float(value) for name, value in metrics.items()})

    def log_hyperparams(self, *_: Any, **__: Any) -> None:
        """Do nothing: the run's config has the module's arguments."""


class _Host(Progress):
    """Feeds a user's module, and stands in for the steps that it lacks."""

    saw_weights = False
    """Whether the weights have been seen to enter the loss."""

    def setup(self, trainer: pl.Trainer, *_: Any, **__: Any) -> None:
        for saver in trainer.checkpoint_callbacks:
            if isinstance(saver, ModelCheckpoint) and (saver.dirpath or not saver.monitor):
                raise VdnetError(
                    "In configure_callbacks, a ModelCheckpoint needs a monitor and no dirpath. It "
                    "only picks the weights that a fold keeps, and folds must not share its files."
                )
        # Other callbacks, or another loss, may well have a different idea of the best weights.
        self.keeps_best &= trainer.callbacks == [self]  # type: ignore[attr-defined]

    def on_fit_start(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        if not trainer.optimizers[0].param_groups:
            raise VdnetError("configure_optimizers returns no optimiser, so nothing would train.")
        self.task.to(module.device)

    def on_before_backward(self, _: Any, __: Any, loss: Tensor) -> None:
        self.saw_weights |= isinstance(loss, _Weights)

    def feed(self, batch: Batch, training: bool) -> Batch:
        """Return a batch with the inputs that `forward` takes: augmented, if so, and scaled."""
        inputs, targets, weights = (part.to(self.task.device) for part in batch)
        if training and self.task.augment:
            inputs = self.task.augment(inputs)
        if isinstance(self.task.network, Scaled):
            inputs = self.task.network.scale(inputs, training)
        if training and not self.saw_weights:
            weights = weights.as_subclass(_Weights)
        return [inputs, targets, weights]

    def step(self, module: pl.LightningModule, batch: Batch, name: str) -> Tensor:
        """Return the weighted loss of a batch, and log it under `name`."""
        inputs, targets, weights = batch
        loss = (self.task.loss(module(inputs).reshape(targets.shape), targets) * weights).mean()
        module.log(name, loss, batch_size=len(targets))
        return loss


def run(task: Task, batches: Batches, validation: Batch | None, settings: TrainingSettings) -> Fit:
    """Train the `LightningModule` within a task in whole epochs, and leave it on the CPU."""
    module: Any = task.network.get_submodule("network")
    name, defines = type(module).__name__, partial(_defines, type(module))
    if validation is None and defines("validation_step"):
        raise VdnetError(
            f"{name}.validation_step cannot be honoured, since no patient is left to validate on. "
            "Add patients, or raise validation_share."
        )
    if not module.automatic_optimization and not defines("training_step"):
        raise VdnetError(f"{name} turns automatic_optimization off, so it needs a training_step.")
    length = min(len(batches), max(1, round(batches.per_epoch)))
    epochs = max(round(settings.epochs), math.ceil(settings.min_steps / length))
    host = _Host(task, validation, epochs * length, keeps_best=not defines("training_step"))
    data = [_Epoch(batches, length, partial(host.feed, training=True))]
    optimiser = partial(adamw, settings.learning_rate, settings.weight_decay, epochs * length)
    defaults: dict[str, Any] = {
        "training_step": lambda batch, *_: host.step(module, batch, "train_loss"),
        "configure_optimizers": lambda: optimiser(task.parameters()),
    }
    if validation is not None:
        parts = list(split_rows(validation))
        data.append(_Epoch(parts, len(parts), partial(host.feed, training=False)))
        defaults["validation_step"] = lambda batch, *_: host.step(module, batch, "val_loss")
    supplied = {hook: default for hook, default in defaults.items() if not defines(hook)}
    vars(module).update(supplied)
    trainer = _fit(module, data, epochs, host)
    for hook in supplied:
        delattr(module, hook)
    module.trainer = None
    task.network.cpu().eval()

    history, facts = host.result(trainer)
    if defines("training_step"):
        facts["step"] = "its own training_step"
        del facts["loss"]
    if callbacks := [each for each in trainer.callbacks if each is not host]:  # type: ignore[attr-defined]
        facts["callbacks"] = class_names(callbacks)
    if not host.saw_weights:
        warn(f"{name}.training_step leaves the batch's weights out of its loss. Multiply by them.")
        if isinstance(task.network, Scaled):  # Crops are drawn evenly from the patients anyway.
            facts |= {"patient_weights": "no", "without_weights": "its training_step"}
    return history, facts


def _fit(module: pl.LightningModule, data: list[_Epoch], epochs: int, host: _Host) -> pl.Trainer:
    """Run the trainer, and end on the weights that any `ModelCheckpoint` has picked."""
    with TemporaryDirectory() as folder:
        try:
            trainer = run_trainer(
                module,
                *data,
                max_epochs=epochs,
                callbacks=[host],
                logger=_CurveLogger(host.logged),
                log_every_n_steps=1,
                default_root_dir=folder,
                enable_checkpointing=False,
                enable_progress_bar=False,
                enable_model_summary=False,
            )
        except ValueError as error:
            if "values to unpack" not in str(error):
                raise
            raise VdnetError(f"{error}. A batch is (inputs, targets, weights).") from error
        saver = trainer.checkpoint_callback
        if isinstance(saver, ModelCheckpoint) and saver.best_model_path:
            best = torch.load(saver.best_model_path, "cpu", weights_only=False)
            module.load_state_dict(best["state_dict"])
            host.kept = f"the weights with the best {saver.monitor}"
    return trainer
