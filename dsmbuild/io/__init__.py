"""Read and write files. Each format has a module, and no other package opens data files."""
