"""What is read: from the `[problem]` section of a config, and the files that it names, to a checked `Problem`."""
