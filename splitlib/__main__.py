"""`python -m splitlib` is the `splitlib` command."""

from splitlib.cli import main

raise SystemExit(main())
