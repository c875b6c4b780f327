"""The worker's H.265 decoder in this process, and pictures to give it."""

import functools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from receiver.codecs.coded import NO_LOSS, Loss, Unit
from receiver.codecs.h265.codec import H265
from receiver.codecs.h265.formats import NAME, layout_of
from receiver.sandbox.memory import FrameMemory
from receiver.sandbox.messages import Job, Reply
from receiver.settings import Conceal, Repair
from receiver.worker.h265.stream_decoder import StreamDecoder
from wire.h265.parameter_sets import ParameterSets

ONE_LOST = Loss(at_most=1, pictures=1, took_references=True, references=1)
_parsed = functools.cache(ParameterSets)


def coded_pictures(nals):
    assembler = H265().assembler(keeps_damaged=True, is_live=False)
    for each in nals:
        assembler.push_unit(Unit(each))
    assembler.close()
    return assembler.take()


def pictures_of(clip):
    return coded_pictures(nal for nals in clip.pictures for nal in nals)


def with_slices(picture, slices):
    return replace(picture, slices=list(slices), flawed=True, open_ended=True)


def cut(picture, share, index=0):
    slices = list(picture.slices)
    data = slices[index].data
    slices[index] = slices[index]._replace(data=data[: round(share * len(data))], complete=False)
    return with_slices(picture, slices)


class Output(NamedTuple):
    planes: tuple
    macroblocks: np.ndarray

    @property
    def pixels(self):
        return b"".join(each.tobytes() for each in self.planes)


class Result(NamedTuple):
    reply: Reply
    frame: Output
    stand_ins: list


class Worker:
    def __init__(self, conceal=Conceal.AUTO):
        self.memory = FrameMemory.create(1 << 23)
        self.memory.close()
        self.decoder = StreamDecoder(self.memory)
        self._conceal = conceal

    def run(self, picture, loss=NO_LOSS, **more):
        sets = _parsed(picture.parameter_sets)
        sps = sets.sps[sets.pps[picture.pps_id].pps_seq_parameter_set_id]
        job = Job(
            number=0,
            picture=picture,
            codec=NAME,
            sps_id=sps.sps_seq_parameter_set_id,
            slots=(0, 1, 2, 3),
            conceal=self._conceal,
            repair=Repair.CRC,
            loss=loss,
            **more,
        )
        reply = self.decoder.run(job)
        self.layout = layout_of(sps)
        slots = (self.memory.slot(number, self.layout) for number in range(1 + reply.stand_ins))
        frame, *stand_ins = (
            Output(tuple(each.copy() for each in self.layout.cropped(slot.planes)), slot.macroblocks.copy())
            for slot in slots
        )
        return Result(reply, frame, stand_ins)

    def play(self, pictures):
        return [self.run(each) for each in pictures]


def block_errors(frame, truth):
    """The mean absolute luma error of each 16x16 block that is wholly in view."""
    errors = np.abs(frame.planes[0].astype(int) - truth.planes[0])
    rows, columns = (each // 16 for each in errors.shape)
    return errors[: 16 * rows, : 16 * columns].reshape(rows, 16, columns, 16).mean(axis=(1, 3))
