"""What /proc says of the processes that the soak has started."""

import contextlib
from pathlib import Path

from receiver.sandbox.spawner import prestart


def children(pid):
    found = set()
    for task in Path(f"/proc/{pid}/task").glob("*"):
        with contextlib.suppress(OSError):
            found |= set(map(int, (task / "children").read_text().split()))
    return found


def family(pid):
    return [pid, *(each for child in sorted(children(pid)) for each in family(child))]


def workers():
    return children(prestart().process.pid)


def status(pid):
    """Empty once the process has gone."""
    try:
        lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    except OSError:
        return {}
    return {name: value.strip() for name, _, value in (line.partition(":") for line in lines)}


def is_alive(pid):
    return status(pid).get("State", "Z")[0] != "Z"


def megabytes(pid, kind="RssAnon"):
    return int(status(pid).get(kind, "0").split()[0]) / 1024


def descriptors(pid):
    return len(list(Path(f"/proc/{pid}/fd").iterdir()))


def frame_memories(pid):
    return Path(f"/proc/{pid}/maps").read_text().count("rtpmend-frames")
