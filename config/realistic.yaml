# A simulated relay with the effects that the model lacks, heard through a noisy microphone.
# The values are plausible for the paper's relay. They were not measured on one.

/**/driver:
  ros__parameters:
    effects:
      restitution: 0.3
      viscous_friction: 0.02      # N s/m
      dry_friction: 0.008         # N, 1 % of the spring's force
      overtravel: 1.0e-4          # m
      contact_stiffness: 400.0    # N/m, which adds 5 % to the spring's force at the stop
      eddy_conductance: 3.0e-4    # S
      resistance_error: 0.04
      heating: 0.02
      heating_operations: 200.0
      variation: 0.001
      amplifier_lag: 2.0e-5       # s
      amplifier_limit: 36.0       # V
    sensors:
      microphone_noise: 1.0e-3    # V
      accelerometer_noise: 1.0e-3
      scatter: 0.05
      delay: 1.5e-4               # s, 5 cm of air
      offset: 0.05                # V
      hum: 0.01                   # V
      full_scale: 2.0             # V
      voltage_step: 1.0e-3        # V, 12 bits
      contact_noise: 0.02         # V
      contact_bounce: true
      current_noise: 2.0e-3       # A
      current_step: 5.0e-4

/**/cost_estimator:
  ros__parameters:
    sensor: microphone
    delay: 1.5e-4
