"""What the notebooks need beyond the public API: verdicts on the paper, tables and pictures."""
