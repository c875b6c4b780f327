import asyncio
import os
import socket

import pytest

from receiver.daemon import config
from receiver.daemon.live_receiver import InputCounts, LiveReceiver
from receiver.sandbox.spawner import prestart
from receiver.stats import Stats
from tools.soak import processes
from wire.errors import InputError


def test_a_port_in_use_leaves_nothing_of_the_worker_behind():
    async def fail_to_start(port):
        settings = config.input_config({"input": f"udp://127.0.0.1:{port}"})
        before = processes.descriptors(os.getpid())
        receiver = LiveReceiver(settings, lambda frame: None, Stats(), InputCounts())
        with pytest.raises(InputError, match="already in use"):
            await receiver.start()
        await receiver.close()
        assert processes.descriptors(os.getpid()) <= before + 1  # the mapping's own goes with the object

    prestart()
    with socket.socket(type=socket.SOCK_DGRAM) as taken:
        taken.bind(("127.0.0.1", 0))
        asyncio.run(fail_to_start(taken.getsockname()[1]))
