"""What holds for every command of `ftm` and `ftmd`."""

import click
import pytest
from PIL import Image

from ftm_tools.cli import main as ftm_main
from ftmd.cli import main as ftmd_main


def contexts(command, parent=None):
    context = click.Context(command, parent, command.name, **command.context_settings)
    context.terminal_width = 78  # What click takes in a terminal of 80 columns.
    yield context
    if isinstance(command, click.Group):
        for name in command.list_commands(context):
            yield from contexts(command.get_command(context, name), context)


def options(context):
    return [param for param in context.command.params if isinstance(param, click.Option)]


CONTEXTS = [*contexts(ftm_main), *contexts(ftmd_main)]
each_command = pytest.mark.parametrize("context", CONTEXTS, ids=lambda c: c.command_path)


@each_command
def test_help_is_whole(context):
    assert not [
        line for line in context.get_help().partition("Commands:")[2].split("\n") if "..." in line
    ]
    for option in options(context):
        assert option.help, option.opts
        assert option.make_metavar(context) not in ("TEXT", "NUMBER", "INTEGER RANGE"), option.opts


@each_command
def test_o_is_output_for_a_file_and_out_for_a_folder(context):
    for option in options(context):
        if {"-o", "--out", "--output"} & set(option.opts):
            assert option.opts == ["-o", "--output" if option.type.file_okay else "--out"]


@pytest.fixture
def walk(ftm, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Image.new("L", (40, 40), 255).save("floor.png")
    corners = [(0, 0), (10, 0), (10, 10), (0, 10), (5, 0), (5, 10)]
    (tmp_path / "venue.toml").write_text(
        '[map]\nimage = "floor.png"\nx = [0, 10]\ny = [0, 10]\n'
        + "".join(
            f"[[station]]\nid = {i}\nposition = [{x}, {y}, 2]\n"
            for i, (x, y) in enumerate(corners, 1)
        )
    )
    assert (
        ftm(
            "simulate", "venue.toml", "--kind", "two-way", "--duration", 3, "-o", "walk.csv"
        ).exit_code
        == 0
    )
    assert ftm("locate", "walk.csv", "--method", "lls", "-o", "fixes.csv").exit_code == 0


@pytest.mark.parametrize(
    "command",
    [
        "locate walk.csv --plot",
        "locate walk.csv -o",
        "evaluate fixes.csv --truth walk.csv --plot",
        "calibrate walk.csv -o",
        "normalise walk.csv -o",
    ],
)
def test_no_output_replaces_the_floor_plan(ftm, walk, command):
    assert "also an input" in ftm(*command.split(), "floor.png", "--venue", "venue.toml").stderr


def test_the_picture_does_not_replace_the_fixes(ftm, walk):
    assert "different names" in ftm("locate", "walk.csv", "-o", "a.png", "--plot", "a.png").stderr


def test_a_repeated_list_adds_up(ftm, walk):
    def fixes(*options):
        return ftm("locate", "walk.csv", "--method", "lls", *options).stdout

    assert (
        fixes("--exclude", 1, "--exclude", 2) == fixes("--exclude", "1,2") != fixes("--exclude", 2)
    )
