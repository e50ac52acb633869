"""Model files, space, leaping, and advice on what to run. These import the core alone."""
