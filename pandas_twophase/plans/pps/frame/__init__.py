"""The population frame of a two-phase PPS sample, in its three forms."""
