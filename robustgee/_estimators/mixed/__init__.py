"""The linear mixed model: on conditional residuals, and as Gill (2000) robustified it."""
