"""Installed outside the checkout, the demo runs and serves its page. The dependencies are this environment's."""

import json
import re
import shutil
import signal
import subprocess
import sys
import sysconfig
import time
import venv
from pathlib import Path

from tests.support.peers import ROOT, program
from tests.support.processes import Process
from tests.support.waiting import wait_for
from tests.support.web import Client

STATIC = ROOT / "receiver/web/static"


def run(*command, **keywords):
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, **keywords)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def repository(folder):
    """Of the files as they are now, less those that .gitignore keeps out."""
    git = [program("git"), "-c", "user.name=test", "-c", "user.email=test@example.com", "-c", "commit.gpgsign=false"]
    run(*git, "init", folder)
    run(*git, f"--git-dir={folder / '.git'}", f"--work-tree={ROOT}", "add", ".", cwd=ROOT)
    run(*git, "commit", "--message", "Everything", cwd=folder)
    run(*git, "checkout", ".", cwd=folder)
    return folder


def test_the_installed_demo_runs_and_serves_its_files(tmp_path):
    """pip builds a wheel on the way."""
    source, home = repository(tmp_path / "source"), tmp_path / "home"
    pip = [sys.executable, "-m", "pip", "--disable-pip-version-check"]
    venv.create(home, symlinks=True)
    run(*pip, "--python", home / "bin/python", "install", "--no-deps", f"git+{source.as_uri()}")
    shutil.rmtree(source)
    # A folder named in a .pth file lends its packages, but its own .pth files, and so the checkout, are not read.
    (packages,) = home.glob("lib/*/site-packages")
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    away = ["env", "-C", home, "-u", "PYTHONPATH"]
    where = "for name in 'rtpmend', 'receiver', 'sender', 'wire': print(*__import__(name).__path__)"
    assert {Path(line).parent for line in run(*away, home / "bin/python", "-c", where).splitlines()} == {packages}

    with Process(*away, home / "bin/rtpmend", "demo", "--http", "127.0.0.1:0") as demo:
        client = Client(int(demo.expect(r"http://127\.0\.0\.1:(\d+)")[1]))
        assert client.get("/").body == (STATIC / "index.html").read_bytes()
        for file in set(STATIC.iterdir()) - {STATIC / "index.html"}:
            assert client.get(f"/static/{file.name}").body == file.read_bytes()
        wait_for(lambda: json.loads(client.get("/status").body)["demo"]["panels"][0]["psnr"] or time.sleep(0.1))
        assert len(re.findall(r"\d\d\.\d+ dB", demo.finish(signal.SIGINT))) >= 3
