"""Play a bag into the cost estimator and the law. No driver is started."""

from launch import LaunchDescription
from relay_r2r.nodes.launching import replay_description


def generate_launch_description() -> LaunchDescription:
    return replay_description()
