"""Logs of measurements made into traces, with the readers of `traces`. No environment needs this.

`opening` makes a `log` of a file: of a text by `layout` and `body`, and of arrays by `variables`.
`selection` picks its readings.
`cells`, `levels` and `times` turn them into SNRs and slots, of which `importing` makes the trace.
`survey` describes a log, and asks for the `options` that it leaves open.
"""
