"""Several relays, each in its own namespace."""

from pathlib import Path

from launch import LaunchDescription
from relay_r2r.nodes.launching import ring_description


def generate_launch_description() -> LaunchDescription:
    return ring_description(Path(__file__).parents[1] / "config" / "sim.yaml", many=True)
