"""The marks of coughs in recordings, for detection."""
