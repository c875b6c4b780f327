"""Parameter sets for a decoder whose order counts and references are chosen by the receiver, not by the sender."""

from __future__ import annotations

from wire.bits import BitWriter, escape, stop_bit, unescape
from wire.h265 import nal
from wire.h265.short_term import MAX_REFERENCES
from wire.h265.sps import MAIN, Sps, parse_sps

ORDER_LSB_BITS = 16  # the most that there can be
_LEVEL_6_2 = 186


def _write_no_reordering(writer: BitWriter) -> None:
    writer.flag(False)  # sub_layer_ordering_info_present_flag: what follows holds for all sub-layers
    writer.ue(MAX_REFERENCES - 1)  # max_dec_pic_buffering_minus1
    writer.ue(0)  # max_num_reorder_pics
    writer.ue(0)  # max_latency_increase_plus1


def decoder_sps(sps: Sps) -> Sps:
    """The same coding tools. Each picture is output at once, and its slices may name any reference pictures."""
    rbsp = unescape(sps.nal)
    ordering_start, ordering_end = sps.ordering_info_bits
    sets_start, sets_end = sps.reference_sets_bits
    lsb_field_bits = 2 * (sps.log2_max_pic_order_cnt_lsb_minus4 + 1).bit_length() - 1
    writer = BitWriter()
    writer.copy(rbsp, 0, ordering_start - lsb_field_bits)
    writer.ue(ORDER_LSB_BITS - 4)
    _write_no_reordering(writer)
    writer.copy(rbsp, ordering_end, sets_start)
    writer.ue(0)  # num_short_term_ref_pic_sets
    writer.flag(True)  # long_term_ref_pics_present_flag
    writer.ue(0)  # num_long_term_ref_pics_sps
    writer.copy(rbsp, sets_end, max(sets_end + 2, stop_bit(rbsp)))
    writer.trailing_bits()
    return parse_sps(escape(writer.to_bytes()))


def plain_vps(sps: Sps) -> bytes:
    """7.3.2.1, for one layer. Nothing in it bears on decoding, but a decoder may insist on having one."""
    writer = BitWriter()
    writer.u(4, sps.sps_video_parameter_set_id)
    writer.u(2, 3)  # the base layer is internal, and available
    writer.u(6, 0)  # vps_max_layers_minus1
    writer.u(3, sps.sps_max_sub_layers_minus1)
    writer.flag(True)  # vps_temporal_id_nesting_flag
    writer.u(16, 0xFFFF)
    writer.u(8, MAIN)
    writer.u(80, 0)  # the flags of compatibility and constraints
    writer.u(8, _LEVEL_6_2)
    if sps.sps_max_sub_layers_minus1:
        writer.u(16, 0)  # no sub-layer has a profile or level of its own
    _write_no_reordering(writer)
    writer.u(6, 0)  # vps_max_layer_id
    writer.ue(0)  # vps_num_layer_sets_minus1
    writer.flag(False)  # vps_timing_info_present_flag
    writer.flag(False)  # vps_extension_flag
    writer.trailing_bits()
    return escape(nal.nal_header(nal.VPS) + writer.to_bytes())
