"""What is solved: materials, boundaries and sources. Knows no method."""
