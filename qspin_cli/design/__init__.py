"""Searches over the keys of a case, on exact derivatives: `optimize` and `fit`.

Each is a loop around the `Observer` of jobs/observer.py.

| For        | Module       | Job                                                          |
|------------|--------------|--------------------------------------------------------------|
| Both       | `unknowns`   | The varied keys as one vector of reals, and its limits       |
|            | `discs`      | Complex samples within a modulus, as a vector within a box   |
|            | `runs`       | A case at many points, batch by batch                        |
|            | `landscape`  | A function to minimise, the size of a step, and Gauss–Newton |
|            | `watch`      | Progress, stops and checkpoints                              |
|            | `verifying`  | Fresh solves of what was found                               |
| `optimize` | `objective`  | Its landscape                                                |
|            | `descent`    | One search from one start                                    |
|            | `restarts`   | All the searches, here and on the workers                    |
|            | `optimizing` | From a case to its `Optimum`                                 |
| `fit`      | `prediction` | The model at the rows of the data                            |
|            | `steady`     | The same for a steady state                                  |
|            | `readout`    | One case's data against its model, with the contrast         |
|            | `misfit`     | Its landscape, which is χ² of all the cases                  |
|            | `scouting`   | The search for the lowest valley                             |
|            | `inference`  | Standard errors, and what is doubtful about a fit            |
|            | `curves`     | The model between the data, to draw and to find an alias     |
|            | `fitting`    | From cases and data to their `Fit`s                          |
"""
