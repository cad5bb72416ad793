"""The life of a run on either engine: reading its request, starting or resuming it, its loop, and its result."""
