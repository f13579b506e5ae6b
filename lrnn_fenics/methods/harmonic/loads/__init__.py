"""Sources, receivers, forcing, and boundary and initial data."""
