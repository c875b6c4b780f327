"""x265's parameters, for the same low delay as x264's."""

from __future__ import annotations

import av

from wire.errors import InputError

# With it, a picture's motion vectors depend on those of the picture before. Nothing brings those back once that is
# lost, so the damage would spread even from a perfect concealment.
_NO_TEMPORAL_VECTORS = {"temporal-mvp": 0}
_ONE_OUT_FOR_EACH_IN = {"bframes": 0, "frame-threads": 1, "rc-lookahead": 0, "lookahead-slices": 0}
_QUIET = {"info": 0, "log-level": "none"}  # it writes straight to standard error
MIN_SIDE = 16


def check(width: int, height: int) -> None:
    if "libx265" not in av.codecs_available:
        raise InputError("this build of PyAV has no x265, which --codec h265 needs")
    if min(width, height) < MIN_SIDE:
        raise InputError(f"x265 cannot encode {width}x{height}: each side needs at least {MIN_SIDE} pixels")


def parameters(threads: int) -> dict[str, object]:
    """Wavefronts let threads share a picture."""
    threading = {"pools": threads, "wpp": 1} if threads > 1 else {"pools": "none", "wpp": 0}
    return {"open-gop": 0, **_NO_TEMPORAL_VECTORS, **_ONE_OUT_FOR_EACH_IN, **_QUIET, **threading}
