"""From `[evolution.changes]` to a schedule."""
