"""docker-compose.yml as Compose reads it, and its services as containers."""

import dataclasses
import json
import os
import re
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

from tests.deploy.containers import Container, Spec, empty_volume, our_image
from tests.support.peers import ROOT, program
from tests.support.waiting import wait_for


def services(*profiles, **variables):
    command = [program("docker-compose"), "--env-file", os.devnull, *(f"--profile={name}" for name in profiles)]
    done = subprocess.run(
        [*command, "config", "--format", "json"], cwd=ROOT, env=variables, capture_output=True, text=True, check=True
    )
    assert not done.stderr
    return json.loads(done.stdout.replace("$$", "$"))["services"]


def copies(service):
    """(owner, source, target) for each COPY in the Dockerfile of a monitoring service."""
    context = Path(service["build"]["context"])
    recipe = (context / service["build"]["dockerfile"]).read_text()
    found = re.findall(r"^COPY (?:--chown=(\S+) )?(\S+) (\S+)$", recipe, re.MULTILINE)
    return [(owner or "0:0", context / source, target) for owner, source, target in found]


def _as_built(owner, source, target, folder):
    """From a checkout made under umask 077."""
    built = shutil.copytree(source, Path(tempfile.mkdtemp(dir=folder), Path(target).name))
    subprocess.run(["chmod", "-R", "go=", built], check=True)
    subprocess.run(["chown", "-R", owner, built], check=True)
    return built


class Service(Container):
    def __init__(self, network, name, service):
        super().__init__(network, name)
        assert service["read_only"] and service["cap_drop"] == ["ALL"]
        image, self._health = Spec([], ""), None
        if service.get("build", {}).get("dockerfile") == "Dockerfile":
            image, self._health = our_image()
        elif name == "prometheus":
            image.command = [program("prometheus")]
            image.mounts = [(_as_built(*copy, network.folder), copy[-1], False) for copy in copies(service)]
        if check := service.get("healthcheck"):
            self._health = None if check.get("disable") else check["test"][1:]
        mounts = [
            (each["source"] if each["type"] == "bind" else empty_volume(network.folder), each["target"], writable)
            for each in service.get("volumes", [])
            for writable in [not each.get("read_only")]
        ]
        self.spec = Spec(
            command=(service["entrypoint"] or image.command) + service["command"],
            user=service["user"],
            environment=image.environment | service.get("environment", {}),
            capabilities=service.get("cap_add", []),
            no_new_privileges="no-new-privileges:true" in service.get("security_opt", []),
            mounts=image.mounts + mounts,
            folder=image.folder,
        )
        for port in service.get("ports", []):
            network.publish(port["protocol"], (port["host_ip"], int(port["published"])), (self.address, port["target"]))

    def is_healthy(self):
        return self.run(dataclasses.replace(self.spec, command=self._health)).returncode == 0

    def wait_until_healthy(self):
        wait_for(lambda: self.assert_running() or self.is_healthy() or time.sleep(0.5))


def up(network, wanted):
    """Starts each service after those that it depends on, and returns them by name."""
    started = {}

    def start(name):
        if name not in started:
            for other, terms in wanted[name].get("depends_on", {}).items():
                start(other)
                if terms["condition"] == "service_healthy":
                    started[other].wait_until_healthy()
            started[name] = Service(network, name, wanted[name])
            started[name].start(started[name].spec)

    for name in sorted(wanted, key=lambda name: len(wanted[name].get("depends_on", {}))):
        start(name)
    return started
