"""A toy H.264 encoder, for reference structures that x264 does not make. Each P picture changes one macroblock."""

import random
from dataclasses import replace

from tests.support import rtp
from wire.bits import BitWriter
from wire.h264.nal import escape
from wire.h264.parameter_sets import ParameterSets
from wire.h264.slice_header import SliceKind
from wire.h264.slice_writer import write_slice_header
from wire.h264.synthetic import picture_header

_I_PCM, _I_PCM_IN_P = 25, 30  # mb_type


class PcmEncoder:
    """It borrows x264's parameter sets: 64x48, four references, and a frame_num that counts to 16."""

    def __init__(self):
        self.sets = rtp.clip("one slice", 2, (64, 48), "ref=4").pictures[0][:2]
        parsed = ParameterSets(self.sets)
        self._sps, self._pps = parsed.sps[0], parsed.pps[0]
        self._chance, self._frame_num, self.pictures = random.Random(0), 0, []

    def keyframe(self, long_term=False):
        self._frame_num = 0
        header = picture_header(self._sps, self._pps, idr=True)
        header = replace(header, long_term_reference_flag=long_term, idr_pic_id=len(self.pictures))
        writer = self._begin(header)
        for _ in range(self._sps.mb_count):
            self._samples(writer, _I_PCM)
        self._end(writer, header, self.sets)

    def inter(self, back=1, long_term=None, reference=True, marking=None):
        """It predicts from one picture: so many references back, or the long-term one of that index."""
        named = (2, long_term) if long_term is not None else (0, back - 1)
        header = replace(
            picture_header(self._sps, self._pps, frame_num=self._frame_num, reference=reference),
            slice_type=SliceKind.P,
            ref_pic_list_modification_l0=None if named == (0, 0) else (named,),
            memory_management=marking,
        )
        writer, changed = self._begin(header), len(self.pictures) % (self._sps.mb_count - 1)
        writer.ue(changed)  # mb_skip_run
        self._samples(writer, _I_PCM_IN_P)
        writer.ue(self._sps.mb_count - changed - 1)
        self._end(writer, header)

    def _begin(self, header):
        writer = BitWriter()
        write_slice_header(writer, header)
        return writer

    def _samples(self, writer, mb_type):
        writer.ue(mb_type)
        writer.u(-writer.position % 8, 0)
        for _ in range(384):
            writer.u(8, self._chance.randrange(16, 236))

    def _end(self, writer, header, sets=()):
        writer.trailing_bits()
        self.pictures.append([*sets, escape(writer.to_bytes())])
        self._frame_num = header.next_frame_num

    def clip(self):
        return rtp.Clip(self.pictures, list(range(len(self.pictures))), rtp.decode(self.pictures))
