"""Read point clouds from LAS, LAZ, PLY and text files, and write LAS and LAZ."""
