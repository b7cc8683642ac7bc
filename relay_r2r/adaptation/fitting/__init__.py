"""The parts of the ``model-fit`` law: what it believes about the device, and how it plans."""
