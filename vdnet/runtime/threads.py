"""Limiting the numerical libraries of this process to one thread."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from threadpoolctl import ThreadpoolController


@contextmanager
def temporary_environment(**values: str | None) -> Iterator[None]:
    """Set environment variables for the block. A value of None removes the variable."""

    def put(wanted: dict[str, str | None]) -> None:
        for name, value in wanted.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value

    before = {name: os.environ.get(name) for name in values}
    put(values)
    try:
        yield
    finally:
        put(before)


@contextmanager
def one_core() -> Iterator[None]:
    """Limit this process to one thread for the block.

    A library that is first imported in the block reads the limit from the environment. Afterwards
    it gets as many threads as the other libraries have.
    """
    pools = ThreadpoolController()
    usual = max((pool["num_threads"] for pool in pools.info()), default=os.cpu_count() or 1)
    torch = sys.modules.get("torch")
    torch_threads = torch.get_num_threads() if torch else usual
    variables = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL")}
    try:
        with temporary_environment(**variables), pools.limit(limits=1):
            if torch:  # Torch's thread count overrules OpenMP's.
                torch.set_num_threads(1)
            yield
    finally:
        loaded_before = {pool["filepath"] for pool in pools.info()}
        pools_now = ThreadpoolController()
        loaded_since = {pool["filepath"] for pool in pools_now.info()} - loaded_before
        pools_now.select(filepath=list(loaded_since)).limit(limits=usual)
        if torch := sys.modules.get("torch"):
            torch.set_num_threads(torch_threads)
