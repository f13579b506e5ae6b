"""From bytes to arrays. Knows no waves."""
