"""`ftm bench`: one module a benchmark."""

from collections.abc import Iterator

import click

from ftm_engine._imports import load
from ftm_tools.benchmarks.figures import Figure, show
from ftm_tools.options import json_option
from ftmd.command_line import Commands


class Benchmark(click.Command):
    """Runs `figures()` of the module of the same name in `ftm_tools.benchmarks`."""

    def __init__(self, name: str, help: str) -> None:
        super().__init__(name, help=help, callback=self._show)
        json_option(self)

    def _show(self, as_json: bool, **options: object) -> None:
        show(self.figures(**options), as_json)

    def figures(self, **options: object) -> Iterator[Figure]:
        click.echo(f"Measuring {self.name}…", err=True)
        module = str(self.name).replace("-", "_")
        yield from load(f"ftm_tools.benchmarks.{module}:figures")(**options)


@click.group("bench", cls=Commands, package=__name__, invoke_without_command=True)
@json_option
@click.pass_context
def command(context: click.Context, as_json: bool) -> None:
    """Measure speed, memory and accuracy on this machine.

    With no subcommand, runs every benchmark that takes no arguments.
    """
    if context.invoked_subcommand is None:
        found = [command.get_command(context, name) for name in command.list_commands(context)]
        show([f for b in found if isinstance(b, Benchmark) for f in b.figures()], as_json)
    elif as_json:
        context.default_map = {context.invoked_subcommand: {"as_json": True}}
