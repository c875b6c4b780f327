"""Captures with a date, played in this process as `rtpmend receive` plays them."""

from unittest import mock

from receiver.daemon import config
from receiver.daemon.file_run import FileRun
from tests.support import captures, rtp
from wire import rtcp
from wire.datagram import Datagram

DAY = 1_700_000_000


def video_flow(packets, start=DAY):
    return [(each._replace(arrival=start + each.arrival), captures.TARGET) for each in rtp.datagrams(packets)]


def sender_report(ssrc, timestamp, unix_seconds, arrival, target=captures.TARGET):
    report = rtcp.SenderReport(ssrc, rtcp.ntp_time(unix_seconds), timestamp, 0, 0)
    return Datagram(rtcp.build(report), arrival, source=captures.SENDER), target


def receive(folder, flows, outputs, **flags):
    receive_file(captures.write(folder / "in.pcap", *flows), outputs, **flags)


def receive_file(path, outputs, **flags):
    loaded = config.load({"input": str(path), "output": list(map(str, outputs)), **flags}, {})
    with mock.patch("signal.signal"), mock.patch("gc.freeze"):
        FileRun(loaded, loaded.file_stream).run()
