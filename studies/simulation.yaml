# The simulation of the STR paper. TBATS takes about 100 s a fit, and so has few draws.
output: ../strd-bench/simulation
timeout: 1h
decomposition:
  scenarios: [stochastic, deterministic]
  gammas: [0.2, 0.4, 0.6]
  replicates: 100
  methods:
    - str
    - stl
    - {use: str-paper, replicates: 20}
    - {use: tbats, replicates: 5}
