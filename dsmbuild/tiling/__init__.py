"""Split any job into tiles, run it on local processes or a cluster, and store its results."""
