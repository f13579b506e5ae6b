"""Local bases: networks and their derivatives at points."""
