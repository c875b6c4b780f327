import contextlib
import json
import random
import signal
import socket
import subprocess
import time
import urllib.error

import pytest

from tests.support.captures import clip, flow
from tests.support.hosts import two_hosts
from tests.support.peers import RTPMEND, program
from tests.support.ports import free_port
from tests.support.processes import Process, finish_when_drained, rtpmend
from tests.support.receiving import Receiver, clip_indexes, ffmpeg_playing, send, write_annex_b
from tests.support.waiting import PATIENCE, wait_for
from wire import rtcp, rtp

ALL = list(range(30))
ANY_HTTP, NO_HTTP = ("--http", "127.0.0.1:0"), ("--http", "off")


def run(*command):
    subprocess.run([*map(str, command)], check=True, timeout=60, stdout=subprocess.DEVNULL)


def test_ffmpeg_with_its_own_sdp_file(tmp_path):
    ffmpeg = [*ffmpeg_playing(write_annex_b(tmp_path)), "-f", "rtp", "-sdp_file", tmp_path / "s.sdp"]
    url = f"rtp://127.0.0.1:{free_port()}"
    run(*ffmpeg, "-frames", 1, url)
    with Receiver("--input", tmp_path / "s.sdp", "--output", tmp_path / "out.yuv", *ANY_HTTP) as receiver:
        assert receiver.get("/readyz") == "ready\n"
        run(*ffmpeg, url)
        assert "30 frames (30 intact)" in receiver.finish(signal.SIGTERM)
    assert clip_indexes(tmp_path / "out.yuv") == ALL


def test_gstreamer_over_ipv6(tmp_path):
    run(*ffmpeg_playing(write_annex_b(tmp_path), "-readrate", 100), tmp_path / "clip.mkv")
    with Receiver("--input", "udp://[::1]:0", "--output", tmp_path / "out.yuv", "--frames", 30, *NO_HTTP) as receiver:
        steps = f"filesrc location={tmp_path}/clip.mkv ! matroskademux ! h264parse ! rtph264pay mtu=400"
        steps += f" aggregate-mode=zero-latency config-interval=-1 ! udpsink host=::1 port={receiver.port()}"
        run(program("gst-launch-1.0"), "-q", *steps.split())
        receiver.finish()
    assert clip_indexes(tmp_path / "out.yuv") == ALL


def test_the_totals_end_with_the_last_frame_asked_for(tmp_path):
    with Receiver("--input", "udp://127.0.0.1:0", "--report", tmp_path / "r.json", "--frames", 3, *NO_HTTP) as receiver:
        send([(datagram._replace(arrival=0), target) for datagram, target in flow(clip()[0][:8])[:-1]], receiver.port())
        summary = receiver.finish()
    assert "3 frames (3 intact); " in summary and "concealed" not in summary
    report = json.loads((tmp_path / "r.json").read_text())
    assert len(report["frames"]) == sum(report["totals"]["frames"].values()) == 3


def test_only_allowed_addresses_are_heard_and_junk_is_survived(tmp_path):
    flags = "--allow", "127.0.0.0/31", "--output", tmp_path / "out.yuv", "--report", tmp_path / "r.json"
    with Receiver("--input", "udp://127.0.0.1:0", *flags, "--log-format", "json", *ANY_HTTP) as receiver:
        stranger, chance = flow(clip(seed=1)[0][:5]), random.Random(0)
        send(stranger, receiver.port(), source="127.0.0.2")
        junk = [
            (d._replace(payload=chance.randbytes(size)), t)
            for (d, t), size in zip(stranger, (0, 1, 12, 65_507), strict=False)
        ]
        send(junk + flow(clip()[0]), receiver.port())
        wait_for(lambda: receiver.metric("refused_datagrams_total") == len(stranger))
        entries = [json.loads(line) for line in receiver.finish(signal.SIGINT).splitlines()]
    assert sum("127.0.0.2" in entry["message"] for entry in entries) == 1
    assert clip_indexes(tmp_path / "out.yuv") == ALL
    assert len(json.loads((tmp_path / "r.json").read_text())["frames"]) == 30


def test_a_lost_packet_is_asked_for_and_nothing_is_concealed(tmp_path):
    flags = "--feedback", "nack", "--latency", "10s", "--output", tmp_path / "out.yuv"
    packets = [datagram.payload for datagram, _ in flow(clip()[0])]
    with (
        Receiver("--input", "udp://127.0.0.1:0", *flags, *ANY_HTTP) as receiver,
        socket.socket(type=socket.SOCK_DGRAM) as udp,
    ):
        udp.connect(("127.0.0.1", receiver.port()))
        udp.settimeout(PATIENCE)
        for packet in packets[:-4] + packets[-3:]:
            udp.send(packet)
        while not (asked := [each for each in rtcp.parse(udp.recv(2000)) if isinstance(each, rtcp.Nack)]):
            pass
        assert asked[0].seqs == (rtp.parse(packets[-4]).seq,)
        udp.send(packets[-4])
        assert receiver.metric("feedback_sent_total", kind="nack") >= 1
        receiver.finish(signal.SIGINT)
        while not isinstance(rtcp.parse(udp.recv(2000))[-1], rtcp.Goodbye):
            pass
    assert clip_indexes(tmp_path / "out.yuv") == ALL


def test_reports_go_to_a_port_of_the_senders_choice():
    with socket.socket(type=socket.SOCK_DGRAM) as listener:
        listener.bind(("127.0.0.1", 0))
        listener.settimeout(PATIENCE)
        flags = "--feedback", "reports", "--feedback-to", f"localhost:{listener.getsockname()[1]}"
        with Receiver("--input", "udp://127.0.0.1:0", *flags, *NO_HTTP) as receiver:
            send(flow(clip()[0][:10], ssrc=77), receiver.port())
            assert rtcp.parse(listener.recv(2000))[0].blocks[0].ssrc == 77


def test_playout_is_switched_by_a_reload_and_loses_nothing_at_the_end(tmp_path):
    def configure(playout):
        lines = "http = '127.0.0.1:0'", "input = 'udp://127.0.0.1:0'", f"output = '{tmp_path}/out.yuv'"
        (tmp_path / "c.toml").write_text("\n".join([*lines, f"playout = '{playout}'"]))

    first = flow(clip()[0][:5])
    configure("off")
    with Receiver("--config", tmp_path / "c.toml") as receiver:
        send(first, receiver.port())
        configure("1s")
        receiver.popen.send_signal(signal.SIGHUP)
        wait_for(lambda: receiver.metric("reloads_total", outcome="applied"))
        began = time.monotonic()
        send(flow(clip()[0][:15])[len(first) :], receiver.port())
        assert receiver.finish(signal.SIGTERM).count("listening") == 1
        assert time.monotonic() - began > 1
    assert clip_indexes(tmp_path / "out.yuv") == ALL[:15]


def test_a_reload_touches_only_what_changed(tmp_path):
    def configure(**streams):
        tables = (f"[streams.{name}]\n{settings}\n" for name, settings in streams.items())
        top = f"http = '127.0.0.1:0'\ninput = 'udp://127.0.0.1:0'\noutput = '{tmp_path}/{{stream}}.yuv'\n"
        (tmp_path / "c.toml").write_text(top + "".join(tables))

    def reload(outcome, count):
        receiver.popen.send_signal(signal.SIGHUP)
        wait_for(lambda: receiver.metric("reloads_total", outcome=outcome) == count)

    first, second = flow(clip()[0][:15]), flow(clip()[0])[len(flow(clip()[0][:15])) :]
    configure(same="", changed="", removed="")
    with Receiver("--config", tmp_path / "c.toml") as receiver, socket.socket(type=socket.SOCK_DGRAM) as taken:
        send(first, receiver.port("same"))
        send(first, receiver.port("changed"))
        configure(same="concel = 'keep'")
        reload("failed", 1)
        assert "nearest known is 'conceal'" in receiver.output
        taken.bind(("127.0.0.1", 0))
        configure(same="", changed=f"input = 'udp://127.0.0.1:{taken.getsockname()[1]}'")
        reload("failed", 2)
        outputs = [f"{tmp_path}/changed.yuv", f"{tmp_path}/changed.jsonl"]
        configure(same="", changed=f"conceal = 'keep'\noutput = {outputs}", added="")
        reload("applied", 1)
        assert [stream["name"] for stream in json.loads(receiver.get("/status"))["streams"]] == [
            "same",
            "changed",
            "added",
        ]
        send(second, receiver.port("same"))
        send(first, receiver.port("changed"))
        send(first, receiver.port("added"))
        assert receiver.finish(signal.SIGTERM).count("[same] listening") == 1
    assert clip_indexes(tmp_path / "same.yuv") == ALL
    assert clip_indexes(tmp_path / "changed.yuv") == ALL[:15] * 2
    assert clip_indexes(tmp_path / "added.yuv") == ALL[:15]
    assert [json.loads(line)["index"] for line in (tmp_path / "changed.jsonl").read_text().splitlines()] == ALL[15:]


def test_the_token_comes_from_the_environment_and_systemd_is_told(tmp_path, monkeypatch):
    monkeypatch.setenv("RTPMEND_HTTP_TOKEN", "open-sesame-0123456789")
    monkeypatch.setenv("NOTIFY_SOCKET", name := f"@{tmp_path.name}-{random.getrandbits(64)}")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind("\0" + name[1:])
        with Receiver("--input", "udp://127.0.0.1:0", *ANY_HTTP) as receiver:
            assert systemd.recv(100, socket.MSG_DONTWAIT) == b"READY=1"
            with pytest.raises(urllib.error.HTTPError, match="401"):
                receiver.get("/status")
            assert receiver.get("/status", {"Authorization": "Bearer open-sesame-0123456789"})
            assert "sesame" not in receiver.finish(signal.SIGINT)


@pytest.fixture(scope="module")
def hosts():
    with two_hosts() as prefixes:
        yield prefixes


def test_a_second_receiver_takes_another_http_port(hosts):
    with (
        Receiver("--input", "udp://:5100", host=hosts[1]) as first,
        Receiver("--input", "udp://:5102", host=hosts[1]) as second,
    ):
        assert "http://127.0.0.1:8080/" in first.output
        assert "port 8080 is in use, so HTTP is on port" in second.output


def test_addresses_and_groups_between_two_hosts(hosts, tmp_path):
    (tmp_path / "nat.sdp").write_text("c=IN IP4 10.9.0.1\nm=video 5012 RTP/AVP 96\n")
    streams = {  # name: (input, where FFmpeg sends)
        "group": ("udp://239.9.0.1:5004", "239.9.0.1:5004"),
        "group6": ("udp://[ff15::9]:5006", "[ff15::9]:5006"),
        "link-local-group": ("udp://[ff12::9]:5020", "[ff12::9]:5020"),
        "raw-group6": ("raw://[ff15::a]:5022", "[ff15::a]:5022"),
        "one-sender": ("udp://10.9.0.1@232.9.0.1:5008", "232.9.0.1:5008"),
        "both-families": ("udp://:5010", "10.9.0.2:5010"),
        "foreign-address-in-sdp": (tmp_path / "nat.sdp", "10.9.0.2:5012"),
        "raw-group": ("raw://239.9.0.2:5014", "239.9.0.2:5014"),
        "raw-both-families": ("raw://:5016", "10.9.0.2:5016"),
        "another-sender": ("udp://10.9.0.7@232.9.0.2:5018", "232.9.0.2:5018"),
    }
    top = "http = 'off'\ninterface = 'e2'\nallow = ['10.9.0.1', 'fd09::/64', 'fe80::/10']\n"
    top += f"output = '{tmp_path}/{{stream}}.yuv'\n"
    tables = (f"[streams.{name}]\ninput = '{source}'\n" for name, (source, _) in streams.items())
    (tmp_path / "c.toml").write_text(top + "".join(tables))
    run(*hosts[0], program("ip"), "route", "replace", "224.0.0.0/4", "dev", "e1")
    run(*hosts[0], program("ip"), "address", "replace", "fe80::1/64", "dev", "e1", "nodad")
    with Receiver("--config", tmp_path / "c.toml", host=hosts[1]) as receiver:
        targets = "|".join(f"[f=rtp]rtp://{target}" for _, target in streams.values())
        run(*hosts[0], *ffmpeg_playing(write_annex_b(tmp_path)), "-map", "0", "-f", "tee", targets)
        receiver.finish(signal.SIGTERM)
    assert {path.stem: clip_indexes(path) for path in tmp_path.glob("*.yuv")} == dict.fromkeys(list(streams)[:-1], ALL)


@pytest.mark.parametrize("address", ["10.9.0.2", "[fd09::2]"])
def test_raw_gets_the_damaged_packets_that_udp_loses(hosts, tmp_path, address):
    tables = f"[streams.raw]\ninput = 'raw://{address}:6000'\n[streams.udp]\ninput = 'udp://{address}:6002'\n"
    (tmp_path / "c.toml").write_text(f"http = 'off'\nrepair = 'off'\nreport = '{tmp_path}/{{stream}}.json'\n{tables}")
    with contextlib.ExitStack() as stack:
        receiver = stack.enter_context(Receiver("--config", tmp_path / "c.toml", host=hosts[1]))
        links = {}
        for port in (6000, 6002):
            flags = f"link --listen 127.0.0.1:{port} --to {address}:{port} --raw --ber 3e-5 --seed 1 --spare-headers"
            links[port] = stack.enter_context(Process(*hosts[0], *RTPMEND, *flags.split()))
            links[port].expect("relaying")
        targets = "[f=rtp]rtp://127.0.0.1:6000|[f=rtp]rtp://127.0.0.1:6002"
        run(*hosts[0], *ffmpeg_playing(write_annex_b(tmp_path)), "-map", "0", "-f", "tee", targets)
        for port, link in links.items():
            finish_when_drained(link, port)
        receiver.finish(signal.SIGTERM)
    raw, udp = (json.loads((tmp_path / f"{name}.json").read_text())["totals"] for name in ("raw", "udp"))
    assert (sum(raw["frames"].values()), raw["packets"]["lost"], udp["packets"]["damaged"]) == (30, 0, 0)
    assert raw["packets"]["damaged"] > 0
    assert raw["packets"]["intact"] == udp["packets"]["intact"] > 0


def test_a_real_capture_of_fragments_on_any_interface(tmp_path):
    capture, targets = tmp_path / "c.pcapng", "[f=rtp]rtp://10.9.0.2:7000|[f=rtp]rtp://[fd09::2]:7000"
    with two_hosts() as (near, far), Process(*far, program("dumpcap"), "-q", "-i", "any", "-w", capture) as dumpcap:
        run(*near, program("ip"), "link", "set", "e1", "mtu", 1280)
        dumpcap.expect("File: ")
        run(*near, *ffmpeg_playing(write_annex_b(tmp_path)), "-map", "0", "-f", "tee", targets)
        wait_for(lambda: capture.read_bytes().count(clip()[0][-1][-1][-8:]) >= 2)
        dumpcap.finish(signal.SIGINT)
    fragments = [program("tshark"), "-n", "-r", capture, "-Y", "ip.flags.mf == 1 or ipv6.fraghdr.more == 1"]
    assert subprocess.run(fragments, capture_output=True, timeout=60).stdout
    for number in (1, 2):
        run(*RTPMEND, "receive", "--input", capture, "--stream", number, "--output", tmp_path / f"{number}.yuv")
        assert clip_indexes(tmp_path / f"{number}.yuv") == ALL


def test_raw_without_the_capability_says_how_to_grant_it(hosts):
    without = program("setpriv"), "--bounding-set=-net_raw"
    with Process(*hosts[0], *without, *RTPMEND, "receive", "--input", "raw://127.0.0.1:5004", *NO_HTTP) as receiver:
        receiver.expect("error: raw:// needs the CAP_NET_RAW .*setcap")
        assert receiver.popen.wait(PATIENCE) == 1


def test_our_sender_answers_keyframe_requests_over_a_lossy_link(tmp_path):
    def later_keyframes():
        return sum(json.loads(line)["keyframe"] for line in (tmp_path / "a.jsonl").read_text().split("\n")[1:-1])

    flags = "--feedback", "pli", "--output", tmp_path / "a.jsonl"
    with Receiver("--input", "udp://127.0.0.1:0", *flags, *NO_HTTP) as receiver:
        relay = f"127.0.0.1:{free_port()}"
        with rtpmend(
            "link", "--listen", relay, "--to", f"127.0.0.1:{receiver.port()}", "--loss", 0.1, "--seed", 1
        ) as link:
            link.expect(relay)
            with rtpmend("send", write_annex_b(tmp_path), "--to", relay, "--loop", "--keyint", 10**6):
                wait_for(later_keyframes)


def test_it_ends_when_the_reader_of_its_only_output_has_gone():
    port = free_port()
    pipeline = f'"$@" receive --input udp://127.0.0.1:{port} --output - --http off | true; exit ${{PIPESTATUS[0]}}'
    with Process("bash", "-c", pipeline, "-", "timeout", PATIENCE, *RTPMEND) as shell:
        shell.expect("ready")
        send(flow(clip()[0]), port)
        assert "the reader of standard output has gone" in shell.finish()
