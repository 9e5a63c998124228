"""The data structures: low-rank tiles, panels and shards."""
