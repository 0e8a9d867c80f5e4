"""The `smcdar` command. Importing it loads no numerical library, so `--help` is instant."""

from smcdar_jax.cli.commands import main

__all__ = ["main"]
