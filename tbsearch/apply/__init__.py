"""Uses finished runs on new audio, without Ray: predict, segment and check."""
