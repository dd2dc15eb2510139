"""What each family says about the response."""
