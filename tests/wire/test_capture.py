import contextlib
import gzip
import io
import random
import struct
import subprocess
import zlib

import pytest

from tests.support.peers import program
from wire import ip
from wire.capture.reader import CaptureReader
from wire.capture.template import Template
from wire.capture.writer import PcapWriter
from wire.datagram import Datagram, word_sum
from wire.errors import MalformedError

SOURCE, TARGET = ("192.0.2.1", 4000), ("192.0.2.2", 5004)
PAYLOADS = [random.Random(seed).randbytes(101 + 50 * seed) for seed in range(6)]
PACKETS = [ip.build(payload, SOURCE, TARGET, word_sum(payload)) for payload in PAYLOADS]
SNAP = b"\xaa\xaa\3\0\0\0\x08\0"
IPV4 = b"\x08\0"
ETHERNET = [bytes(12) + IPV4 + packet for packet in PACKETS]


def pcap(link_type, frames, order="<"):
    records = (struct.pack(f"{order}IIII", 100, 1000 * at, len(f), len(f)) + f for at, f in enumerate(frames))
    return struct.pack(f"{order}IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, link_type) + b"".join(records)


def pcapng(link_type, frames, order="<", flags=()):
    def block(kind, body):
        size = struct.pack(f"{order}I", 12 + len(body))
        return struct.pack(f"{order}I", kind) + size + body + size

    blocks = [block(0x0A0D0D0A, struct.pack(f"{order}IHHq", 0x1A2B3C4D, 1, 0, -1))]
    blocks.append(block(1, struct.pack(f"{order}HHI", link_type, 0, 0)))
    for at, frame in enumerate(frames):
        options = struct.pack(f"{order}HHII", 2, 4, flags[at], 0) if flags else b""
        head = struct.pack(f"{order}IIIII", 0, 0, 100_000_000 + 1000 * at, len(frame), len(frame))
        blocks.append(block(6, head + frame + bytes(-len(frame) % 4) + options))
    return b"".join(blocks)


def radiotap(body, control=b"\x88\1", after_addresses=bytes(2), flags=0x10):
    """With a second presence word and a TSFT before the flags, as Linux writes it."""
    frame = control + bytes(22) + after_addresses + body
    header = struct.pack("<BBHII4xQB", 0, 0, 25, 0x80000003, 0, 0, flags)
    return header + frame + zlib.crc32(frame).to_bytes(4, "little") * bool(flags & 0x10)


def a_msdu(packets):
    subframes = [bytes(12) + (8 + len(packet)).to_bytes(2) + SNAP + packet for packet in packets]
    return radiotap(b"".join(each + bytes(-len(each) % 4) for each in subframes), after_addresses=b"\x80\0")


def read(data):
    reader = CaptureReader(io.BufferedReader(io.BytesIO(data)))
    return list(reader), reader.warnings()


def payloads(found):
    return [datagram.payload for datagram, _ in found]


def assert_exact(data):
    found, warnings = read(data)
    assert [(d.payload, d.sent_sum, d.source, d.bad_fcs, target) for d, target in found] == [
        (payload, word_sum(payload), SOURCE, False, TARGET) for payload in PAYLOADS
    ]
    assert not warnings
    return [datagram.arrival for datagram, _ in found]


def prefixed(header):
    return [header + packet for packet in PACKETS]


LINKS = {
    "ethernet": (1, ETHERNET),
    "vlan": (1, prefixed(bytes(12) + b"\x81\0\0\5" + IPV4)),
    "two vlans": (1, prefixed(bytes(12) + b"\x88\xa8\0\1\x81\0\0\5" + IPV4)),
    "pppoe": (1, [bytes(12) + b"\x88\x64\x11\0\0\1" + (2 + len(p)).to_bytes(2) + b"\0\x21" + p for p in PACKETS]),
    "linux cooked": (113, prefixed(bytes(14) + IPV4)),
    "linux cooked v2": (276, prefixed(IPV4 + bytes(18))),
    "raw": (101, PACKETS),
    "bsd loopback": (0, prefixed(b"\2\0\0\0")),
    "802.11": (105, prefixed(b"\x08\1" + bytes(22) + SNAP)),
    "radiotap": (127, [radiotap(SNAP + packet) for packet in PACKETS]),
    "radiotap, padded": (127, [radiotap(SNAP + p, after_addresses=bytes(4), flags=0x20) for p in PACKETS]),
    "radiotap, four addresses": (127, [radiotap(SNAP + p, b"\x88\3", bytes(8)) for p in PACKETS]),
    "radiotap, aggregated": (127, [a_msdu(PACKETS[:3]), a_msdu(PACKETS[3:])]),
}


@pytest.mark.parametrize("name", LINKS)
def test_link_layers(name):
    assert_exact(pcap(*LINKS[name]))


def test_wireshark_reads_the_same_from_every_link_layer(tmp_path):
    """It also shows that sections of one file may differ in link type and byte order."""
    path = tmp_path / "all.pcapng"
    path.write_bytes(b"".join(pcapng(*link, "<>"[at % 2]) for at, link in enumerate(LINKS.values())))
    command = [program("tshark"), "-n", "-r", path, "-T", "fields", "-e", "udp.payload"]
    theirs = subprocess.run(command, capture_output=True, text=True, check=True).stdout.replace(",", " ").split()
    assert payloads(read(path.read_bytes())[0]) == list(map(bytes.fromhex, theirs)) == PAYLOADS * len(LINKS)


@pytest.mark.parametrize("formats", [["nsecpcap"], ["modpcap"], ["pcapng"], ["nsecpcap", "pcapng"]], ids="-".join)
def test_formats_that_editcap_writes(tmp_path, formats):
    data = pcap(1, ETHERNET, ">")
    for file_format in formats:
        (tmp_path / "in").write_bytes(data)
        subprocess.run([program("editcap"), "-F", file_format, tmp_path / "in", tmp_path / "out"], check=True)
        data = (tmp_path / "out").read_bytes()
    times = pytest.approx([100 + at / 1000 for at in range(6)], abs=1e-7)
    assert assert_exact(data) == times
    assert assert_exact(gzip.compress(data)) == times


def test_interfaces_of_different_kinds_and_other_traffic(tmp_path):
    arp, tcp = bytes(12) + b"\x08\6" + bytes(28), ETHERNET[0][:23] + b"\6" + ETHERNET[0][24:]
    (tmp_path / "a").write_bytes(pcap(1, [arp, *ETHERNET[:3], tcp, b""]))
    (tmp_path / "b").write_bytes(pcap(276, LINKS["linux cooked v2"][1][3:]))
    subprocess.run([program("mergecap"), "-a", "-w", "both", "a", "b"], cwd=tmp_path, check=True)
    times = assert_exact((tmp_path / "both").read_bytes())
    assert times == sorted(times)


def test_a_clock_that_steps_back_goes_on_from_where_it_was():
    file = io.BytesIO()
    writer = PcapWriter(file)
    for time in (500, 501, 20, 20.5):
        writer.write(Datagram(b"x", time, 7, ("::1", 1)), ("::2", 2))
    assert read(file.getvalue())[0] == [((b"x", t, 7, ("::1", 1), False), ("::2", 2)) for t in (500, 501, 501, 501.5)]


@pytest.mark.parametrize("data", [pcap(1, ETHERNET), pcapng(1, ETHERNET)], ids=["pcap", "pcapng"])
def test_a_truncated_file_gives_what_it_has(data):
    for cut in (data[:-30], gzip.compress(data, 0)[:-40]):
        found, warnings = read(cut)
        assert (payloads(found), warnings) == (PAYLOADS[:5], ["the capture is truncated after 5 packets"])


def test_a_short_snap_length_is_reported(tmp_path):
    (tmp_path / "in").write_bytes(pcap(1, ETHERNET))
    subprocess.run([program("editcap"), "-s", "242", "in", "out"], cwd=tmp_path, check=True)
    found, (warning,) = read((tmp_path / "out").read_bytes())
    assert [(d.payload, d.bad_fcs) for d, _ in found] == [(each[:200], len(each) > 200) for each in PAYLOADS]
    assert "4 datagrams were cut short" in warning


def test_encrypted_wifi_and_unknown_links_are_named():
    assert "1 Wi-Fi frames are encrypted" in read(pcap(127, [radiotap(bytes(60), b"\x88\x41")]))[1][0]
    assert read(pcap(147, PACKETS)) == ([], ["link type 147 is not supported"])


def flipped(data, bit):
    return data[: bit // 8] + bytes([data[bit // 8] ^ 1 << bit % 8]) + data[bit // 8 + 1 :]


def test_a_bad_fcs_frame_is_placed_whichever_header_bit_is_flipped():
    good, bad = radiotap(SNAP + PACKETS[0]), radiotap(SNAP + PACKETS[1], flags=0x50)
    header_bits = range(8 * 25, 8 * bad.index(PAYLOADS[1]))
    found, _ = read(pcap(127, [good, *(flipped(bad, bit) for bit in header_bits)]))
    assert [(d.payload, d.source, d.bad_fcs, target) for d, target in found[1:]] == [
        (PAYLOADS[1], SOURCE, True, TARGET)
    ] * len(header_bits)


def test_a_bad_fcs_frame_of_unrelated_bytes_is_left_out():
    noise = radiotap(random.Random(9).randbytes(300), flags=0x50)
    assert payloads(read(pcap(127, [radiotap(SNAP + PACKETS[0]), noise]))[0]) == PAYLOADS[:1]


def test_pcapng_flags_a_bad_ethernet_crc():
    found, _ = read(pcapng(1, [ETHERNET[0], flipped(ETHERNET[1], 8 * 33) + b"FCS!"], flags=[1, 1 << 24]))
    assert found[1] == ((PAYLOADS[1], pytest.approx(100.001), word_sum(PAYLOADS[1]), SOURCE, True), TARGET)


@pytest.mark.parametrize("seed", range(4))
def test_damaged_files_are_read_or_refused(seed):
    chance, datagrams = random.Random(seed), 0
    for _ in range(500):
        link_type, frames = chance.choice(list(LINKS.values()))
        data = chance.choice([pcap, pcapng])(link_type, [frame[: chance.randrange(200)] for frame in frames] + frames)
        for _ in range(chance.randrange(30)):
            data = flipped(data, chance.randrange(8 * len(data)))
        with contextlib.suppress(MalformedError):
            datagrams += len(read(data)[0])
    assert datagrams > 1000


def rtp_packet(timestamp, size, marker=False):
    return struct.pack("!BBHII", 0x80, 96 | marker << 7, size, timestamp, 7) + random.Random(size).randbytes(size)


@pytest.mark.parametrize("ends", [(SOURCE, TARGET), (("2001:db8::1", 4000), ("2001:db8::2", 5004))])
def test_a_pictures_packets_come_in_a_run_and_read_as_they_would_singly(ends, monkeypatch):
    payloads = [rtp_packet(at // 5, 100 + at, marker=at == 12) for at in range(20)]
    frames = [ip.build(each, *ends, word_sum(each)) for each in payloads]
    frames[6] += b"padding"
    frames[11] = frames[11][:-9]  # cut by the snap length
    frames.insert(17, ip.build(payloads[16], ends[0], (ends[1][0], 5006), None))
    data = pcap(101, frames)[:-3]  # the file is cut short too

    def reader():
        return CaptureReader(io.BufferedReader(io.BytesIO(data)))

    assert [len(run) for run, _ in reader().runs()] == [1, 1, 3, 5, 1, 1, 1, 2, 2, 1, 2]
    together = list(reader())
    monkeypatch.setattr(Template, "suits", lambda *_: False)
    assert together == list(reader())
