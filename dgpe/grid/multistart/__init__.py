"""The search for the lowest of several minima: its starts, what they have found, and continuation where they fail."""
