"""The command line: parses, prints errors, exits. Imports are late, so that --help is quick."""

import argparse
import atexit
import gc
import io
import signal
import sys
from collections.abc import Sequence

import geosemi
from geosemi.cli.commands import COMMANDS, EXAMPLE, GROUPS


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the `geosemi` command line. On bad input it prints the error and exits.

    Args:
        arguments: The words after `geosemi`. Default: the script's own arguments.
    """
    listing = "".join(
        f"\n\n{title}:" + "".join(f"\n  {each.__name__:<10}{each.__doc__}" for each in group)
        for title, group in GROUPS.items()
    )
    parser = argparse.ArgumentParser(
        "geosemi",
        description=f"Land-cover maps from Earth imagery with few labels.\n\n{EXAMPLE}{listing}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"geosemi {geosemi.__version__}")
    parser.add_argument("command", choices=COMMANDS, metavar="COMMAND", help="each has its --help")
    words = list(sys.argv[1:] if arguments is None else arguments)
    name = parser.parse_args(words[:1] or ["--help"]).command

    from datasets_ingest.errors import GeosemiError, printable
    from geosemi import console
    from geosemi.process import take_over_process

    take_over_process()

    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # class names, in an ASCII locale
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that clean-up runs
    atexit.register(gc.freeze)  # else Python spends seconds on torch's objects as it exits
    command = COMMANDS[name]
    try:
        with console.output(command_line=True):
            command(
                argparse.ArgumentParser(
                    f"geosemi {name}", description=command.__doc__, allow_abbrev=False
                ),
                words[1:],
            )
    except GeosemiError as error:
        sys.exit(printable(f"geosemi: error: {error}"))
    except KeyboardInterrupt:
        print("geosemi: interrupted.", file=sys.stderr)
        sys.exit(130)
