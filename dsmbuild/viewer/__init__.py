"""The pages and pictures of the commands `view`, `explain` and `edit`."""
