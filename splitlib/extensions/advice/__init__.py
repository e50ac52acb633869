"""Advice from pilot runs: which reactions to split off, and with which step."""
