"""Every setting of `rtpmend receive`. A key in the configuration file, its flag and its variable are one option."""

from __future__ import annotations

import shlex
from dataclasses import dataclass

from receiver.daemon import plugins, values
from receiver.inputs.rtsp.tls import Trust, read_trust
from receiver.outputs.specs import check_spec
from receiver.packets.feedback import FeedbackKind
from receiver.settings import Conceal, PipelineSettings, Repair
from receiver.web.settings import WebSettings
from wire.errors import InputError

NO_FEEDBACK = "none"
_PIPELINE = PipelineSettings()
_WEB = WebSettings()


@dataclass(frozen=True)
class Option:
    key: str
    metavar: str  # empty for a switch
    parse_one: values.Parser
    help: str
    default: str | None = None  # as a user would write it
    many: bool = False

    @property
    def variable(self) -> str:
        return "RTPMEND_" + self.key.upper().replace("-", "_")

    def parse(self, value: object, where: str) -> object:
        try:
            if not self.many:
                return self.parse_one(value)
            items = value if isinstance(value, list | tuple) else [value]
            if self.key != "output":  # whose paths may hold commas
                items = [part for item in items for part in str(item).replace(",", " ").split()]
            return tuple(map(self.parse_one, items))
        except ValueError as error:
            raise InputError(f"{where} {error}") from None

    def parsed_default(self) -> object:
        if self.many:
            return ()
        return None if self.default is None else self.parse(self.default, self.key)

    def parse_variable(self, text: str) -> object:
        try:
            return self.parse(shlex.split(text) if self.many else text, self.variable)
        except ValueError:
            raise InputError(f"{self.variable} has an unclosed quote") from None


def _output(value: object) -> str:
    check_spec(spec := values.path(value))
    return spec


def _certificate(value: object) -> Trust:
    return read_trust(values.path(value))


def _rtsp_timeout(value: object) -> float:
    if 0 < (seconds := values.duration(value)) < 1:
        raise ValueError(f"must be 0 or at least 1s, not {value!r}")
    return seconds


def _stream_number(value: object) -> int:
    try:
        return values.whole(1, 1000)(value)
    except ValueError as error:
        raise ValueError(f"{error}; it picks from a capture, and --name from the configuration file") from None


def _choice(key: str, words: tuple[str, ...], help: str, default: str | None = None, many: bool = False) -> Option:
    return Option(key, "|".join(words), values.choice(*map(str, words)), help, default, many)


STREAM_OPTIONS = (
    Option(
        "input",
        "SOURCE",
        values.path,
        "udp://HOST:PORT, raw://HOST:PORT, rtsp[s]://..., an SDP file, a pcap or pcapng capture, an MPEG-TS file or "
        "an Annex B file; - is standard input.",
    ),
    Option("sdp", "FILE", values.path, "The stream's SDP, for its payload type and parameter sets."),
    Option(
        "output",
        "SINK",
        _output,
        "window, FILE.y4m, .yuv, .mp4, .mkv or .jsonl, - (Y4M on standard output), rtp://HOST:PORT, rtsp://... or "
        "none. A file's name may hold the date and time, as in %Y-%m-%d/%H%M%S.mkv.",
        many=True,
    ),
    Option(
        "conceal",
        "|".join([*Conceal, plugins.FORM.lower()]),
        plugins.conceal,
        "How to fill what is damaged or lost: a mode, or a Python function of your own.",
        _PIPELINE.conceal,
    ),
    Option("no-sandbox", "", values.switch, "For a trusted file, run that function outside the sandbox.", "false"),
    _choice(
        "repair",
        tuple(Repair),
        "crc restores flipped bits from rtpmend's tag. search also uses the UDP checksum, and may be covered by "
        "US patent 11,063,694.",
        _PIPELINE.repair,
    ),
    Option(
        "latency",
        "TIME",
        values.latency,
        f"How long to wait at a gap. By default {_PIPELINE.latency * 1000:g}ms, or for live input as much of that as "
        "proves useful.",
    ),
    Option("heal", "TIME", values.heal, "How long a missing packet is of use; 0 is never.", f"{_PIPELINE.heal:g}s"),
    Option("playout", "TIME", values.playout, "Delay live frames this long, so that they leave evenly; 0 is off.", "0"),
    _choice(
        "feedback",
        (*FeedbackKind, NO_FEEDBACK),
        "RTCP to send back; by default reports to an RTSP server, and none otherwise.",
        many=True,
    ),
    Option("feedback-to", "HOST:PORT", values.host_and_port, "For a sender that hears RTCP on a port of its own."),
    Option("allow", "NETWORK", values.network, "Take packets only from this address or network.", many=True),
    Option("interface", "NAME", values.text, "The network interface on which to join a multicast group."),
    _choice("rtsp-transport", ("auto", "udp", "tcp"), "auto tries UDP, then TCP.", "auto"),
    Option(
        "rtsp-timeout",
        "TIME",
        _rtsp_timeout,
        "How long to keep an RTSP session without video; 0 is for ever. By default 60s, or 10s with no sign of life.",
    ),
    Option(
        "rtsp-certificate",
        "TRUST",
        _certificate,
        "For rtsps://, in place of the system's authorities: sha256:FINGERPRINT, FILE.pem, or any.",
    ),
    Option("stream", "NUMBER", _stream_number, "Which of a capture's video streams to play; see --list-streams."),
    Option("program", "NUMBER", values.whole(1, 65_535), "Which program of MPEG-TS to play; by default, the first."),
    Option("frames", "N", values.whole(1, 10**12), "Stop after this many frames."),
    Option(
        "report", "FILE", values.path, "Write the incidents and totals, as FILE.html or JSON; - is standard output."
    ),
    Option("overwrite", "", values.switch, "Replace output files that exist.", "false"),
    Option(
        "segment", "TIME", values.duration, "Start a new MP4, Matroska or JSON lines file this often; 0 is never.", "0"
    ),
    Option(
        "keep",
        "TIME|SIZE",
        values.keep,
        "Delete the stream's own oldest segments beyond this age or size, such as 7d or 50GB; 0 keeps all.",
        "0",
    ),
    Option("sound", "on|off", values.switch, "Carry the input's audio into recordings and rtsp:// copies.", "on"),
    Option(
        "output-bitrate",
        "RATE",
        values.bitrate,
        "Encode recordings, RTP and RTSP at this bitrate; with 0, recordings are copies.",
        "0",
    ),
)
DAEMON_OPTIONS = (
    Option(
        "http",
        "HOST:PORT",
        values.http_address,
        f"Where to serve the viewer and metrics, or off. For live input the default is {_WEB.host}:{_WEB.port}.",
    ),
    Option("http-token", "TOKEN", values.text, "The token that HTTP clients must show; needed beyond loopback."),
    Option("http-no-auth", "", values.switch, "Serve beyond loopback without a token.", "false"),
    Option("http-origin", "URL", values.text, "Another site whose pages may use the server.", many=True),
    Option("webrtc-port", "PORT", values.whole(0, 0xFFFF), "One UDP port for all viewers; 0 is any.", "0"),
    Option("webrtc-address", "HOST", values.text, "Where viewers reach that port, from behind NAT or Docker."),
    Option("max-viewers", "N", values.whole(1, 1000), "The most viewers at once.", str(_WEB.max_viewers)),
    _choice("log-level", ("debug", "info", "warning", "error"), "What to log; above info, no summary either.", "info"),
    _choice("log-format", ("text", "json"), "json writes an object a line.", "text"),
)
OPTIONS = {option.key: option for option in STREAM_OPTIONS + DAEMON_OPTIONS}
