"""The formats that buildings come in."""
