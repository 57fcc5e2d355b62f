"""The stages of the point method: from a cloud to planes, lines and a height field."""
