"""rtpmend with its real-time limits out of reach. Run as a script, this is the command itself.

By design a live stream sheds frames, replaces its worker or gives up on an output when the machine stalls for a second.
A test of anything else must not depend on that never happening. The limits have tests of their own.
"""

import importlib
import sys

NEVER = 600.0  # seconds
PATIENT_RTPMEND = [sys.executable, "-P", __file__]
PATIENT_BUT_HOLDING = [*PATIENT_RTPMEND, "--holding"]  # network outputs notice an outage as usual

RECEIVING = {
    "receiver.pipeline.live.PATIENCE_SECONDS": NEVER,
    "receiver.packets.feedback.SOURCE_TIMEOUT": NEVER,
    "receiver.inputs.rtsp.patience.UDP_SECONDS": NEVER,
    "receiver.inputs.rtsp.patience.DEAD_SECONDS": NEVER,
    "receiver.pipeline.intake.IDLE_SECONDS": 5.0,  # it also ends a last picture whose marker is damaged
    "receiver.pipeline.live.CLOSE_SECONDS": NEVER,
    "receiver.pipeline.redo_budget.MAX_STALL_SECONDS": NEVER,
    "receiver.pipeline.redo_budget.MAX_CREDIT_SECONDS": NEVER,
    "receiver.pipeline.shedding.NO_REPAIR": NEVER,
    "receiver.pipeline.shedding.CHEAP_CONCEALMENT": NEVER,
    "receiver.pipeline.shedding.NO_FRAMES": NEVER,
    "receiver.pipeline.shedding.MAX_WAIT": NEVER,
    "receiver.pipeline.shedding.MAX_WAITING_PICTURES": 4096,
}
HOLDING = {
    "receiver.outputs.network.outage.HOLD_SECONDS": NEVER,
    "receiver.outputs.network.outage.COPY_HOLD_SECONDS": NEVER,
}
WRITING = HOLDING | {
    "receiver.pipeline.settled_thread.DRAIN_SECONDS": NEVER,
    "receiver.outputs.queued.STALL_SECONDS": NEVER,
    "receiver.outputs.queued.DRAIN_SECONDS": NEVER,
}
RESENDING = {"sender.history.HISTORY_SECONDS": NEVER}
SENDING = RESENDING | {"sender.read_ahead.STOP_TIMEOUT": NEVER}
COMPARING = {"rtpmend.demo.comparison.PATIENCE_SECONDS": NEVER, "rtpmend.demo.comparison.MAX_WAITING_FRAMES": 1024}
_BY_COMMAND = {"receive": RECEIVING | WRITING, "send": SENDING, "protect": RESENDING, "demo": RECEIVING | COMPARING}


def lift(limits, assign=setattr):
    """In a test's own process, `assign` is `monkeypatch.setattr`."""
    for path, value in limits.items():
        module_name, _, name = path.rpartition(".")
        module = importlib.import_module(module_name)
        assert hasattr(module, name), f"there is no {path}"
        assign(module, name, value)


if __name__ == "__main__":
    from rtpmend.cli.main import main

    kept = HOLDING if sys.argv[1] == "--holding" and sys.argv.pop(1) else {}
    lift({path: value for path, value in _BY_COMMAND[sys.argv[1]].items() if path not in kept})
    main()
