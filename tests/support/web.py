"""The HTTP server on a thread of its own, a client for it, and a browser."""

import asyncio
import contextlib
import http.client
import shutil
import threading

import uvloop
from playwright.sync_api import expect, sync_playwright
from prometheus_client.parser import text_string_to_metric_families

from receiver.outputs.group import Outputs
from receiver.stats import Stats
from receiver.web.server import WebServer
from receiver.web.settings import WebSettings
from tests.support.peers import program
from tests.support.waiting import PATIENCE

expect.set_options(timeout=1000 * PATIENCE)

CHROMIUM_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    # Keep WebRTC on loopback, with no multicast announcements.
    "--allow-loopback-in-peer-connection",
    "--disable-features=WebRtcHideLocalIpsWithMdns",
]


class Client:
    def __init__(self, port):
        self.port = port

    def request(self, method, path, body=None, headers=None):
        """The response, with its body read into `.body`."""
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", self.port, timeout=30)) as connection:
            connection.request(method, path, body, headers or {})
            response = connection.getresponse()
            response.body = response.read()
        return response

    def get(self, path, headers=None):
        return self.request("GET", path, headers=headers)

    def metric(self, name, **labels):
        families = text_string_to_metric_families(self.get("/metrics").body.decode())
        samples = [sample for family in families for sample in family.samples if sample.name == name]
        return next((sample.value for sample in samples if labels.items() <= sample.labels.items()), None)


class Served(Client):
    def __init__(self, server, loop):
        super().__init__(server.port)
        self.server, self.loop, self.url = server, loop, server.url

    def run(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self.loop).result(30)

    def add(self, name="cam", specs=(), **more):
        stats, outputs = Stats(), Outputs(name, specs, live=True)

        async def add():
            self.server.add_stream(name, stats, outputs, **more)

        self.run(add())
        return stats, outputs


@contextlib.contextmanager
def serving(**settings):
    server, loop = WebServer(WebSettings(**{"port": 0, **settings})), uvloop.new_event_loop()

    def run():
        with asyncio.Runner(loop_factory=lambda: loop):  # which ends the tasks that are left
            loop.run_forever()

    thread = threading.Thread(target=run)
    thread.start()
    with contextlib.ExitStack() as stack:
        stack.callback(thread.join)
        stack.callback(loop.call_soon_threadsafe, loop.stop)
        asyncio.run_coroutine_threadsafe(server.start(), loop).result(30)
        served = Served(server, loop)
        stack.callback(lambda: served.run(server.close()))
        yield served


@contextlib.contextmanager
def chromium():
    with sync_playwright() as playwright:
        path = shutil.which("chromium-browser") or program("chromium")
        browser = playwright.chromium.launch(executable_path=path, args=CHROMIUM_FLAGS)
        yield browser
        browser.close()


def canvas_pixel(page, x, y, panel=0):
    script = "(canvas, [x, y]) => [...canvas.getContext('2d').getImageData(x, y, 1, 1).data]"
    return page.locator("canvas").nth(panel).evaluate(script, [x, y])
