"""Reports of datagrams, made in this process as `rtpmend receive` makes them of a capture."""

import json
import tempfile
from dataclasses import replace
from pathlib import Path

from receiver.daemon import config
from receiver.daemon.report import Report
from receiver.daemon.totals import Totals
from receiver.diagnosis.advice import Setup
from receiver.diagnosis.diagnosis import Diagnosis, Surroundings
from receiver.inputs.locations import FileSource
from receiver.pipeline.offline import Pipeline
from receiver.stats import Stats
from tests.support import h265, rtp

SIZE = (64, 48)
SETUP = Setup(
    latency=0.1, heal=1, max_heal=10, playout=0, max_playout=5, asks_for_resends=False, asks_for_keyframes=False
)


def sent(codec="h264", kind="slices", count=90, keyint=30):
    if codec == "hevc":
        return h265.send(h265.clip(kind, count, (96, 64), f"keyint={keyint}"), h265.fitting(60))
    return rtp.send(rtp.clip(kind, count, SIZE, f"keyint={keyint}"), rtp.fitting(60))


def delayed(packets, is_late, by):
    """By so many pictures."""
    return sorted((p.but(picture=p.picture + by) if is_late(p) else p for p in packets), key=lambda p: p.picture)


def live_diagnosis():
    stats = Stats()
    stats.journal = Diagnosis(Surroundings(stats=stats, locate=lambda seconds: None, is_live=True))
    return stats, stats.journal


def written(datagrams, name="report.json", name_of_input="call.pcap", **settings):
    stream = config.load({"input": "udp://127.0.0.1:0", **settings}, {})
    (stream,) = stream.streams.values()
    stream = replace(stream, input=replace(stream.input, source=FileSource(name_of_input)))
    stats = Stats()
    totals = Totals(stats)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, name)
        report = Report(str(path), stream, Surroundings(stats=stats, locate=lambda seconds: None))
        stats.journal = report.journal

        def on_frame(frame):
            totals.add(frame, is_last=False)
            report.write(frame)

        with Pipeline(stream.input.pipeline, on_frame, stats) as pipeline:
            for each in datagrams:
                pipeline.push_nal(each) if isinstance(each, bytes) else pipeline.push(each)
            pipeline.finish()
        report.finish(totals.as_json(), [])
        return path.read_text()


def report_of(packets, **settings):
    return json.loads(written(rtp.datagrams(packets), **settings))
