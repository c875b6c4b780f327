"""The parts of an HTML report. Arguments called `html` are markup; every other string is text."""

from __future__ import annotations

import base64
from collections.abc import Iterable
from fractions import Fraction
from html import escape
from importlib import resources

import av

from receiver.outputs.pictures import for_jpeg
from rtpmend.bench.report.files import describe_machine
from rtpmend.bench.scores import Plane

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STILL_WIDTH = 960


def document(title: str, lead: str, html: Iterable[str]) -> str:
    style = resources.files(__package__).joinpath("style.css").read_text()
    return "\n".join(
        [
            '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            f"<title>{escape(title)}</title>\n<style>{style}</style>",
            f"<header><h1>{escape(title)}</h1>{paragraph(lead)}</header>\n<main>",
            *html,
            f"</main>\n<footer>{escape(describe_machine())}</footer>\n</html>\n",
        ]
    )


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def subheading(text: str) -> str:
    return f"<h3>{escape(text)}</h3>"


def section(title: str, explanation: str, *html: str) -> str:
    return f"<section><h2>{escape(title)}</h2>{paragraph(explanation)}{''.join(html)}</section>"


def grid(columns: int, html: Iterable[str]) -> str:
    return f'<div class=grid style="--columns:{columns}">{"".join(html)}</div>'


def headlines(figures: Iterable[tuple[str, str]]) -> str:
    tiles = (f"<div><b>{escape(value)}</b>{escape(meaning)}</div>" for value, meaning in figures)
    return f"<div class=headlines>{''.join(tiles)}</div>"


def captioned(html: str, caption: str, note: str = "") -> str:
    return f"<figure>{html}<figcaption>{escape(caption)} <span>{escape(note)}</span></figcaption></figure>"


def image(i420: Plane, description: str, lossless: bool = False) -> str:
    picture = av.VideoFrame.from_ndarray(i420, format="yuv420p")
    if picture.width > _STILL_WIDTH:
        height = max(2 * round(picture.height * _STILL_WIDTH / picture.width / 2), 2)
        picture = picture.reformat(_STILL_WIDTH, height, interpolation="AREA")
    picture = picture.reformat(format="rgb24") if lossless else for_jpeg(picture)
    encoder = av.CodecContext.create("png" if lossless else "mjpeg", "w")
    assert isinstance(encoder, av.VideoCodecContext)
    encoder.width = picture.width
    encoder.height = picture.height
    encoder.pix_fmt = picture.format.name
    encoder.time_base = Fraction(1)
    encoder.color_range = picture.color_range
    encoder.qmin = 2
    encoder.qmax = 2
    data = base64.b64encode(b"".join(map(bytes, encoder.encode(picture) + encoder.encode(None)))).decode()
    return f'<img alt="{escape(description)}" src="data:image/{"png" if lossless else "jpeg"};base64,{data}">'
