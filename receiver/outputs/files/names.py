"""An output's file name, with the stream's name, the date and time, and a segment's number put in."""

from __future__ import annotations

import os
import re
import time
from pathlib import Path
from urllib.parse import quote

# strftime's codes, and what each gives. None has a dot or a slash, so a code stays within one part of a path.
_CODES = {
    "Y": "[0-9]{4}",
    "y": "[0-9]{2}",
    "m": "[0-9]{2}",
    "d": "[0-9]{2}",
    "j": "[0-9]{3}",
    "H": "[0-9]{2}",
    "M": "[0-9]{2}",
    "S": "[0-9]{2}",
    "F": "[0-9]{4}-[0-9]{2}-[0-9]{2}",
    "T": "[0-9]{2}:[0-9]{2}:[0-9]{2}",
    "a": r"\w+",
    "b": r"\w+",
    "z": "[-+][0-9]{4}",
    "Z": r"[-+\w]+",
    "s": "[0-9]+",
}
# Two hexadecimal digits after the % are percent-encoding, as in %F0 or %d0.
_CODE = re.compile(rf"%%|%(?![0-9A-Fa-f]{{2}})[{''.join(_CODES)}]")
_STREAM = "{stream}"
_TOKEN = re.compile(f"({_CODE.pattern}|{re.escape(_STREAM)})")
_NUMBER = "(?:-([0-9]{5,18}))?"
_LAST_TIME = 253_402_000_000  # late in the year 9999; a capture's clock can say anything


def escaped_name(stream: str) -> str:
    """So that it stays one part of a path or URL."""
    escaped = quote(stream, safe="")
    return "%2E" + escaped[1:] if escaped.startswith(".") else escaped


def _has_pattern(text: str) -> bool:
    """One code that runs into a word, as in `a%done`, is not meant as one. Nor are percentages: `5%drop-2%jitter`."""
    codes = [code for code in _CODE.finditer(text) if code[0] != "%%"]
    if all(text[: code.start()][-1:].isdigit() and text[code.end() :][:1].isalpha() for code in codes):
        return False
    return len(codes) > 1 or any(not text[code.end() : code.end() + 1].isalnum() for code in codes)


class FileName:
    """`root` is the folder that holds all of the output's files: in it, or in folders that are named by the time."""

    def __init__(self, spec: str, stream: str) -> None:
        self._stream = escaped_name(stream)
        *folders, name = Path(spec).parts or (spec,)
        self.root = Path()
        while folders and self._is_fixed(folders[0]):
            self.root /= folders.pop(0).replace(_STREAM, self._stream)
        self.template = "/".join([*folders, name])  # below the root
        self.is_pattern = _has_pattern(self.template)
        if not self.is_pattern:
            self.root = self.root.joinpath(*(folder.replace(_STREAM, self._stream) for folder in folders))
            self.template = name
        self._suffix = Path(name).suffix
        self._parts = self.template.removesuffix(self._suffix).split("/")

    def _is_fixed(self, folder: str) -> bool:
        return not _CODE.search(folder) or os.path.isdir(self.root / folder.replace(_STREAM, self._stream))  # noqa: PTH112

    def path(self, time_of_day: float | None = None, number: int = 0) -> Path:
        """In local time, which is the present if there is no other. Number 0 is left out."""
        is_known = time_of_day is not None and 0 <= time_of_day < _LAST_TIME
        moment = time.localtime(time_of_day if is_known else None)
        stem = "/".join(_TOKEN.sub(lambda token: self._text(token[0], moment), part) for part in self._parts)
        return self.root / (f"{stem}-{number:05d}{self._suffix}" if number else stem + self._suffix)

    def _text(self, token: str, moment: time.struct_time) -> str:
        if token == _STREAM:
            return self._stream
        return time.strftime(token, moment) if self.is_pattern else token

    def highest_number(self, time_of_day: float) -> int:
        """Among the files whose names have this time; 0 if only the one without a number is there, and -1 if none."""
        path = self.path(time_of_day)
        name = re.compile(re.escape(path.name.removesuffix(self._suffix)) + _NUMBER + re.escape(self._suffix))
        try:
            names = os.listdir(path.parent)  # noqa: PTH208 (there may be very many)
        except FileNotFoundError:
            return -1
        return max((int(match[1] or 0) for match in map(name.fullmatch, names) if match), default=-1)

    def expressions(self) -> list[re.Pattern[str]]:
        """What each folder below the root, and then the file, may be called at any time."""
        *folders, stem = ("".join(map(self._expression, _TOKEN.split(part))) for part in self._parts)
        return [re.compile(each) for each in (*folders, stem + _NUMBER + re.escape(self._suffix))]

    def _expression(self, piece: str) -> str:
        if self.is_pattern and _CODE.fullmatch(piece):
            return _CODES.get(piece[1], "%")
        return re.escape(self._stream if piece == _STREAM else piece)
