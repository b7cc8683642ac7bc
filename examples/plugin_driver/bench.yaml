/**/driver:
  ros__parameters:
    backend: example_bench
    options: '{"serial": "A7"}'
    limits: {voltage: 40.0, on_time: 0.05, energy: 0.4, resistance: 48.0, rate: 50.0}

/**/cost_estimator:
  ros__parameters:
    sensor: scalar
