"""The parts of a slice header about reference pictures (7.3.3.1 to 7.3.3.3)."""

from __future__ import annotations

from typing import NamedTuple

from wire.bits import BitReader, BitWriter
from wire.errors import MalformedError

# Pairs of modification_of_pic_nums_idc and its argument, without the closing 3. None: the flag is 0.
ListModification = tuple[tuple[int, int], ...] | None
# Each memory_management_control_operation followed by its arguments, without the closing 0. None: sliding window.
MarkingOperations = tuple[tuple[int, ...], ...] | None

# Two operations for each of 32 reference fields, and operations 4 and 5.
MAX_MARKING_OPERATIONS = 66
_END_OF_MODIFICATIONS = 3
_MAX_LONG_TERM = 31


class Weights(NamedTuple):
    luma: tuple[int, ...] | None = None  # weight, offset
    chroma: tuple[int, ...] | None = None  # weight and offset for Cb, then for Cr


class PredWeightTable(NamedTuple):
    luma_log2_weight_denom: int
    chroma_log2_weight_denom: int
    weights: tuple[Weights, ...]  # one for each active reference of list 0, then of list 1


def read_list_modification(reader: BitReader, active: int, max_pic_num: int) -> ListModification:
    if not reader.flag():
        return None
    steps: list[tuple[int, int]] = []
    while (idc := reader.ue("modification_of_pic_nums_idc", 3)) != _END_OF_MODIFICATIONS:
        if len(steps) == active:
            raise MalformedError("H.264 slice modifies more references than its list holds")
        if idc == 2:
            steps.append((idc, reader.ue("long_term_pic_num", _MAX_LONG_TERM)))
        else:
            steps.append((idc, reader.ue("abs_diff_pic_num_minus1", max_pic_num - 1)))
    return tuple(steps)


def write_list_modification(writer: BitWriter, steps: ListModification) -> None:
    writer.flag(steps is not None)
    if steps is not None:
        for idc, argument in steps:
            writer.ue(idc)
            writer.ue(argument)
        writer.ue(_END_OF_MODIFICATIONS)


def read_pred_weight_table(reader: BitReader, references: int, has_chroma: bool) -> PredWeightTable:
    def values(count: int) -> tuple[int, ...] | None:
        # A weight of 128 is out of range, but it is the default for a denominator of 7 and encoders do write it.
        return tuple(reader.se("prediction weight", -128, 128) for _ in range(count)) if reader.flag() else None

    return PredWeightTable(
        reader.ue("luma_log2_weight_denom", 7),
        reader.ue("chroma_log2_weight_denom", 7) if has_chroma else 0,
        tuple(Weights(values(2), values(4) if has_chroma else None) for _ in range(references)),
    )


def write_pred_weight_table(
    writer: BitWriter, table: PredWeightTable | None, references: int, has_chroma: bool
) -> None:
    """References that the table does not cover get default weights."""
    table = table or PredWeightTable(0, 0, ())
    writer.ue(table.luma_log2_weight_denom)
    if has_chroma:
        writer.ue(table.chroma_log2_weight_denom)
    for weights in (table.weights + (Weights(),) * references)[:references]:
        for values in weights[: 1 + has_chroma]:
            writer.flag(values is not None)
            for value in values or ():
                writer.se(value)


def read_marking_operations(reader: BitReader, max_pic_num: int) -> MarkingOperations:
    if not reader.flag():
        return None
    operations: list[tuple[int, ...]] = []
    while operation := reader.ue("memory_management_control_operation", 6):
        if len(operations) == MAX_MARKING_OPERATIONS:
            raise MalformedError("H.264 slice has too many memory management operations")
        arguments = []
        if operation in (1, 3):
            arguments.append(reader.ue("difference_of_pic_nums_minus1", max_pic_num - 1))
        if operation == 2:
            arguments.append(reader.ue("long_term_pic_num", _MAX_LONG_TERM))
        if operation in (3, 6):
            arguments.append(reader.ue("long_term_frame_idx", 15))
        if operation == 4:
            arguments.append(reader.ue("max_long_term_frame_idx_plus1", 16))
        operations.append((operation, *arguments))
    return tuple(operations)


def write_marking_operations(writer: BitWriter, operations: MarkingOperations) -> None:
    writer.flag(operations is not None)
    if operations is not None:
        for operation in operations:
            for value in operation:
                writer.ue(value)
        writer.ue(0)
