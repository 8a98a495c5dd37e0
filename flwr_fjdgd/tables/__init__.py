"""The files that users bring, from bytes to encoded columns and graphs."""
