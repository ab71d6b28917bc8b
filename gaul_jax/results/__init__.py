"""Judge, summarise, export and store the draws."""
