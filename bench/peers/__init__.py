"""The same problems in other libraries. Each takes the problem as its file would give it.

How each is run, and how closely its cost must agree with jaxinv's:

- idinn dynamic program: Defaults; it chooses its own states. One run gives both times: the warm one
  leaves out Numba's compilation. Costs agree to 1e-3: its stopping rule leaves it high.
- mdpax: On jaxinv's grid and to the same tolerance, with no fast order larger than could pay. Two
  batch sizes, on one device and on one per core. Warm calls reuse the compiled solver. Costs agree
  to 2e-6.
- QuantEcon: The same, as a sparse matrix that omits useless fast orders state by state. Value,
  policy and modified policy iteration; its linear program needs a dense matrix. Building and
  Numba's compilation count only in the row that says so. Costs agree to 2e-6.
- stockpyl: On jaxinv's grid. It compiles nothing, so one run gives both times. Costs agree to 3e-3:
  it drops demand beyond 4 standard deviations.
- stockpyl sim.step: Episodes of 100 periods: Poisson(5) demand, lead time 2, holding 1, shortage 4,
  ordering up to 18. Its set-up is not timed, and its checks are off. jaxinv runs `Environment.step`
  under `jit` and `vmap`, at its best of three batch sizes. Costs agree to 3e-2: sampling error.
- idinn search: Its default ranges, without gradient tracking; one run gives both times. `evaluate`
  prices both results. idinn gets the cheaper of its policy as it runs it and its levels in
  `CappedDualIndex`. The cost of jaxinv's rule must be at least as low.
- idinn, its own rule: Its capped dual index takes one path at a time. The slow level is set so high
  that its rule and jaxinv's are the same. Costs agree to 5e-2: sampling error.
- idinn, a batched rule: The most its simulator can do: the benchmark gives it a vectorised rule,
  without gradient tracking. Both sides run paths of 100 periods, at their best of three batch
  sizes; idinn on one thread and on one per core. Costs agree to 1e-2: sampling error.
"""
