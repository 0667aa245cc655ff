"""Searches over the keys of a case, on exact derivatives: `optimize` and `fit`.

| Module       | Job                                                             |
|--------------|-----------------------------------------------------------------|
| `unknowns`   | The varied keys as one vector of reals                          |
| `batches`    | Points of a case and realizations of its noise, batch by batch  |
| `objective`  | What `optimize` minimises, with its gradient                    |
| `descent`    | One search from one start                                       |
| `starts`     | That search and its restarts, here and on the workers           |
| `optimizing` | From a case to its optimum                                      |
| `verifying`  | Fresh solves of what was found                                  |
| `prediction` | The model of a fit at its data, and its Jacobian                |
| `scouting`   | Looks through the bounds of a fit for places to start from      |
| `inference`  | Standard errors, and what is doubtful about a fit               |
| `fitting`    | Least squares                                                   |
"""
