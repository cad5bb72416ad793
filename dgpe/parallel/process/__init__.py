"""Living within one process: its threads, memory, signals and forks, and a caller's settings."""
