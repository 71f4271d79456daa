"""Groups of options. Each hands its command one object in place of the options' values."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import click

from ftm_tools.options import FILE, METRES, CommaList, Number, json_option

if TYPE_CHECKING:
    from ftmd.dataset.messages import Quality

_Command: TypeAlias = Callable[..., None]
Show: TypeAlias = Callable[["Quality"], None]

_NOT_FIT = 3
_SOURCES = {
    "waypoints": "--waypoints",
    "taps": "--taps",
    "point": "--at",
    "trajectory": "--trajectory",
}
_TRUTH = {
    "waypoints": click.option(
        "--waypoints", type=FILE, help="Planned points, one a line. Press Enter at each."
    ),
    "taps": click.option(
        "--taps", type=FILE, help="Waypoints with the hub's times, as in DIR/truth."
    ),
    "point": click.option(
        "--at",
        "point",
        type=CommaList(METRES),
        metavar="X,Y[,Z]",
        help="The client stands still here.",
    ),
    "trajectory": click.option("--trajectory", type=FILE, help="A robot's path, as TUM or CSV."),
    "offset_s": click.option(
        "--offset",
        "offset_s",
        type=Number(-1e11, 1e11),
        metavar="S",
        help="The hub's time less the trajectory's.  [default: estimated]",
    ),
    "frame": click.option(
        "--frame",
        type=CommaList(METRES, 3),
        metavar="X,Y,DEG",
        help="The trajectory's origin in the venue, and its anticlockwise turn.",
    ),
    "client": click.option(
        "--client", metavar="NAME", help="Whose truth it is, if there are several."
    ),
}

name_option = click.option(
    "--name", metavar="NAME", help="What the hub and the manifest call the recording."
)


def with_hub(command: _Command) -> _Command:
    """Gives `recorder`."""

    @click.option(
        "--hub",
        metavar="URL",
        default="http://127.0.0.1:8470",
        envvar="FTMD_HUB",
        show_envvar=True,
        help="The hub's address.",
    )
    @click.option(
        "--viewer-token-file",
        "token_file",
        type=FILE,
        help="The hub's viewer token; or set FTMD_VIEWER_TOKEN.",
    )
    @click.option("--ca-file", type=FILE, help="The certificate to trust for an https:// hub.")
    @functools.wraps(command)
    def wrapped(hub: str, token_file: Path | None, ca_file: Path | None, **rest: Any) -> None:
        from ftm_tools.recording.given_hub import GivenHub

        command(recorder=GivenHub(hub, token_file, ca_file), **rest)

    return wrapped


def with_report(command: _Command) -> _Command:
    """Gives `show`, which prints a quality report."""

    @click.option(
        "--strict", is_flag=True, help="Exit with 3 if the verdict is redo or incomplete."
    )
    @json_option
    @functools.wraps(command)
    def wrapped(strict: bool, as_json: bool, **rest: Any) -> None:
        from ftmd.dataset.report_text import report_text

        def show(quality: "Quality") -> None:
            click.echo(json_text(quality) if as_json else report_text(quality).rstrip())
            if strict and quality.verdict in ("redo", "incomplete"):
                raise SystemExit(_NOT_FIT)

        command(show=show, **rest)

    return wrapped


def with_truth(*sources: str) -> Callable[[_Command], _Command]:
    """Gives `truth`, from at most one of these sources."""
    names = [*sources, *(("offset_s", "frame") if "trajectory" in sources else ()), "client"]

    def decorate(command: _Command) -> _Command:
        @functools.wraps(command)
        def wrapped(**options: Any) -> None:
            from ftm_tools.recording.given_truth import GivenTruth

            given = {name: value for name in names if (value := options.pop(name)) is not None}
            _check_truth(given)
            command(truth=GivenTruth(**given), **options)

        for name in reversed(names):
            _TRUTH[name](wrapped)
        return wrapped

    return decorate


def json_text(message: object) -> str:
    import msgspec

    return msgspec.json.format(msgspec.json.encode(message)).decode()


def _check_truth(given: dict[str, Any]) -> None:
    sources = [flag for name, flag in _SOURCES.items() if name in given]
    if len(sources) > 1:
        raise click.UsageError(f"{' and '.join(sources)} each give the truth. Choose one.")
    if "point" in given and len(given["point"]) not in (2, 3):
        raise click.UsageError("--at takes X,Y or X,Y,Z.")
    if {"offset_s", "frame"} & set(given) and "trajectory" not in given:
        raise click.UsageError("--offset and --frame belong to --trajectory.")
    if "client" in given and not sources:
        raise click.UsageError("--client says whose the truth is. Every client is recorded.")
