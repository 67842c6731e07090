"""The methods `paper` and `exact`: Algorithm 1 of Kalinke et al. (2025), with and without its subsampling."""
