"""The report as one page that loads nothing and runs nothing. Every string from the stream or the user is escaped."""

from __future__ import annotations

import base64
import datetime
from collections.abc import Iterable
from html import escape
from importlib import resources
from typing import Any

from receiver.diagnosis.stills import Still
from receiver.diagnosis.timeline import clock, timeline
from receiver.words import bitrate, counted, length_of, percent

OPENING = (
    '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">\n<meta name="generator" content="rtpmend report">\n'
)
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"

Record = dict[str, Any]


def page(report: Record, stills: dict[int, Still]) -> bytes:
    """`report` has the JSON report's fields, but for the frames."""
    style = resources.files(__package__).joinpath("page.css").read_text()
    title = f"{report['stream']}: {report['input']}" if report["stream"] != "default" else report["input"]
    parts = [
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        f"<title>{escape(title)} - rtpmend report</title>\n<style>{style}</style>",
        f"<header><h1>{escape(title)}</h1><p>{escape(_lead(report))}</p></header>\n<main>",
        _headlines(report),
        _section("Warnings", "".join(f"<p>{escape(each)}</p>" for each in report["warnings"])),
        _section("Timeline", _timeline(report)),
        _section("Advice", _advice(report["advice"])),
        _section("Incidents", _incidents(report, stills)),
        _section("Sources", _sources(report)),
        _section("Totals and settings", _totals(report)),
        "</main>\n</html>\n",
    ]
    return (OPENING + "\n".join(filter(None, parts))).encode(errors="replace")


def _section(title: str, html: str) -> str:
    return f"<section><h2>{title}</h2>{html}</section>" if html else ""


def _time_of_day(seconds: float | None, pattern: str) -> str:
    """In this machine's zone. Empty if it is unknown, or no date at all."""
    try:
        return "" if seconds is None else datetime.datetime.fromtimestamp(seconds).astimezone().strftime(pattern)
    except (OverflowError, ValueError, OSError):
        return ""


def _lead(report: Record) -> str:
    frames = counted(sum(report["totals"]["frames"].values()), "frame")
    started = _time_of_day(report["started"], ", from %Y-%m-%d %H:%M:%S %Z")
    return f"{frames} in {length_of(report['duration'])}{started}."


def _headlines(report: Record) -> str:
    totals = report["totals"]
    series = report["series"]
    counts = report["incident_counts"]
    kinds = ", ".join(f"{count:,}\N{NO-BREAK SPACE}{kind}" for kind, count in counts.items() if count)
    total = sum(counts.values())
    figures = [(f"{total:,}", f"incident{'s' * (total != 1)}{': ' * bool(kinds)}{kinds}")]
    if frames := sum(totals["frames"].values()):
        damage = totals["damage"]
        worst = f", at worst {damage['worst']:.2f} on a scale of 0 to 1" * bool(damage["frames"])
        figures.append((percent(damage["frames"] / frames), f"of the frames show damage{worst}"))
    if packets := sum(step["packets"] for step in series):
        lost = sum(step["lost_packets"] for step in series)
        figures.append((percent(lost / packets), f"of the packets were lost on the way: {lost:,} of {packets:,}"))
    if totals["received_bytes"] and report["duration"]:
        mean = sum(step["bitrate"] for step in series) / len(series)
        figures.append((bitrate(mean), "on average"))
    tiles = "".join(f"<div><b>{escape(value)}</b>{escape(meaning)}</div>" for value, meaning in figures)
    return f'<div class="headlines">{tiles}</div>'


def _with_code(text: str) -> str:
    return "".join(
        f"<code>{escape(part)}</code>" if at % 2 else escape(part) for at, part in enumerate(text.split("`"))
    )


def _advice(advice: list[Record]) -> str:
    items = "".join(f"<li><b>{escape(each['finding'])}</b> {_with_code(each['remedy'])}</li>" for each in advice)
    return f'<ul class="advice">{items}</ul>' if items else ""


def _timeline(report: Record) -> str:
    note = f"Time from the first packet, in steps of {length_of(report['series_step'])}."
    if any(each["worst_damage"] for each in report["incidents"]):
        note += " The pale bar after an incident is how long its damage showed."
    return f"<p>{note}</p>{timeline(report)}"


def _range(name: str, numbers: Record) -> str:
    first = numbers["first"]
    last = numbers["last"]
    return f"{name} {first}" if first == last else f"{name}s {first} to {last}"


def _facts(incident: Record) -> list[str]:
    facts = []
    if numbers := incident["sequence_numbers"]:
        facts.append(_range("Sequence number", numbers))
    if frames := incident["frames"]:
        damaged = f", {frames['damaged']:,} with damage" * bool(frames["damaged"])
        facts.append(_range("Frame", frames) + damaged)
    if incident["worst_damage"]:
        facts.append(f"Damage up to {max(incident['worst_damage'], 0.01):.2f}")
    if place := incident["recording"]:
        facts.append(f"{clock(place['offset'], 2)} into {place['file']}")
    return facts


def _when(incident: Record) -> str:
    return f"{clock(incident['time'], 2)} <small>{_time_of_day(incident['time_of_day'], '%H:%M:%S')}</small>"


def _kind(incident: Record) -> str:
    return f'<span class="kind {incident["kind"]}">{incident["kind"].title()}</span>'


def _card(number: int, incident: Record, still: Still) -> str:
    source = f"data:image/jpeg;base64,{base64.b64encode(still.jpeg).decode()}"
    facts = "".join(f"<li>{escape(each)}</li>" for each in _facts(incident))
    return (
        f'<article id="incident-{number}"><figure><img alt="Frame {still.frame}" src="{source}">'
        f"<figcaption>Frame {still.frame}</figcaption></figure>"
        f"<h3>{_kind(incident)} {_when(incident)}</h3>"
        f"<p>{escape(incident['description'])}</p><ul>{facts}</ul></article>"
    )


def _line(number: int, incident: Record) -> str:
    return (
        f'<li id="incident-{number}"><h3>{_kind(incident)} {_when(incident)}</h3>'
        f"<p>{escape(incident['description'])} <small>{escape(' · '.join(_facts(incident)))}</small></p></li>"
    )


def _incidents(report: Record, stills: dict[int, Still]) -> str:
    if not report["incidents"]:
        return "<p>Nothing went wrong.</p>" if any(report["totals"]["frames"].values()) else "<p>No video came.</p>"
    numbered = list(enumerate(report["incidents"]))
    cards = "".join(_card(at + 1, each, stills[at]) for at, each in numbered if at in stills)
    lines = "".join(_line(at + 1, each) for at, each in numbered if at not in stills)
    html = f'<div class="cards">{cards}</div>' * bool(cards)
    html += '<p class="more">Lesser incidents, which have no still:</p>' * bool(cards and lines)
    html += f'<ol class="lines">{lines}</ol>' * bool(lines)
    if left_out := report["incidents_left_out"]:
        html += f'<p class="more">{counted(left_out, "lesser incident")} counted, but not listed.</p>'
    return html


def _list(pairs: Iterable[tuple[str, str]]) -> str:
    return f"<dl>{''.join(f'<dt>{escape(name)}</dt><dd>{escape(value)}</dd>' for name, value in pairs if value)}</dl>"


def _counts(counts: dict[str, int]) -> str:
    return ", ".join(f"{count:,} {name.replace('_', ' ')}" for name, count in counts.items() if count)


def _source(source: Record) -> str:
    said = source["rtcp"]
    types = ", ".join(map(str, source["payload_types"]))
    messages = {name: count for name, count in said.items() if isinstance(count, int)}
    pairs = [
        ("Address", source["address"] or ""),
        ("Heard", f"{clock(source['first_time'], 2)} to {clock(source['last_time'], 2)}"),
        ("Packets", f"{source['packets']:,}, of payload type {types}" * bool(source["packets"])),
        ("RTCP", _counts(messages) or "no reports"),
        ("CNAME", said["cname"] or ""),
    ]
    if last := said["last_sender_report"]:
        pairs.append(("Last report", f"{counted(last['packets'], 'packet')} sent by {clock(last['time'], 2)}"))
        if (offset := last["clock_offset"]) is not None:
            pairs.append(("Its clock", f"{offset:+.3f} s, against the report's arrival"))
    if goodbye := said["goodbye"]:
        pairs.append(("Goodbye", f"at {clock(goodbye['time'], 2)} {goodbye['reason']}"))
    return f"<div><h3>SSRC {source['ssrc']:#010x} <small>{'played' * source['played']}</small></h3>{_list(pairs)}</div>"


def _sources(report: Record) -> str:
    html = "".join(map(_source, report["sources"]))
    left_out = f'<p class="more">{counted(report["sources_left_out"], "other SSRC")} came in a few packets each.</p>'
    return f'<div class="sources">{html}</div>{left_out * bool(report["sources_left_out"])}' if html else ""


def _totals(report: Record) -> str:
    totals = report["totals"]
    settings = report["settings"]
    flags = f"--conceal {settings['conceal']} --repair {settings['repair']}"
    wait = f"{'up to ' * settings['learns_latency']}{length_of(settings['latency'])}"
    pairs = [
        ("Frames", _counts(totals["frames"] | {"shed": totals["shed_frames"]})),
        ("Packets", _counts(totals["packets"])),
        ("Recovery", _counts(totals["recovery"])),
        ("Macroblocks", _counts(totals["macroblocks"])),
        ("Settings", f"{flags}; a gap is waited for {wait}, and healed for {length_of(settings['heal'])}"),
    ]
    return _list(pairs)
