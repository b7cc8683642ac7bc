# A template for your own device, in SI units. The values are the paper's Table 1.
# Under `/**` they serve both the feedforward law's model and the simulated unit.
# docs/hardware.md says how to estimate yours.

/**:
  ros__parameters:
    actuator:
      spring_stiffness: 55.0    # ks, N/m
      spring_rest: 0.015        # zs, m: the gap at which the spring is relaxed
      mass: 1.6e-3              # m, kg
      core_reluctance: 1.35     # k1, 1/H
      saturation_flux: 0.0229   # k2, Wb
      gap_reluctance: 3.88      # k3, 1/H
      gap_slope: 7.67e+4        # k4, 1/(H m)
      fringing: 1320.0          # k5, 1/m
      fringing_length: 9.73e-3  # k6, m
      resistance: 50.0          # R, ohm
      open_gap: 1.0e-3          # z0, m
      closed_gap: 0.0           # zf, m

/**/feedforward:
  ros__parameters:
    waveform:
      # Scale these five with the stroke time, which is about 1.5 times the time that an
      # uncontrolled closing takes. A run warns if it is too short, and says what would do.
      precharge_time: 2.0e-3
      stroke_time: 3.5e-3
      ramp_time: 4.0e-3
      pull_in_time: 4.0e-3
      sample_period: 2.0e-5
      pull_in_voltage: 30.0     # about twice the voltage at which the armature lifts
      voltage_limit: 40.0       # what the amplifier can give, both ways
