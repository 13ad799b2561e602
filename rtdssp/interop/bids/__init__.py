"""A BIDS dataset's MEG recordings, and the derivative that holds them cleaned."""
