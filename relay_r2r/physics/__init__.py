"""The actuator model, the reference trajectory, the feedforward law and the simulator."""
