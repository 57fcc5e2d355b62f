"""From planes, lines and a height field to a roof plan."""
