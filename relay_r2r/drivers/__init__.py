"""Whatever plays a waveform on a coil and returns sensor traces, and the safety limits."""
