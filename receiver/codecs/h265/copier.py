"""H.265 behind the `Copier` protocol.

Encoded frames form coded video sequences of their own. x265 cannot be given parameter set ids, so the sender's sets are
written again where copying resumes: at its next IDR picture, or at a CRA picture, which becomes a BLA picture.
"""

from __future__ import annotations

from collections.abc import Sequence

from receiver.codecs.coded import CodedPicture
from receiver.codecs.copying import Bitstream, Encoding
from wire.annex_b import split_annex_b
from wire.codecs import H265
from wire.h265 import nal
from wire.h265.parameter_sets import ParameterSets
from wire.h265.sps import Sps

ENCODER = "libx265"
# One thread, a picture out for each one in, and a keyframe that is always an IDR picture with its parameter sets.
_X265_PARAMETERS = "frame-threads=1:pools=none:wpp=0:open-gop=0:repeat-headers=1:info=0:log-level=none"
_UNTUNED = "psy-rd=0:psy-rdoq=0:aq-mode=0"  # for fidelity to the mended frame


class H265Copier:
    def __init__(self) -> None:
        self._nals: tuple[bytes, ...] = ()
        self._sets = ParameterSets()
        self._written: tuple[bytes, ...] = ()  # the parameter sets that the output's decoder has
        self._has_encoded = False  # since the last copied picture

    def _sps(self, picture: CodedPicture) -> Sps:
        if picture.parameter_sets is not self._nals:
            self._nals = picture.parameter_sets
            self._sets = ParameterSets(self._nals)
        pps = self._sets.pps.get(picture.pps_id) or next(iter(self._sets.pps.values()))
        return self._sets.sps[pps.pps_seq_parameter_set_id]

    def can_copy(self, picture: CodedPicture) -> bool:
        """libavcodec decodes nothing without the VPS."""
        return self._sps(picture).sps_video_parameter_set_id in self._sets.vps and picture.slices[0].first_mb == 0

    def copy(self, picture: CodedPicture, with_sets: bool) -> Bitstream:
        slices = [each.data for each in picture.slices]
        if _is_cra(picture) and (self._has_encoded or picture.follows_end_of_sequence):
            slices = [nal.nal_header(nal.BLA_W_LP) + each[nal.HEADER_BYTES :] for each in slices]
        is_changed = picture.parameter_sets != self._written
        self._written = picture.parameter_sets
        self._has_encoded = False
        sets = picture.parameter_sets if with_sets or is_changed else ()
        return Bitstream(sets, (*picture.sei, *slices), H265)

    def encoding(self, picture: CodedPicture) -> Encoding:
        vui = self._sps(picture).vui
        options = {
            "preset": "superfast",
            "tune": "zerolatency",
            "x265-params": f"{_X265_PARAMETERS}:{_UNTUNED}",
            "color_primaries": str(vui.colour_primaries),
            "color_trc": str(vui.transfer_characteristics),
        }
        return Encoding(ENCODER, options)

    def plain_encoding(self) -> Encoding:
        return Encoding(ENCODER, {"preset": "ultrafast", "tune": "zerolatency", "x265-params": _X265_PARAMETERS})

    def from_encoder(self, data: bytes) -> Bitstream:
        self._has_encoded = True
        self._written = ()
        nals = split_annex_b(data)
        return Bitstream(
            parameter_sets=tuple(each for each in nals if nal.nal_type(each) in nal.PARAMETER_SET_TYPES),
            nals=tuple(each for each in nals if nal.nal_type(each) in nal.SLICE_TYPES),
            codec=H265,
        )

    def resume_at_intra(self, group: Sequence[CodedPicture]) -> bool:
        """No later picture refers to a CRA picture's leading pictures (7.4.2.2), so they can be left out."""
        return _is_cra(group[0])

    def stand_in_encoding(self, group: Sequence[CodedPicture]) -> Encoding | None:
        """x265 cannot be made to write slice data that holds under any sender's parameter sets."""
        return None

    def resume_after(
        self, stand_in: Bitstream, replaced: CodedPicture | None, group: Sequence[CodedPicture]
    ) -> Bitstream | None:
        return None


def _is_cra(picture: CodedPicture) -> bool:
    return nal.nal_type(picture.slices[0].data) == nal.CRA
