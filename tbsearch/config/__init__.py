"""The keys that commands take, and how they are checked."""
