"""The `arfctl` command."""

from arfctl.cli.app import main

__all__ = ["main"]
