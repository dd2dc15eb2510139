"""M-estimation (Jung and Therneau, 2002), for every family."""
