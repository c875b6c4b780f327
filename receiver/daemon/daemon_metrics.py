"""The daemon's own metrics, beside those of the streams' pipelines."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

from prometheus_client.core import CounterMetricFamily, Metric
from prometheus_client.registry import Collector

from receiver.daemon.stream import Stream
from receiver.packets.feedback import FeedbackKind


class DaemonCollector(Collector):
    def __init__(self, streams: Mapping[str, Stream], reloads: Mapping[str, int]) -> None:
        self._streams = streams
        self._reloads = reloads

    def collect(self) -> Iterator[Metric]:
        refused = CounterMetricFamily(
            "rtpmend_refused_datagrams_total", "Datagrams from addresses that are not allowed.", labels=["stream"]
        )
        sessions = CounterMetricFamily(
            "rtpmend_rtsp_sessions_total", "RTSP sessions that began to play.", labels=["stream"]
        )
        feedback = CounterMetricFamily(
            "rtpmend_feedback_sent_total",
            "Reports sent, and packets and keyframes asked for.",
            labels=["stream", "kind"],
        )
        missed = CounterMetricFamily(
            "rtpmend_playout_missed_total", "Frames that --playout could not give on time.", labels=["stream", "reason"]
        )
        reloads = CounterMetricFamily("rtpmend_reloads_total", "Reloads of the configuration.", labels=["outcome"])
        for name, stream in self._streams.items():
            refused.add_metric([name], stream.counts.refused)
            sessions.add_metric([name], stream.counts.rtsp_sessions)
            missed.add_metric([name, "late"], stream.pacer.buffer.late_frames)
            missed.add_metric([name, "full"], stream.pacer.buffer.early_frames)
            for kind in FeedbackKind:
                feedback.add_metric([name, kind.value], stream.counts.feedback[kind])
        for outcome, count in self._reloads.items():
            reloads.add_metric([outcome], count)
        yield from (refused, sessions, feedback, missed, reloads)
