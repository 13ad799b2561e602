"""The filter for MNE's objects and for mne-lsl's streams."""
