"""The `arfd` command. Modules import their heavy parts late, so that --help answers at once."""
