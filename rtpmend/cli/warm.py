"""`rtpmend warm`."""

from __future__ import annotations

import importlib
import time

import click

from wire.cache import kernel_cache_folder
from wire.errors import InputError


@click.command("warm")
def command() -> None:
    """Compile the kernels ahead of the first start.

    They are kept in $RTPMEND_CACHE_DIR, or else in ~/.cache/rtpmend. That folder may be read-only afterwards, and the
    installation itself is never written to.
    """
    folder = kernel_cache_folder()
    started = time.monotonic()
    unwritable = InputError(f"cannot write to {folder}; set RTPMEND_CACHE_DIR to a folder that can be written")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        raise unwritable from None
    click.echo(f"Compiling the kernels into {folder}; the first time takes up to a minute.", err=True)
    for module in ("receiver.worker.serve", "sender.slice_groups"):
        importlib.import_module(module)
    from receiver.worker.h264 import self_check
    from wire import jit

    self_check.run()
    if jit.unsaved:
        raise unwritable
    click.echo(f"Ready after {time.monotonic() - started:.1f} s.", err=True)
