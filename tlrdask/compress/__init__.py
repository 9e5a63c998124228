"""From points or entries to tiles."""
