"""What the results would be if those who left a trial had done otherwise than those who stayed."""
