"""The sound of live input, which only an SDP can announce. It is asked for only if an output would carry it."""

from __future__ import annotations

import logging

from receiver.sound.feed import SoundFeed
from receiver.sound.rtp_track import RtpTrack
from wire import rtp
from wire.datagram import Datagram
from wire.sdp import VideoDescription
from wire.sound.payloads import SoundDescription


class DescribedSound:
    def __init__(self, feed: SoundFeed) -> None:
        self.shares_port = False  # with the video
        self._feed = feed
        self._track: RtpTrack | None = None
        self._was_unwanted = False

    @property
    def is_missed(self) -> bool:
        """An output has been added that would carry what was not asked for."""
        return self._was_unwanted and bool(self._feed.buffers)

    def choose(self, description: VideoDescription) -> SoundDescription | None:
        """The track to receive, for which `begin` or `give_up` is to follow."""
        for why in description.sound_left_out:
            self._feed.leave_out(why, logging.WARNING if self._feed.buffers else logging.INFO)
        self._was_unwanted = description.sound is not None and not self._feed.buffers
        if self._was_unwanted:
            self._feed.leave_out_unwanted()
        if description.sound and self._feed.buffers:
            return description.sound
        self._end()
        return None

    def begin(self, sound: SoundDescription) -> None:
        self._track = RtpTrack(self._feed, sound.types)

    def give_up(self, why: str) -> None:
        self._feed.leave_out(why)
        self._end()

    def _end(self) -> None:
        self._track = None
        self._feed.expect_none()

    def push(self, datagram: Datagram) -> None:
        if self._track:
            self._track.push(datagram)

    def take_shared(self, datagram: Datagram) -> bool:
        """Whether a datagram on the video's ports is the sound's alone. Reports are read by both."""
        if self._track is None:
            return False
        is_sound = self._track.takes(datagram.payload)
        if is_sound or rtp.is_rtcp(datagram.payload):
            self._track.push(datagram)
        return is_sound
