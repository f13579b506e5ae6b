"""From a solution to pictures and files."""
