"""The `mskai` command: argument parsing and terminal output.

Each subcommand's module has an `add_parser(subparsers)` function, which sets `run` to a function that takes the parsed
arguments and returns the exit status. A subcommand reports failure by raising an exception, which `main.main` prints as
one line.
"""
