"""A user's own sensor node: publish a microphone as a continuous, best-effort stream.

    arecord -q -t raw -f FLOAT_LE -r 48000 -c 1 -B 10000 | python examples/sensor_node.py

It knows nothing of operations. The estimator needs `stream.type: float32_array` and
`stream.rate: 48000.0`.
"""

import array
import contextlib
import sys

import rclpy
from rclpy.executors import ExternalShutdownException
from rclpy.qos import QoSProfile, ReliabilityPolicy
from std_msgs.msg import Float32MultiArray

BLOCK_BYTES = 480 * 4  # 10 ms


def main() -> None:
    rclpy.init()
    node = rclpy.create_node("microphone")
    qos = QoSProfile(depth=100, reliability=ReliabilityPolicy.BEST_EFFORT)
    publisher = node.create_publisher(Float32MultiArray, "sensor", qos)
    with contextlib.suppress(KeyboardInterrupt, ExternalShutdownException):
        while len(block := sys.stdin.buffer.read(BLOCK_BYTES)) == BLOCK_BYTES and rclpy.ok():
            publisher.publish(Float32MultiArray(data=array.array("f", block)))
    rclpy.try_shutdown()


if __name__ == "__main__":
    main()
