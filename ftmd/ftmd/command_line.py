"""What `ftm` and `ftmd` share: finding subcommands, and ending on one clear message."""

import contextlib
import difflib
import importlib
import logging
import os
import pkgutil
import sys
from collections.abc import Mapping
from typing import Any

import click

from ftm_engine._imports import explain
from ftm_engine.errors import FtmError


class Commands(click.Group):
    """A group whose subcommands are the modules of a package, each with a `command`.

    `--help` imports them all, so they import heavy libraries inside their functions.
    """

    def __init__(
        self, *args: Any, package: str, aliases: Mapping[str, str] | None = None, **kwargs: Any
    ) -> None:
        settings = {"help_option_names": ["-h", "--help"], "show_default": True}
        kwargs.setdefault("context_settings", settings)
        super().__init__(*args, **kwargs)
        self._package = package
        self._aliases = aliases or {}

    def list_commands(self, ctx: click.Context) -> list[str]:
        modules = pkgutil.iter_modules(importlib.import_module(self._package).__path__)
        return sorted(m.name.replace("_", "-") for m in modules if not m.name.startswith("_"))

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        name = self._aliases.get(cmd_name, cmd_name)
        if name not in self.list_commands(ctx):
            return None
        module = importlib.import_module(f"{self._package}.{name.replace('-', '_')}")
        command: click.Command = module.command
        return command

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        name, names = args[0], self.list_commands(ctx)
        if not ctx.resilient_parsing and self.get_command(ctx, name) is None:
            for close in difflib.get_close_matches(name.lower(), names, n=1):
                ctx.fail(f"No such command {name!r}. Did you mean {close!r}?")
        return super().resolve_command(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        _log_to_stderr()
        try:
            try:
                return super().invoke(ctx)
            except ModuleNotFoundError as error:
                raise explain(error) from None
        except BrokenPipeError:  # The reader, say `head`, has had enough.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            raise SystemExit(141) from None
        except FtmError as error:
            raise click.ClickException(str(error)) from error
        except OSError as error:
            place = f"{error.filename}: " if error.filename else ""
            raise click.ClickException(f"{place}{error.strerror or error}.") from error


class _Stderr(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = f"{record.levelname.title()}: " if record.levelno > logging.INFO else ""
        with contextlib.suppress(OSError):  # A full disk or closed terminal must not end a daemon.
            print(prefix + self.format(record), file=sys.stderr, flush=True)


_STDERR = _Stderr()


def _log_to_stderr() -> None:
    for package in ("ftm_engine", "ftm_capture", "ftmd", "ftm_tools"):
        logger = logging.getLogger(package)
        logger.setLevel(logging.INFO)
        logger.addHandler(_STDERR)
