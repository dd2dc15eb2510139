"""The public classes for assumptions about those who left a trial."""
