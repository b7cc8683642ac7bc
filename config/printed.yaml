# The step-size rules exactly as the paper prints them. docs/method.md says why the defaults differ.

/**/adaptation:
  ros__parameters:
    gradient:
      filter: every   # the cost filter is fed every evaluated cost
      bound: 1.0e+6   # the gradient-based step is unbounded
    target:
      margin: 0.0
    noise:
      tolerant: false
