"""Results classes, their reports and plots, and their saved form."""
