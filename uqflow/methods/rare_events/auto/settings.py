"""The numbers that steer `auto`.

None comes from a paper. Each is a judgement, and its note says what it trades off. They are measured only together,
by the parts ``auto``, ``own`` and ``small`` of benchmarks/rare_events.py. A share "of the budget" is of the runs that
`auto` was given, which in a stratum are fewer than the step's.
"""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class AutoSettings:
    # Choosing the route.
    least_budget: int = 100
    """What subset simulation needs for a couple of levels. Kriging of few inputs takes less."""
    network_budget: int = 1000
    """With fewer runs, each exploration would have under 170, too few to reach a rare event and train a network."""
    kriging_dimension: int = 12
    """With more inputs, a few hundred runs seldom determine a correlation length for each."""
    common_probability: float = 0.3
    """Over this, importance sampling has little to gain, and plain Monte Carlo has an exact interval."""

    # All importance sampling.
    defensive_share: float = 0.15
    """Of the last runs, those spread more widely than the surrogate asks. They bound the weights where it is wrong,
    and add about 1 / (1 - share) to the variance where it is right."""

    # The kriging route.
    first_design_divisor: int = 5
    """The first design takes a fifth of the budget, since runs placed by the kriging teach it more."""
    kriging_batch_divisor: int = 25
    """Each batch takes a 25th of the budget. Smaller batches are better placed, but each costs a fit."""
    fewest_kriging_batches: int = 2
    """However large the study's batch, there is room for so many after the first design. After only one, the kriging of
    an output with a jump is often sure and wrong, and the interval too low: see the audit's cell "a threshold"."""
    sure_share: float = 0.025
    """The second of those is left out if the kriging may misjudge under this share of the probability. A smooth output
    then saves a round, and its last sample gets the runs. Smooth outputs give up to 0.02, and that jump over 0.04."""
    kriging_sampling_share: float = 0.45
    """Of the budget, the least that is kept for the last sample, which alone makes the estimate."""
    most_kriging_runs: int = 300
    """The kriging is fitted to no more runs, since the cost of a fit grows with their cube."""
    kriging_candidates: int = 4000
    """Points from which a batch is chosen. Each costs a prediction and its variance."""

    # Exploring by two subset simulations.
    exploration_share: float = 0.17
    """Of the budget, for each. Together they take a third, and leave the rest to learning and to the last sample."""
    most_exploration_runs: int = 6000
    large_exploration_divisor: int = 30
    """Exploring only has to find the event, so each stops at 6,000 runs, or a 30th of a very large budget."""
    level_share: float = 0.15
    """Of a level, the part that seeds the next. It is over the usual 0.1, so that small levels lose fewer regions."""
    extensions: int = 3
    extension_divisor: int = 4
    """If neither reached the event, the higher gets up to 3 more quarters of its runs: a level or two further."""

    # The wide sample, which finds regions that no slope leads to.
    wide_divisor: int = 10
    most_wide_runs: int = 1000
    """It takes a tenth of the budget, up to this many runs. They are wasted if the explorations saw every region."""
    least_wide_deviation: float = 1.3
    most_wide_deviation: float = 2
    """Each point has its own standard deviation, from the least to most * (1 + 1 / sqrt(d)), so that regions at any
    distance get some. The bound falls with d, since the radius grows as sqrt(d)."""

    # Training the network.
    fewest_failures: int = 5
    """With fewer failing runs than this, the network would have to guess where the limit is."""
    long_training: int = 4000
    short_training: int = 2000
    last_training: int = 3000
    """Steps of Adam: for a new or poor network, to take in one more batch, and before the last sample. They make most
    of `auto`'s own time."""
    poor_error: float = 0.2
    """Over this error a network gets the long training. Errors are in units of the reliability index."""
    limit_emphasis: float = 2
    emphasis_width: float = 0.5
    """A run is trained on in proportion to 1 + emphasis * exp(-value^2 / width): three times as often at the limit,
    where errors cost most, as far from it."""

    # The network's error near the limit, on runs that it had not seen.
    first_error: float = 0.3
    """Assumed until a round has measured it. Too high a guess only spreads the first batch more widely."""
    near_limit: float = 0.3
    """Runs count if their true or predicted value is within this, or within the current error, of the limit."""
    fewest_near: int = 10
    """It is measured only from more runs than this; else the earlier figure stands."""
    least_error: float = 0.01
    most_error: float = 1.5
    """Bounds, so that one lucky or wild batch makes the next proposal neither a step function nor flat."""

    # The proposal.
    candidates: int = 15_000
    """Points that the network scores in each round: ten times the largest batch."""
    last_candidates_per_run: int = 40
    fewest_last_candidates: int = 100_000
    most_last_candidates: int = 400_000
    """For the last sample. Their own sampling error adds to the estimate's; each costs a prediction and memory."""
    fewest_anchors: int = 20
    most_anchors: int = 1000
    """The likelier half of the failing runs, within these bounds, anchor the proposal, so that it keeps the regions
    that the network has yet to learn. More would slow the mixture's fit."""

    # The rounds of refinement.
    batch_divisor: int = 16
    largest_batch: int = 1500
    """A round takes a 16th of the budget, so that the usual three or four leave about 40% for the last sample."""
    least_batch_divisor: int = 12
    """The study's batch may enlarge it to a 12th: four rounds then still leave a fifth for the last sample."""
    round_defensive_share: float = 0.3
    """Twice that of the last sample, since a round is there to find the network's mistakes."""
    blind_rounds: int = 2
    """Rounds before the second exploration tests the proposal. One more always follows."""
    most_rounds: int = 7
    """Seven batches take 44% of the budget."""
    last_sample_share: float = 0.3
    """No optional round begins once only this share of the budget is left."""
    good_error: float = 0.15
    """Under this error, runs do more for the estimate in the last sample than in another round."""
    least_gain: float = 0.85
    """A round has helped if it brought the error under this share of what it was."""
    good_cv: float = 0.25
    """While a round's own estimate is rougher than this, rounds go on even if the last did not help."""

    # Giving the network up.
    missed_weight: float = 100
    """A failing point is missed if its weight would be over this multiple of the probability, its ideal weight."""
    most_missed: float = 0.1
    """If over this share of the second exploration's failing points are missed, it has found a new region."""
    saturated_rounds: int = 5
    recovery_rounds: int = 2
    """A network that has met new regions often sheds its spare directions within a few rounds. So one that uses them
    all is given 2 more rounds, and is given up if it still does after 5 in all."""
    needed_advantage: float = 0.7
    """The network is kept if its cv at equal runs is under this share of subset simulation's: half the variance. The
    margin allows for the noise of a round's cv."""
    unreached_cv: float = 3
    """Stands for the cv of an exploration that saw no failure, so that almost any network beats it."""
    disagreement: float = 1.5
    """A region may be missing if both explorations' intervals lie over this multiple of the estimate's upper end."""

    usual_rounds: int = 3
    """For forecasts: a smooth margin takes no more than the least."""

    # The subset route.
    averaging_power: float = 1.5
    """Simulations are averaged in proportion to this power of their runs. 1 would be best if the variance fell as
    1 / runs; more favours the large one, since small simulations are also biased and skewed."""
    averaged_freedom: int = 12
    """Student's degrees of freedom for that average, whose cv is itself rough: 2.18 errors in place of 1.96."""
