"""The group level: one table and one report, from the records."""
