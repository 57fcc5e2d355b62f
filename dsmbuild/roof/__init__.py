"""Turn planes, lines and a height field into a roof plan."""
