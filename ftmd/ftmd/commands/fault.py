"""`ftmd fault`: make something go wrong on running mock air."""

from pathlib import Path

import click

from ftmd.option_types import FILE, STATION

_KINDS = ("reset", "vanish", "deaf", "mute", "loss", "partition", "coarse", "mend")


@click.command("fault")
@click.argument("kind", type=click.Choice(_KINDS))
@click.option("--socket", "socket_path", type=FILE, required=True, help="The socket of `ftmd air`.")
@click.option(
    "--station",
    "stations",
    type=STATION,
    multiple=True,
    metavar="ID",
    help="A station to strike. Repeat it.",
)
@click.option(
    "--client",
    "clients",
    type=int,
    multiple=True,
    metavar="N",
    help="A client to strike, counted from 0. Repeat it.",
)
@click.option(
    "--duration", type=float, metavar="S", help="Simulated seconds.  [default: until mended]"
)
@click.option(
    "--share",
    type=float,
    metavar="FRACTION",
    help="For loss: the share of frames lost.  [default: 0.5]",
)
@click.option(
    "--resolution-ps",
    type=int,
    metavar="PS",
    help="For coarse: the stamps' step.  [default: 1000000]",
)
def command(socket_path: Path, **settings: object) -> None:
    """Inject a fault into mock air. With no station or client named, it strikes every node."""
    import pydantic

    from ftm_capture.backends.mock.faults import Fault
    from ftm_capture.backends.mock.remote import AirControl

    try:
        fault = Fault.model_validate({k: v for k, v in settings.items() if v is not None})
    except pydantic.ValidationError as error:
        first = error.errors()[0]
        cause = first["msg"].removeprefix("Value error, ").replace("Input should", "it should")
        raise click.UsageError(": ".join([*map(str, first["loc"]), f"{cause}."])) from None
    AirControl(socket_path).inject(fault)
