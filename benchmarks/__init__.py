"""Speed measurements. Each module prints a Markdown table of ratios taken within one run."""
