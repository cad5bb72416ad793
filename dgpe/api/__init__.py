"""The Python interface: the functions and classes that `import dgpe` offers."""
