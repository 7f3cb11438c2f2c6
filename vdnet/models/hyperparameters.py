"""The networks' settings, which a config can check without torch."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Literal

from pydantic import Field

from vdnet.errors import VdnetError
from vdnet.frontend.inputs import Trace
from vdnet.frontend.polynomials import WINDOW_S, Origin
from vdnet.settings import Settings

# The device that networks train on. Predictions and exported files always use the CPU.

Device = Literal["auto", "cpu", "cuda", "mps"]

_request: ContextVar[tuple[Device, int]] = ContextVar("device", default=("auto", 0))
"""The device and the worker's number that `training_on` was given."""


def _count(device: Device) -> int:
    """Return how many devices of that kind this process can use."""
    if device == "cpu":
        return 1
    import torch

    if device == "cuda":
        return torch.cuda.device_count() if torch.cuda.is_available() else 0
    return int(torch.backends.mps.is_available())


def resolve_device(device: Device) -> Device:
    """Return the kind of device that a setting stands for. `auto` takes a GPU if there is one."""
    if device != "auto":
        return device
    if _count("cuda"):
        return "cuda"
    return "mps" if _count("mps") else "cpu"


def require_device(device: Device) -> None:
    """Raise an error if this machine has no such device."""
    if device != "auto" and not _count(device):
        raise VdnetError(
            f"torch finds no {device} device on this machine. Use --device cpu, or install a "
            "build of torch that supports your GPU."
        )


def uses_device(model: object) -> bool:
    """Return whether the model trains in the Lightning loop, where the device affects scores."""
    return getattr(model, "_uses_device", False)


@contextmanager
def training_on(device: Device, worker: int = 0) -> Iterator[None]:
    """Train networks on `device` inside this block. `worker` is this process's number, from 0."""
    token = _request.set((device, worker))
    try:
        yield
    finally:
        _request.reset(token)


def current_device() -> tuple[Device, int]:
    """Return the kind and index of the device to train on. Workers get the GPUs in turn."""
    device, worker = _request.get()
    require_device(device)
    kind = resolve_device(device)
    return kind, worker % _count(kind)


class TrainingSettings(Settings):
    """How any network trains."""

    init: str | None = None
    """A detector file whose weights training starts from, or `shipped`."""
    epochs: float = Field(default=16, gt=0)
    min_steps: int = Field(default=500, ge=1)
    """Small datasets get at least this many batches, however few `epochs` would give."""
    batch_size: int = Field(default=256, ge=2)
    learning_rate: float = Field(default=0.006, gt=0)
    weight_decay: float = Field(default=0.05, ge=0)
    loss: Any = None
    """The user's loss function, or its import path. None is binary cross-entropy."""
    augment: bool = True
    stretch: float | None = Field(default=None, ge=0, le=1)
    """How far augmentation changes the tempo: the standard deviation of the factor's logarithm.
    This, `blanking` and `dropout` default to values that fall with the number of patients."""

    def described(self) -> dict[str, Any]:
        """Return the settings as plain data, except for those that may hold the user's objects."""
        objects = {key: value for key, value in self if key in ("loss", "arguments")}
        given = {key: value for key, value in objects.items() if value is not None}
        return self.model_dump(mode="json", exclude=set(objects)) | given


class WindowSettings(TrainingSettings):
    """What a network on windows sees."""

    context_s: float = Field(default=25.6, ge=1, le=120)
    channels: tuple[Trace, ...] = Field(
        default=("waveform", "compressions", "noise", "step"), min_length=1
    )
    blanking: float | None = Field(default=None, ge=0, lt=1)
    """How often training hides a channel other than the waveform."""


class UserNetworkSettings(WindowSettings):
    arguments: dict[str, Any] = Field(default_factory=dict)
    """What the module is built with, after `channels` and `length`."""


class GruSettings(TrainingSettings):
    neighbours: int = Field(default=12, ge=1, le=100)
    """Candidates on each side."""
    hidden_units: int = Field(default=24, ge=1, le=512)
    dropout: float | None = Field(default=None, ge=0, lt=1)


class CnnSettings(WindowSettings):
    width: int = Field(default=16, ge=2, le=512)
    """Filters in the first layer; later layers have twice as many."""
    stride: int = Field(default=4, ge=1, le=16)
    """The stride of the first layer. Doubling it halves the work."""
    neighbours: int = Field(default=0, ge=0, le=100)
    """Candidates on each side whose sequence the network also sees."""
    dropout: float | None = Field(default=None, ge=0, lt=1)


class SignalSettings(TrainingSettings):
    """How a network that reads the whole signal trains.

    A batch holds crops of 96 s, and an epoch as many as the training time would fill.
    """

    epochs: float = Field(default=30, gt=0)
    min_steps: int = Field(default=1000, ge=1)
    batch_size: int = Field(default=16, ge=2)


class UserSignalSettings(SignalSettings):
    arguments: dict[str, Any] = Field(default_factory=dict)
    """What the module is built with, after `channels`."""


class RisdalSettings(Settings):
    window_s: float = Field(default=WINDOW_S, ge=0.1, le=10)
    """The paper tries 0.5 to 1.5 s (its Fig. 3)."""
    time_origin: Origin = "start"
    hidden_units: int = Field(default=5, ge=1)
    epochs: int = Field(default=1000, ge=1)
    correlation_limit: float = Field(default=0.9, gt=0, le=1)
    """Of two features that correlate more than this, only one is used."""
    max_windows: int = Field(default=40_000, ge=100)
    """Rprop takes all windows in each step, so more than this are sampled down."""
