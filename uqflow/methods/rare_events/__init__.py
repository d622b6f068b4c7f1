"""Probabilities of rare events.

Every method works in standard normal space, on the event's *margin* g(x), which is at least 0 where the event happens
(see ``event``). A point with g >= 0 is a *failing point*; a *failed run* is one where the solver gave no result.

In the docstrings, n counts points and d is the dimension of that space. phi and Phi are the standard normal density
and distribution function. The *reliability index* of a probability p is -Phi^-1(p), and *cv* is a coefficient of
variation: a standard error over its estimate. A *log ratio* is log(phi(x) / q(x)) for the proposal q that drew x.

A tuning number whose note names no source, derivation or benchmark is a judgement, and the note says what it trades
off. Most of them decide where the model is run, so a change makes existing ledgers miss their runs: record it in
``study/revisions.py``, and measure it with benchmarks/rare_events.py and benchmarks/honesty.py.
"""
