"""Many fits of one model: a trial's plan, power by simulation, and many responses."""
