"""The settings, the counts, and what has been learnt of the link. Unlike a sender's habits, these outlast a sender."""

from __future__ import annotations

from dataclasses import dataclass

from receiver.packets.latency import Latency
from receiver.packets.resends import ResendRequests
from receiver.settings import PipelineSettings
from receiver.stats import Stats


@dataclass(frozen=True)
class Link:
    settings: PipelineSettings
    stats: Stats
    latency: Latency
    resends: ResendRequests
