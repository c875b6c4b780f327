"""Scaling list data (7.3.4), which nothing here needs but to get past."""

from __future__ import annotations

from wire.bits import BitReader


def skip_scaling_list_data(reader: BitReader) -> None:
    for size_id in range(4):
        for _ in range(2 if size_id == 3 else 6):
            if not reader.flag():  # scaling_list_pred_mode_flag
                reader.ue("scaling_list_pred_matrix_id_delta", 5)
                continue
            if size_id > 1:
                reader.se("scaling_list_dc_coef_minus8", -7, 247)
            for _ in range(min(64, 16 << 2 * size_id)):
                reader.se("scaling_list_delta_coef")
