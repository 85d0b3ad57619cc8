"""Raw logs made into traces. Only this package needs pandas, so it loads on first use.

`opening` has `tables` or `variables` make a `log` of a file. `links` picks its readings, `cells`
and `times` make numbers of them, and `importing` puts them into slots. `survey` suggests `options`.
"""
