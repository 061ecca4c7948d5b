"""Front ends, waveform augmentation and feature extraction."""
