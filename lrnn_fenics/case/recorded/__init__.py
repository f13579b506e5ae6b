"""The `[survey]` table: from the headers of recorded gathers to shots and receivers."""
