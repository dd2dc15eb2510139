"""The rows sorted by subject and time, with their groups, visits and dropout weights."""
