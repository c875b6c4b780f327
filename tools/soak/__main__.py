"""The command: `python -m tools.soak [PART]...` prints each part's figures, and fails at the first fault."""

import logging
import os
import subprocess
import sys
import time

import click

from tools.soak import daemon, faults, fuzz, limits, links, pictures, trust, wrapped_trust

PARTS = {
    "parsers": lambda scale, seed: fuzz.run(round(1_000_000 * scale), seed),
    "pictures": lambda scale, seed: pictures.run(round(600 * scale), seed),
    "links": lambda scale, seed: links.run(round(100_000 * scale), seed),
    "trust": lambda scale, seed: trust.run(round(2000 * scale), seed),
    "wrappings": lambda scale, seed: wrapped_trust.run(round(240 * scale), seed),
    "faults": lambda scale, seed: faults.run(round(100 * scale), seed),
    "daemon": lambda scale, seed: daemon.run(round(30 * scale), seed),
    "limits": lambda scale, seed: limits.run(),
}
BOUNDS_CHECKED = ("parsers", "pictures")


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(list(PARTS)))
@click.option("--scale", default=1.0, help="Multiplies the length of each part.")
@click.option("--seed", default=0)
def main(parts, scale, seed):
    logging.disable(logging.ERROR)
    for part in parts or PARTS:
        if part in BOUNDS_CHECKED and os.environ.get("RTPMEND_BOUNDSCHECK") != "1":
            command = [sys.executable, "-m", "tools.soak", part, f"--scale={scale}", f"--seed={seed}"]
            if status := subprocess.run(command, env=os.environ | {"RTPMEND_BOUNDSCHECK": "1"}).returncode:
                sys.exit(status)
            continue
        started = time.monotonic()
        figures = PARTS[part](scale, seed)
        print(f"{part}, in {time.monotonic() - started:.0f} s")
        for name, figure in figures.items():
            print(f"  {name}: {figure}", flush=True)


main()
