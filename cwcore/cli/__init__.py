"""The `cwcore` command. Only this package prints."""

import importlib
import os
import sys
import warnings
from collections.abc import Sequence

from ..base.errors import CwcoreWarning, InputError
from .flags import parser
from .terminal import show_warning, spell_out

OUT_OF_MEMORY = "The memory ran out. Raise this process's limit, or lower --fmax or --threads."


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The status is 2 for a mistake in the input and 130 after Ctrl-C."""
    spell_out()
    try:
        flags = parser().parse_args(arguments)
        with warnings.catch_warnings():
            warnings.simplefilter("always", CwcoreWarning)
            warnings.showwarning = show_warning
            module = importlib.import_module(f".{flags.module}", __name__)
            status = getattr(module, flags.command)(flags) or 0
        sys.stdout.flush()
    except InputError as error:
        print(f"cwcore: error: {error}", file=sys.stderr)
        return 2
    except MemoryError:
        print(f"cwcore: error: {OUT_OF_MEMORY}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("\nInterrupted. The same command resumes a search or a campaign.", file=sys.stderr)
        return 130
    except BrokenPipeError:  # as in `cwcore inspect DATA | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    return status
