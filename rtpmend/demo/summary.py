"""What the demo prints when it ends."""

from __future__ import annotations

from receiver.words import by_state
from rtpmend.demo.stage import Stage


def summary(stage: Stage) -> str:
    ours = stage.receivers[-1]
    scores = stage.comparison.scores
    lines = [
        "",
        f"Packets on the link: {by_state(stage.link.counts.packets)}",
        f"Packets at rtpmend:  {by_state(ours.stats.packets)}",
        f"Frames at rtpmend:   {by_state(ours.stats.frames)}",
    ]
    if any(ours.stats.shed.values()):
        lines.append(f"The machine fell behind, and rtpmend left out work: {by_state(ours.stats.shed)}")
    lines.append("")
    if not scores[0].frames:
        return "\n".join([*lines, "No picture reached all three receivers, so there is nothing to compare."])
    lines.append(f"{f'Luma PSNR of {scores[0].frames} frames':<28}{'mean':>8}{'lowest':>10}")
    for receiver, score in zip(stage.receivers, scores, strict=True):
        lines.append(f"  {receiver.title:<26}{score.total / score.frames:5.1f} dB{score.lowest:7.1f} dB")
    return "\n".join(lines)
