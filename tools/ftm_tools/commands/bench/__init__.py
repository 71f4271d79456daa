"""`ftm bench`: one module a benchmark."""

from collections.abc import Iterator

import click

from ftm_engine._imports import load
from ftm_engine.errors import FtmError
from ftm_tools.benchmarks.figures import Figure, show
from ftm_tools.options import json_option
from ftmd.command_line import Commands


class Benchmark(click.Command):
    """Runs `figures()` of the module of the same name in `ftm_tools.benchmarks`.

    A bare `ftm bench` leaves out a `slow` one.
    """

    def __init__(self, name: str, help: str, slow: bool = False) -> None:
        super().__init__(name, help=help, callback=self._show)
        json_option(self)
        self.slow = slow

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

    With no subcommand, runs the short ones that need no input, in a few minutes.
    """
    if context.invoked_subcommand is None:
        _run_the_short_ones(context, as_json)
    elif as_json:
        context.default_map = {context.invoked_subcommand: {"as_json": True}}


def _run_the_short_ones(context: click.Context, as_json: bool) -> None:
    """One that fails, say for want of a peer's library, does not cost the others' figures."""
    figures: list[Figure] = []
    failures, left_out = [], []
    for name in command.list_commands(context):
        benchmark = command.get_command(context, name)
        if not isinstance(benchmark, Benchmark) or benchmark.slow:
            left_out.append(name)
            continue
        try:
            figures += benchmark.figures()
        except FtmError as error:
            failures.append(f"{name}: {error}")
    show(figures, as_json)
    click.echo(f"These run only when named: {', '.join(left_out)}.", err=True)
    if failures:
        raise FtmError("\n  ".join(["not every benchmark ran.", *failures]))
