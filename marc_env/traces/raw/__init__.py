"""Raw logs made into traces. Only this package needs pandas, so it loads on first use.

`opening` has `tables` or `variables` make a `log` of a file, and `links` picks its readings.
`cells`, `levels` and `times` turn them into SNRs and slots, of which `importing` makes the trace.
`survey` describes a log and suggests `options`.
"""
