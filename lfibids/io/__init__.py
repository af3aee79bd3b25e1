"""Finding, reading and writing files. The only code that knows their names."""
