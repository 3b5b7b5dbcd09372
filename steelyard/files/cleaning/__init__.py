"""From a table as it was read to clean codes and numbers, and from those to the sample."""
