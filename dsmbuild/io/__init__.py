"""Reading and writing: a file per format, and the only code that opens data files."""
