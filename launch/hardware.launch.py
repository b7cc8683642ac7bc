"""One real relay. It needs a parameter file that states the safety limits."""

from launch import LaunchDescription
from relay_r2r.nodes.launching import ring_description


def generate_launch_description() -> LaunchDescription:
    return ring_description(None, hardware=True)
