"""Stage four: how wrong the result may be, and why."""
