"""Logs of measurements made into traces, with the readers of `traces`. No environment needs this.

`opening` has `layout` or `variables` make a `log` of a file, and `selection` picks its readings.
`cells`, `levels` and `times` turn them into SNRs and slots, of which `importing` makes the trace.
`survey` describes a log, and asks for the `options` that it leaves open.
"""
