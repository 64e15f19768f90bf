"""The ``daskcum`` command: run a subcommand, and turn any failure into a short message."""

from __future__ import annotations

import ast
import io
import logging
import os
import re
import shlex
import signal
import sys
import threading
import warnings
from collections.abc import Sequence
from typing import Any

import dask

from daskcum._cli.parser import make_parser, with_values_joined
from daskcum._urls import Url


def _as_flag(option: re.Match[str]) -> str:
    """Write an option and its value as they are typed in a shell."""
    try:
        value = ast.literal_eval(option[2])
    except (SyntaxError, ValueError):
        return option[0]
    if isinstance(value, dict):
        value = [f"{name}={each}" for name, values in value.items() for each in values]
    if isinstance(value, bool):
        value = "yes" if value else "no"
    if option[1] == "skiprows" and isinstance(value, list):
        value = [*value, ""]  # a lone number would be a count
    items = map(str, value if isinstance(value, list | tuple) else [value])
    quoted = (f'"{item}"' if "," in item and option[1] != "var" else item for item in items)
    return f"--{option[1].replace('_', '-')} {shlex.quote(','.join(quoted))}"


_VALUE = r"'[^']*'|\[[^]]*\]|\{[^}]*\}|\([^)]*\)|-?\d[\d.e+]*\b|True|False"
_WITH_VALUES = "na_values|masks|skiprows|header|table|dim|var|by|keep|window|step|halflife"
#: The library names its keywords, and after them the flags. Here only the flags apply.
_FLAGS: dict[str, Any] = {
    r"(nan|weight)_(policy|type)='(\w+)'": r"--\1-\2 \3",
    r"\w+=(?:True)? \((--[\w-]+)\)": r"\1",
    rf"\b({_WITH_VALUES})=({_VALUE})": _as_flag,
    r"take the shared ones with subset\(\)": "compute them with the same --columns",
}


def _say(prefix: str, message: object, options: dict[str, Any] | None = None) -> None:
    text = Url("", options).scrub(str(message))
    for pattern, flag in _FLAGS.items():
        text = re.sub(pattern, flag, text)
    print(f"daskcum: {prefix}{text}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    parsed = make_parser().parse_args(
        with_values_joined(sys.argv[1:] if arguments is None else arguments)
    )
    options = parsed.storage_options
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, signal.default_int_handler)  # as a batch system sends
    settings: dict[str, Any] = {"daskcum.progress-delay": 0}
    if getattr(parsed, "no_progress", False):
        settings["daskcum.progress"] = False
    # Dask logs a traceback for what it then raises.
    logging.disable(logging.CRITICAL)
    try:
        with warnings.catch_warnings(), dask.config.set(settings):
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda message, *_, **__: _say("note: ", message, options)
            parsed.run(parsed)
            sys.stdout.flush()
    except KeyboardInterrupt:
        resumable = hasattr(parsed, "resume")
        _say("interrupted", "; repeat the command with --resume to go on" if resumable else "")
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except Exception as error:
        if os.environ.get("DASKCUM_DEBUG"):
            raise
        expected = ValueError | TypeError | OSError | ImportError | RuntimeError
        _say("error: ", error if isinstance(error, expected) else repr(error), options)
        return 1
    finally:
        logging.disable(logging.NOTSET)
    return 0
