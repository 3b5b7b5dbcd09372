"""Contracts: the recipe's models, the store's tables and the gates' checks."""
