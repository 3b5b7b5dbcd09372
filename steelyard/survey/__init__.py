"""A survey as a whole: a recipe and its files, taken through the methods to a result."""
