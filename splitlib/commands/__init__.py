"""The command line: `figures`, `study` and `simulate`."""
