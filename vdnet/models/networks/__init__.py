"""All that imports torch. This file says where networks train, and who hears how they do.

Torch is large and slow to import, so neither this file nor `base` imports it until it is needed.
Predictions and exported files always use the CPU.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Literal

from vdnet.errors import VdnetError

Device = Literal["auto", "cpu", "cuda", "mps"]

_request: ContextVar[tuple[Device, int]] = ContextVar("device", default=("auto", 0))
"""The device and the worker's number that `training_on` was given."""
Point = dict[str, float]
"""A point of a learning curve: the `step`, the losses, the learning rate, and what was logged."""
_listener: ContextVar[Callable[[Point], None] | None] = ContextVar("listener", default=None)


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


@contextmanager
def reporting_points(listener: Callable[[Point], None] | None) -> Iterator[None]:
    """Inside this block, give `listener` each point of a learning curve as soon as it is known."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def report_point(point: Point) -> None:
    """Pass a point to the listener, if there is one."""
    if listener := _listener.get():
        listener(point)
