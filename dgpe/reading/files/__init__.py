"""Tables and states in files of several kinds, and the files that stand for objects from Python."""
