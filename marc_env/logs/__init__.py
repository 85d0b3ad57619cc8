"""Conversion of raw measurement logs into traces. No environment imports this package.

`opening` reads a file into a `Log`: text through `layout`, `header` and `body`, and arrays through
`variables`. `selection` picks each link's readings from the log. `cells`, `levels` and `times` turn
the readings into SNRs and slots, and `importing` assembles the trace. `survey` describes a log, and
asks for the `options` that are still needed. The low-level readers are in `marc_env.traces`.
"""
