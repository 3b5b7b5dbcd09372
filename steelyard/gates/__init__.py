"""Gates: SQL measures a stored stage, and Great Expectations judges the measures."""
