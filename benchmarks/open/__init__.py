"""Open systems: the reference cases, and a race against XMDS2."""
