"""Receive H.264 and H.265 over RTP on bad links and mend the picture. The names below are the whole public API."""

TYPE_CHECKING = False  # type checkers know the name; importing `typing` would delay every command's signal handlers

if TYPE_CHECKING:
    from rtpmend.api import Frame, FrameState, InputError, MacroblockSource, conceal, frames, score, to_rgb

__all__ = ["Frame", "FrameState", "InputError", "MacroblockSource", "conceal", "frames", "score", "to_rgb"]


def _check_packages() -> None:
    """A script's own folder comes first on the path, and receiver.py is a likely name for one that uses us."""
    from importlib.util import find_spec

    for package in ("receiver", "wire"):
        if (found := find_spec(package)) and found.submodule_search_locations is None:
            raise ImportError(f"{found.origin} hides rtpmend's own package {package!r}: give that file another name")


if not TYPE_CHECKING:

    def __getattr__(name):
        """Every command imports this package, and most need none of the API's libraries."""
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        _check_packages()
        from rtpmend import api

        return getattr(api, name)

    def __dir__():
        return sorted([*globals(), *__all__])
