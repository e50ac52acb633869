"""`python -m splitlib` is the `splitlib` command."""

from splitlib.commands.cli import main

raise SystemExit(main())
