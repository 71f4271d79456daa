"""TOML files checked against a model, with errors that name the line."""

import difflib
import re
import tomllib
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, get_args

import pydantic

from ftm_engine.atomic import atomic_output
from ftm_engine.errors import InputError, quoted
from ftm_engine.formats.text import FilePath, read_text

Model = TypeVar("Model", bound=pydantic.BaseModel)

MAX_TOML_BYTES = 2 << 20
MAX_TOML_DEPTH = 32
MAX_TOML_VALUES = 250_000

_TOO_DEEP = f"arrays or tables are nested more than {MAX_TOML_DEPTH} deep"
_STRING_OR_COMMENT = re.compile(r"""#.*|'[^'\n]*+'?|"(?:[^"\\\n]|\\.)*+"?""")
_DEEP_KEY = re.compile(rf"(?:\.[\w \t-]*+){{{MAX_TOML_DEPTH}}}")
_NULL = re.compile(r"\\u0000|\\U00000000")
_TABLE = re.compile(r"\s*(\[\[?)\s*([\w.\- ]+?)\s*\]")
_KEY = re.compile(r"""\s*["']?([^=\s"'#]+)["']?\s*=""")


def read_toml(
    path: FilePath, model: type[Model], prepare: Callable[[dict[str, Any]], dict[str, Any]] = dict
) -> Model:
    """`prepare` may change the file's tables before they are checked."""
    text = read_text(path, MAX_TOML_BYTES)
    if _DEEP_KEY.search(_STRING_OR_COMMENT.sub("", text)):  # tomllib takes quadratic time for it.
        raise InputError(path, _TOO_DEEP)
    try:
        tables = tomllib.loads(text)
        _check_tree(path, tables, text)
        return model.model_validate(prepare(tables))
    except pydantic.ValidationError as error:
        raise _explain(path, text, error, model) from None
    except InputError:
        raise
    except RecursionError:
        raise InputError(path, _TOO_DEEP) from None
    except ValueError as error:  # TOML's syntax, or an integer of thousands of digits.
        place = re.search(r" \(at (?:line (\d+), column \d+|end of document)\)", str(error))
        line = (int(place[1]) if place[1] else text.count("\n")) if place else None
        cause = f"this is not valid TOML: {str(error)[: place.start() if place else 80]}"
        cure = 'Lines look like name = "Lab" or position = [1.5, 2, 2.2].'
        raise InputError(path, cause, cure, line) from None


def toml_text(model: pydantic.BaseModel) -> str:
    """The model as TOML, without the values that are at their defaults."""
    import tomlkit

    return tomlkit.dumps(model.model_dump(mode="json", by_alias=True, exclude_defaults=True))


def write_toml(path: FilePath, model: pydantic.BaseModel) -> None:
    with atomic_output(path) as output:
        output.write(toml_text(model).encode())


def _check_tree(path: FilePath, tables: dict[str, Any], source: str) -> None:
    """What holds for every setting of every file."""
    level: list[Any] = [tables]
    count = 0
    for _ in range(MAX_TOML_DEPTH + 1):
        for text in (value for value in level if isinstance(value, str) and "\0" in value):
            line = _NULL.split(source, maxsplit=1)[0].count("\n") + 1
            raise InputError(path, f"{quoted(text)} holds a null character", "Remove it.", line)
        nests = (v.values() if isinstance(v, dict) else v for v in level if type(v) in (dict, list))
        level = [value for nest in nests for value in nest]
        if (count := count + len(level)) > MAX_TOML_VALUES:
            raise InputError(path, f"it holds more than the limit of {MAX_TOML_VALUES:,} values")
    if level:
        raise InputError(path, _TOO_DEEP)


def _explain(
    path: FilePath, text: str, error: pydantic.ValidationError, model: type[pydantic.BaseModel]
) -> InputError:
    faults = error.errors(include_url=False)
    # A misspelt key is also a missing one, and the misspelling is the better clue.
    fault = next((f for f in faults if f["type"] == "extra_forbidden"), faults[0])
    where, cure = fault["loc"], ""
    name = " ".join(str(part + 1) if isinstance(part, int) else part for part in where)
    if fault["type"] == "extra_forbidden":
        cause = f"there is no setting {quoted(str(where[-1]))}"
        known = _keys(model, [part for part in where[:-1] if isinstance(part, str)])
        close = difflib.get_close_matches(str(where[-1]).lower(), known, n=1, cutoff=0.7)
        cure = f"Did you mean {close[0]}?" if close else "Check its spelling and its table."
    elif fault["type"] == "missing" and isinstance(where[-1], int):
        cause = f"{name.rpartition(' ')[0]} has too few values"
    elif fault["type"] == "missing":
        cause, cure = f"{name} is missing", "Add it."
    else:
        message = fault["msg"].removeprefix("Value error, ").replace("Input should", "it should")
        cause = f"{name}: {message}" if name else message
        if fault["type"] != "value_error" and not isinstance(fault["input"], dict | list):
            cause += f", not {quoted(str(fault['input']))}"
    return InputError(path, cause, cure, _line_of(text, where))


def _keys(kind: Any, table: Sequence[str]) -> list[str]:
    """The keys that a table such as ("station", "calibration") takes, within a value of `kind`."""
    if not (isinstance(kind, type) and issubclass(kind, pydantic.BaseModel)):
        return [key for inner in get_args(kind) for key in _keys(inner, table)]
    kinds = {field.alias or name: field.annotation for name, field in kind.model_fields.items()}
    return _keys(kinds.get(table[0]), table[1:]) if table else list(kinds)


def _line_of(text: str, where: Sequence[int | str]) -> int | None:
    """The line that sets the longest start of a path such as ("station", 2, "position")."""
    line_of: dict[tuple[Any, ...], int] = {}
    counts: dict[tuple[Any, ...], int] = {}
    table: tuple[Any, ...] = ()
    for number, line in enumerate(text.split("\n"), 1):
        if header := _TABLE.match(line):
            table, names = (), header[2].split(".")
            for depth, name in enumerate(names, 1):
                table += (name.strip(),)
                line_of.setdefault(table, number)
                if header[1] == "[[" and depth == len(names):
                    counts[table] = counts.get(table, -1) + 1
                if table in counts:
                    table += (counts[table],)
            line_of.setdefault(table, number)
        elif key := _KEY.match(line):
            line_of.setdefault((*table, *key[1].split(".")), number)
    starts = (tuple(where[:length]) for length in range(len(where), 0, -1))
    return next((line_of[start] for start in starts if start in line_of), None)
