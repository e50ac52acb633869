"""The compiled simulators. `docs/architecture.md` explains how the parts fit together."""
