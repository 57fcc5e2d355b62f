"""The point method: from a cloud to planes, lines and a height field (3D BAG, "Feature extraction")."""
