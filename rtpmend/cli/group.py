"""The `rtpmend` command: finds the subcommand, and turns any fault into one line and an exit code."""

from __future__ import annotations

import difflib
import importlib
import sys
from typing import cast

import click

from wire.errors import InputError

COMMANDS = ("receive", "send", "protect", "link", "demo", "bench", "warm")


class LazyGroup(click.Group):
    """Imports only the command that runs: the others' libraries would double the start-up time."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            guess = "".join(f"; is it {name!r}?" for name in difflib.get_close_matches(cmd_name, COMMANDS, 1))
            if guess and not ctx.resilient_parsing:
                ctx.fail(f"there is no command {cmd_name!r}{guess}")
            return None
        return cast(click.Command, importlib.import_module(f"rtpmend.cli.{cmd_name}").command)


@click.group(cls=LazyGroup, context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.version_option(package_name="rtpmend")
def rtpmend() -> None:
    """Receive H.264 and H.265 over RTP on bad links, and show the best picture that can be had."""


def _fail(cause: str, code: int = 1) -> None:
    click.echo(f"rtpmend: error: {' '.join(cause.split())}", err=True)
    sys.exit(code)


def _first_cause(error: BaseException) -> str:
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    return f"{type(error).__name__}: {error}"


def run() -> None:
    try:
        sys.exit(rtpmend.main(prog_name="rtpmend", standalone_mode=False))
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        sys.exit(error.exit_code)
    except click.ClickException as error:
        _fail(error.format_message(), error.exit_code)
    except click.Abort:
        sys.exit(0)
    except InputError as error:
        _fail(str(error))
    except OSError as error:
        _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error))
    except Exception as error:
        if sys.flags.dev_mode:
            raise
        _fail(f"a bug in rtpmend: {_first_cause(error)}; PYTHONDEVMODE=1 shows where")
