"""What the demo's page can change: the link, and how rtpmend gets over its damage."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any

from rtpmend.demo.links import LINKS
from sender.link.profiles import Profile
from sender.link.settings import LinkSettings
from wire.errors import InputError

FEC_SHARE = 0.15
MAX_ROUND_TRIP = 1.0  # seconds; the comparison waits that long for a picture
_RATES = ("ber", "burstiness", "loss")


@dataclass(frozen=True)
class Switches:
    repair: bool
    resend: bool
    fec: bool

    @property
    def fec_share(self) -> float:
        return FEC_SHARE if self.fec else 0.0


def checked_change(change: object) -> dict[str, Any]:
    if not isinstance(change, dict):
        raise InputError("the body must be a JSON object")
    kinds: dict[str, tuple[type, ...]] = {"profile": (str,)}
    kinds |= {switch.name: (bool,) for switch in fields(Switches)}
    kinds |= dict.fromkeys((*_RATES, "round_trip"), (int, float))
    for name, value in change.items():
        if name not in kinds:
            raise InputError(f"unknown control {name!r}: use {', '.join(kinds)}")
        if type(value) not in kinds[name] or (name == "profile" and value not in LINKS):
            raise InputError(f"{name} cannot be {value!r}")
    return change


def link_values(settings: LinkSettings) -> dict[str, float]:
    return {name: getattr(settings, name) for name in _RATES} | {"round_trip": 2 * settings.delay}


def with_link_values(profile: Profile, change: dict[str, Any]) -> Profile:
    values = {name: float(change[name]) for name in _RATES if name in change}
    if (round_trip := change.get("round_trip")) is not None:
        if not 0 <= round_trip <= MAX_ROUND_TRIP:
            raise InputError(f"the round trip must be from 0 to {MAX_ROUND_TRIP:g} s, not {round_trip:g} s")
        values["delay"] = round_trip / 2  # the way back has the delay of the way out
    return profile.changed(**values)
