"""The filter and its lead field for MNE's objects and for mne-lsl's streams."""
