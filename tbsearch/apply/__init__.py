"""Uses finished runs on new audio, without Ray: predict, adapt, segment and check."""
