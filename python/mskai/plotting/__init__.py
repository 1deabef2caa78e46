"""Matplotlib figures for the `--plot` option of the commands. Matplotlib is an optional dependency."""
