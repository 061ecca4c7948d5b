"""Classification: each visit of a patient has one label, and gets one score on each device."""
