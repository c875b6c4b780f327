import dataclasses
import json
import re
import signal
import subprocess
import time
import tomllib
from urllib.parse import urlencode

import pytest
from playwright.sync_api import expect

from tests.deploy import compose
from tests.deploy.containers import instructions
from tests.deploy.monitoring import ALERTS, dashboard_queries, selectors
from tests.support import video
from tests.support.peers import ROOT, program
from tests.support.ports import kernel_sockets
from tests.support.sending import write_clip
from tests.support.waiting import PATIENCE, wait_for
from tests.support.web import chromium

RECEIVERS = {"receiver": "mended", "drop-receiver": "drop", "raw-receiver": "ffmpeg"}
LINK_OF = {"mended": "link", "drop": "link", "ffmpeg": "raw-link"}
NET_RAW = 1 << 13
WIDTH, HEIGHT = 320, 176
MACROBLOCKS = WIDTH * HEIGHT // 256


def test_profiles_add_to_the_five_services():
    plain = set(compose.services())
    assert plain == {"sender", "link", "receiver", "prometheus", "grafana"}
    assert set(compose.services("drop")) - plain == {"drop-receiver"}
    assert set(compose.services("ffmpeg")) - plain == {"ffmpeg", "raw-link", "raw-receiver"}


def test_variables_turn_on_resends_repair_packets_and_delay():
    plain = compose.services()
    assert "--feedback" not in plain["receiver"]["command"] and "--delay" not in plain["link"]["command"]
    assert plain["sender"]["command"][-2:] == ["--fec", "0"]
    chosen = compose.services(FEEDBACK="nack", FEC="15%", LINK_DELAY="75ms")
    assert chosen["receiver"]["command"][-2:] == ["--feedback", "nack"]
    assert chosen["sender"]["command"][-2:] == ["--fec", "15%"]
    assert chosen["link"]["command"][-2:] == ["--delay", "75ms"]


def test_every_service_is_confined_and_every_image_pinned():
    services = compose.services("*")
    for name, service in services.items():
        is_raw = name.startswith("raw-")
        assert service["read_only"] and service["cap_drop"] == ["ALL"] and int(service["user"].split(":")[0])
        assert service.get("cap_add", []) == ["NET_RAW"] * is_raw
        assert is_raw or service["security_opt"] == ["no-new-privileges:true"]
        assert all(port["host_ip"] == "127.0.0.1" for port in service.get("ports", []))
        assert all(each["read_only"] for each in service.get("volumes", []) if each["type"] == "bind")
    images = [service["image"] for service in services.values() if "build" not in service]
    for recipe in ("Dockerfile", *ROOT.glob("deploy/*.Dockerfile")):
        images += re.findall(r"^(?:FROM |ARG BASE=)([^$\s]+)", (ROOT / recipe).read_text(), re.MULTILINE)
    assert len(images) == 4 and all(re.search(r":v?\d+\.\d+", image) for image in images)


def test_the_monitoring_owns_its_files_and_mounts_none_from_the_checkout():
    services = compose.services()
    for name in ("prometheus", "grafana"):
        service = services[name]
        assert all(each["type"] == "volume" for each in service["volumes"])
        copies = compose.copies(service)
        assert {owner for owner, _, _ in copies} == {service["user"]}
        files = {path for path in (ROOT / "deploy" / name).rglob("*") if path.is_file()}
        assert {path for _, source, _ in copies for path in source.rglob("*")} == files


def test_the_build_context_holds_what_the_image_needs():
    let_in = {line[1:] for line in (ROOT / ".dockerignore").read_text().splitlines() if line.startswith("!")}
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    packages = {name.rstrip("*") for name in project["tool"]["setuptools"]["packages"]["find"]["include"]}
    assert let_in >= {*packages, project["project"]["readme"], *project["project"]["license-files"]}
    assert all((ROOT / name).exists() for name in let_in)
    assert any("libseccomp2" in step for step in instructions("RUN"))


def test_with_no_variables_both_senders_make_their_own_video_and_wait_for_the_link(network):
    wanted = compose.services("ffmpeg")

    def start(name, *flags):
        service = compose.Service(network, name, wanted[name])
        service.start(dataclasses.replace(service.spec, command=[*service.spec.command, *flags]))
        return service

    # Neither's target has a name yet.
    sender, raw_link = (start(name, "--resolve-timeout", 3 * PATIENCE) for name in ("sender", "raw-link"))
    raw_link.wait_until_healthy()
    link = start("link")
    start("raw-receiver")
    start("ffmpeg")
    for service in (link, raw_link):
        wait_for(lambda: re.search(rb'link_packets_total{state="intact"} \d\d', service.get(8080, "/metrics")[1]))  # noqa: B023
    sender.process.finish(signal.SIGTERM)
    raw_link.process.finish(signal.SIGTERM)
    assert not raw_link.is_healthy()


@pytest.mark.parametrize("change", [{"capabilities": []}, {"no_new_privileges": True}])
def test_the_raw_entry_point_says_what_it_lacks(network, change):
    service = compose.Service(network, "raw-receiver", compose.services("ffmpeg")["raw-receiver"])
    done = service.run(dataclasses.replace(service.spec, **change))
    assert done.returncode == 1 and done.stderr.count("\n") == 1 and "--cap-add NET_RAW" in done.stderr


class Stack:
    def __init__(self, network, wanted):
        self.host, self.wanted, self.services = network.host, wanted, compose.up(network, wanted)

    def ask(self, route, **parameters):
        """Prometheus, through its published port. None while it starts."""
        for name in ("prometheus", *RECEIVERS):
            self.services[name].assert_running()
        status, body = self.host.get("127.0.0.1", 9090, f"/api/v1/{route}?{urlencode(parameters)}")
        assert status in (None, 200, 503), (parameters, body)
        return json.loads(body)["data"] if status == 200 else None

    def query(self, query):
        return (self.ask("query", query=query) or {}).get("result", [])

    def wait_for(self, query, series=1):
        """A series is absent for as long as its scrape is late, so no single answer can be relied on."""
        try:
            return wait_for(lambda: found if len(found := self.query(query)) >= series else time.sleep(0.3))
        except AssertionError as error:
            error.add_note(f"{query} gave {self.query(query)}")
            raise

    def by_state(self, selector):
        return {each["metric"]["state"]: float(each["value"][1]) for each in self.wait_for(selector)}

    def overflowed(self, name):
        """Datagrams that the kernel dropped while the service was slow to read."""
        tables = ["raw"] if name == "raw-receiver" else ["udp"]
        return sum(each.dropped for each in kernel_sockets(self.services[name].process.popen.pid, tables))


def check_privileges(stack):
    for name, service in stack.services.items():
        status = service.status()
        assert set(status["Uid"]) == {stack.wanted[name]["user"].split(":")[0]} and status["NoNewPrivs"] == ["1"]
        assert int(status["CapEff"][0], 16) == int(status["CapBnd"][0], 16) == NET_RAW * name.startswith("raw-")
        assert "compiling kernels" not in service.process.output
    stack.wait_for('rtpmend_worker_protection{protection=~"seccomp|no_new_privs|rlimits"}', 3 * len(RECEIVERS))


def check_viewers(stack):
    def watch():
        with chromium() as browser:
            for name, stream in RECEIVERS.items():
                page = browser.new_page()
                page.goto(f"http://localhost:{stack.wanted[name]['ports'][0]['published']}/")

                def is_live_over_webrtc(page=page):
                    expect(page.get_by_role("status")).to_contain_text(re.compile("WebRTC|Motion JPEG"))
                    # On a busy machine the page may lose patience and turn to Motion JPEG.
                    return "WebRTC" in page.get_by_role("status").inner_text() or not page.reload()

                wait_for(is_live_over_webrtc)
                assert stream in page.title()
                page.close()

    stack.host.call(watch)
    assert stack.host.get("127.0.0.1", 8080, "/status", {"Host": "rebound.example.com"})[0] == 403
    assert stack.host.get("127.0.0.1", 8080, "/status", {"Origin": "https://example.com"})[0] == 403
    assert stack.host.get("192.0.2.10", 8080, "/healthz")[0] is None


def check_metrics_and_queries(stack):
    for name in (*RECEIVERS, "link", "raw-link"):
        text = stack.services[name].get(8080, "/metrics")[1]
        lint = subprocess.run([program("promtool"), "check", "metrics"], input=text, capture_output=True)
        assert b"rtpmend_" in text and (lint.returncode, lint.stdout + lint.stderr) == (0, b"")
    for query, labels in dashboard_queries():
        found = stack.wait_for(f"({query}) > -Inf")  # which leaves out NaN
        assert all(labels <= each["metric"].keys() for each in found), query
    for rule in ALERTS:
        assert stack.ask("query", query=rule["expr"])
        # A rule is silent while all is well, so ask for the series that it reads. No service here has an output.
        for selector in set(selectors(rule["expr"])) - {"rtpmend_output_up"}:
            stack.wait_for(selector)
    wait_for(lambda: [rule["health"] for rule in stack.ask("rules")["groups"][0]["rules"]] == ["ok"] * len(ALERTS))


def check_counts_once_the_senders_stop(stack):
    stack.wait_for('rtpmend_link_packets_total{state="damaged"} >= 40', 2)
    stack.wait_for('rtpmend_link_packets_total{state="lost"} >= 4', 2)
    for sender, link in (("sender", "link"), ("ffmpeg", "raw-link")):
        # Loss at the very end cannot be seen, so each stops while its link has no runs of loss.
        wait_for(
            lambda link=link: b'phase="strong"' in stack.services[link].get(8080, "/metrics")[1] or time.sleep(0.1)
        )
        stack.services[sender].process.popen.terminate()
    stack.services["sender"].process.finish()
    stack.services["ffmpeg"].process.popen.wait(PATIENCE)
    stack.wait_for("rtpmend_picture_age_seconds > 4", len(RECEIVERS))
    for name, stream in RECEIVERS.items():
        link = LINK_OF[stream]
        truth = stack.by_state(f'rtpmend_link_packets_total{{instance="{link}"}}')
        seen = stack.by_state(f'rtpmend_packets_total{{stream="{stream}"}}')
        missed = stack.overflowed(name) + stack.overflowed(link)
        # Mostly they are equal. But a hit on a header or the tag may mislead.
        figures, doubtful = (seen, truth, missed), seen["invalid"] + seen["late"] + missed
        assert seen["damaged"] + seen["repaired"] == pytest.approx(truth["damaged"], abs=3 + missed, rel=0.05), figures
        assert truth["lost"] - 2 <= seen["lost"] <= truth["lost"] + doubtful + 2, figures
        assert truth["intact"] - seen["late"] - missed <= seen["intact"] <= truth["intact"] + 2, figures
        assert (seen["repaired"] > 0) == (stream == "mended")
    concealed = 'sum(rtpmend_macroblocks_total{{stream="{}", source!~"intact|repaired"}})'.format
    shed = f'{MACROBLOCKS} * sum(rtpmend_shed_total{{stream="mended", work="pictures"}})'  # on a slow machine
    stack.wait_for(f"{concealed('mended')} - {shed} < {concealed('drop')}")
    stack.wait_for('ALERTS{alertname="RtpmendLongFreeze", alertstate="firing"}', len(RECEIVERS))


def test_the_whole_stack(network, tmp_path):
    """One test, so that the eight services start once however the tests are shared out."""
    clip = write_clip(tmp_path / "a user's clip.mp4", video.moving_clip(90, WIDTH, HEIGHT))
    clip.chmod(0o644)
    wanted = compose.services("*", LINK_PROFILE="fading-radio", CLIP=str(clip))
    del wanted["grafana"]
    # Nothing makes the sender wait for a service that may be switched off, but the counts below need it to.
    wanted["sender"]["depends_on"]["drop-receiver"] = {"condition": "service_healthy"}
    for link in ("link", "raw-link"):
        # At this clip's packet rate, the profile alone can take two minutes to lose four packets.
        wanted[link]["command"] += ["--loss", "3%"]
    stack = Stack(network, wanted)
    check_viewers(stack)
    stack.wait_for("up == 1", 5)
    stack.wait_for(f"rtpmend_frame_width_pixels == {WIDTH}", len(RECEIVERS))
    stack.wait_for('rtpmend_link_phase_info{profile="fading-radio"}', 2)
    check_privileges(stack)
    check_metrics_and_queries(stack)
    check_counts_once_the_senders_stop(stack)
    for name in (*RECEIVERS, "link", "raw-link"):
        assert "Traceback" not in stack.services[name].process.finish(signal.SIGTERM)
